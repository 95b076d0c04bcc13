//! The benchmark workloads behind `futexkit bench` and `cargo bench`.
//!
//! A workload is written once, generic over [`Lock`] or [`Wait`], and compiled for each
//! [`Contender`], so that every lock's fast path inlines into the same loop. A [`Suite`] is a
//! list of [`Cell`]s, and [`Contender::run`] measures one lock in one cell once.
//!
//! To add a lock, see `locks/mod.rs`. A new kind of primitive takes a workload module, a
//! [`Workload`] variant, a runner in [`Contender`] and an entry in [`SUITES`].

mod affinity;
mod calls;
mod cell;
mod channel;
mod child;
mod condvar;
mod contender;
mod erased;
mod family;
mod harness;
mod hurry;
mod locks;
mod mutex;
mod probe;
mod read_mostly;
mod rwlock;
mod server;
mod service;
mod suites;
mod tail;
mod tasks;
mod traits;
mod wake_up;
mod work;

pub use affinity::allowed_cpus;
pub use calls::Calls;
pub use cell::{Cell, Headline, Workload};
pub use channel::Traffic;
pub use condvar::Exchange;
pub use contender::{Contender, Role};
pub use erased::Access;
pub use family::{Scene, pool_permits};
pub use harness::{Plan, Process, Sample};
pub use locks::{
    BASELINE, OPTIONAL_PEERS, PRELOAD, SPIN_OFF, contenders, spin_contenders, spin_off,
};
pub use mutex::Contention;
pub use read_mostly::Reads;
pub use rwlock::{Mix, Pair, ReadWrite};
pub use server::Server;
pub use service::SLOW_READERS;
pub use suites::{SCALE, SLEEPING_LOCKS, SUITES, Suite};
pub use tail::{Primitive, Tail};
pub use tasks::{TASK_WORKERS, Tasks};
pub use traits::{Data, Lock, TimedWait, Wait};
pub use wake_up::wake_up_cost;
pub use work::step_nanos;

/// The most threads that a custom cell may have.
pub const MAX_THREADS: usize = 1024;

/// Why a run gave no figures.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The protected data does not show what the threads did to it.
    #[error("the lock is broken: expected {expected} {what}, found {found}")]
    Lost {
        /// What was counted.
        what: &'static str,
        /// The threads' own count.
        expected: u64,
        /// The count that went through the lock.
        found: u64,
    },
    /// This many threads never finished. They are left behind.
    #[error("the lock is stuck: {0} of its threads did not finish")]
    Stuck(usize),
    /// The contender is not the kind of primitive that the cell measures.
    #[error("the lock cannot run this kind of cell")]
    Unsupported,
    /// The system refused to make the primitive.
    #[error("cannot create {0}: {1}")]
    Create(&'static str, std::io::Error),
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Spawn(std::io::Error),
    /// The system refused to show or change the CPUs that the process may use.
    #[error("cannot read or set CPU affinity: {0}")]
    Affinity(std::io::Error),
    /// The system refused to lower a thread's priority.
    #[error("cannot lower a thread's priority: {0}")]
    Priority(std::io::Error),
    /// A connection could not be made, or broke.
    #[error("cannot use loopback sockets: {0}")]
    Socket(std::io::Error),
    /// The system does not show which threads sleep.
    #[error("cannot read /proc/self/task: {0}")]
    Proc(std::io::Error),
    /// The kernel refused a size for the futex hash.
    #[error("cannot size the futex hash: {0}")]
    Hash(futexkit::futex::HashError),
    /// What went wrong in a run that had a process of its own.
    #[error("{0}")]
    Child(String),
}

impl Error {
    fn unless_equal(what: &'static str, expected: u64, found: u64) -> Result<(), Self> {
        if expected == found {
            return Ok(());
        }
        Err(Self::Lost {
            what,
            expected,
            found,
        })
    }
}
