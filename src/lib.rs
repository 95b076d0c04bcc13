//! Blocking locks for Linux, built directly on the futex system call.
//!
//! ```
//! use futexkit::{Condvar, Mutex};
//!
//! static JOBS: Mutex<Vec<u32>> = Mutex::new(Vec::new());
//! static POSTED: Condvar = Condvar::new();
//!
//! let worker = std::thread::spawn(|| {
//!     let mut jobs = JOBS.lock();
//!     POSTED.wait_while(&mut jobs, |jobs| jobs.is_empty());
//!     jobs.pop()
//! });
//! JOBS.lock().push(7);
//! POSTED.notify_one();
//! assert_eq!(worker.join().unwrap(), Some(7));
//! ```
//!
//! Methods have parking_lot's names and signatures. A panic poisons nothing,
//! except in [`poison`], which has std's.
//!
//! | Type | Pick it |
//! |---|---|
//! | [`Mutex`] | By default. It spins while that pays, then sleeps; nobody starves |
//! | [`QueueMutex`] | When threads must be served strictly in order of arrival |
//! | [`AsymmetricMutex`] | For data that is locked often and rarely contended |
//! | [`PiMutex`] | When real-time threads share data with less urgent ones |
//! | [`ReentrantMutex`] | When the owner must be able to lock again |
//! | [`Bit31Mutex`] | To read and trace glibc's classic futex lock |
//! | [`RwLock`] | When many threads read at once and few write |
//! | [`ReadMostlyLock`] | When reads must scale with the CPUs, and writes are rare |
//! | [`Condvar`] | To wait for a condition, under any of the mutexes |
//! | [`PiCondvar`] | For real-time threads to wait under a [`PiMutex`], by priority |
//! | [`shared`] | Between processes, any of which may be killed |
//! | [`Semaphore`] | To count permits: a pool, a limit, a signal |
//! | [`Barrier`] | To keep a group of threads in step |
//! | [`Once`] | To initialise something one time |
//! | [`Monitor`] | To wait for a condition on the data, with nothing to notify |
//! | [`channel`] | To pass items between threads or tasks, or wait for the first of several |
//! | [`Cancel`] | To end waits, as at shutdown |
//! | [`poison`] | To move from `std::sync` by changing one import |
//! | [`park`] | To build a blocking primitive of your own |
//! | [`futex`] | For the system call itself |
//!
//! # Promises
//!
//! 1. No system call is made when nobody waits.
//! 2. Lock, unlock, wait and notify never allocate and keep `errno`. They work
//!    inside a global allocator and in thread-local destructors.
//! 3. All-zero bytes are an unlocked lock.
//! 4. Once an unlock has released the lock it uses only its address, so the next
//!    owner may free it at once. [`AsymmetricMutex`] is the exception.
//! 5. Timeouts use the monotonic clock and never end early. Signals neither
//!    shorten nor stretch them.
//! 6. A lock that the forking thread holds across `fork` can be unlocked and used
//!    in the child.
//! 7. No timeout covers for a lost wake-up, except in an [`AsymmetricMutex`] that is
//!    denied `membarrier`. A thread may step back from a crowded lock for up to a
//!    millisecond, or give way to a starving waiter, but is owed no wake-up meanwhile.
//! 8. A free lock is not kept for a thread that is not running, unless that order was asked for:
//!    by a [`QueueMutex`], a fair unlock, a [`Monitor`] or a [`PiMutex`].
//!
//! ## Their limits
//!
//! - A child forked from a signal handler must not return into a wait that the
//!   signal interrupted. A lock with waiters must not be inherited unused through 64 nested
//!   forks. [`Bit31Mutex`] goes on counting the parent's waiters, so its unlocks in
//!   the child make a needless system call. So do some of an [`AsymmetricMutex`]'s.
//! - A thread that is paused after it has been woken holds up the sleepers behind it until the lock
//!   is next contended, as with glibc. One that is paused in the few instructions that change a
//!   [`Condvar`]'s, [`Semaphore`]'s or [`Barrier`]'s queue holds up all its users. One that is paused
//!   while it wakes a barrier's group can hold up another barrier's too.
//! - A [`ReadMostlyLock`] that another thread is just locking for writing may stay locked in a child.
//! - A thread's first lock of a [`PiMutex`] makes a system call, and every lock does
//!   where `MADV_WIPEONFORK` is refused, as before Linux 4.14. Before Linux 5.14,
//!   setting the wall clock back lengthens that lock's timeouts.
//! - A [`ReadMostlyLock`] makes system calls as it changes the way that readers enter.
//! - A [`channel`] and a [`Cancel`] are handles to memory that is allocated when they are made. An
//!   unbounded channel and a `Select` allocate later too, as does a call that wakes over two tasks.
//!   A forked child must not use one that another thread was changing.
//! - The locks in `checked` allocate. The module `spin` lists two exceptions of its own.
//! - The locks in [`shared`] come from a segment, not from zero bytes, and stay with the
//!   parent over a `fork`. A mutex waiter that gave up costs two more system calls.
//! - Before `main` the crate reads the clock and `FUTEXKIT_SPIN`, maps two pages and takes a
//!   pthread key, so that no wait has to. A shared library takes the key at the first lock of a
//!   [`ReentrantMutex`]; if 32 are taken by then, each thread's first such lock calls `calloc`.
//! - A library that is loaded with `dlopen` can share locks with the program, but gets its
//!   thread-local storage from `malloc`. `docs/sandboxes.md` says when it cannot share them,
//!   and lists every system call.
//!
//! ## Several copies in one process
//!
//! Exclusion, waking, re-entry and `fork` work across the copies of this crate in a program and
//! the libraries that it loads. These things do not:
//!
//! - Each copy has its own [`park`] word for a thread. Call `setpark`, `park` and `current` in one
//!   copy; any may `unpark`.
//! - `checked` and the waiting policy see only their own copy's calls.
//! - Each copy of `SignalSafeMutex` saves the signal mask. Drop a guard in the copy that took it,
//!   and nest the guards of different copies strictly.
//! - If no pthread key is left, or a thread is running its keys' destructors, a [`ReentrantMutex`]
//!   still excludes, but cannot be re-entered through another copy.
//! - Unloading the only copy leaks two pages, 1 MB of address space if it used a
//!   [`ReadMostlyLock`], and a pthread key if it used a [`ReentrantMutex`]. The next starts afresh.
//!
//! # Features
//!
//! | Feature | Adds |
//! |---|---|
//! | `arc_lock` | Guards that own an `Arc` of their lock |
//! | `async` | `AsyncMutex`, and methods for tasks on channels, [`Semaphore`] and [`Cancel`] |
//! | `checked` | `checked`: the same locks with names, owners, lock-order checks and contention figures |
//! | `derive` | Derive macros for [`shared::Pod`] and [`shared::Zeroable`] |
//! | `observe` | `observe`: holders that `futexkit stuck` can read, and a contention profile, for the ordinary locks |
//! | `serde` | `Serialize` and `Deserialize` for locks |
//! | `spin` | `spin`: the textbook locks that never sleep, and one that is safe in signal handlers |

#[cfg(feature = "async")]
mod async_mutex;
mod barrier;
#[cfg(all(feature = "checked", not(futexkit_loom)))]
mod caller;
mod cancel;
pub mod channel;
#[cfg(all(feature = "checked", not(futexkit_loom)))]
pub mod checked;
mod condvar;
mod monitor;
mod mutex;
#[cfg_attr(not(feature = "observe"), doc(hidden))]
pub mod observe;
mod once;
pub mod park;
mod pi_condvar;
pub mod poison;
mod read_mostly;
mod reentrant;
mod rwlock;
mod semaphore;
#[cfg(not(futexkit_loom))]
pub mod shared;
#[cfg(feature = "spin")]
pub mod spin;
#[doc(hidden)]
pub mod text;
mod wait;
#[doc(hidden)]
pub mod wait_for;
#[cfg(all(feature = "checked", not(futexkit_loom)))]
#[doc(hidden)]
pub mod watch;

#[cfg(feature = "async")]
pub use async_mutex::{AsyncMutex, AsyncMutexGuard};
pub use barrier::{Barrier, BarrierWaitResult};
pub use cancel::{Cancel, WaitError};
pub use condvar::{Condvar, WaitTimeoutResult};
pub use futexkit_sys::futex;
pub use lock_api;
#[cfg(feature = "arc_lock")]
pub use lock_api::{ArcMutexGuard, ArcReentrantMutexGuard};
#[cfg(feature = "arc_lock")]
pub use lock_api::{ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard, ArcRwLockWriteGuard};
pub use monitor::{Monitor, MonitorGuard};
pub use mutex::aliases::*;
pub use once::{Once, OnceState};
pub use pi_condvar::PiCondvar;
pub use read_mostly::aliases::*;
pub use reentrant::{MappedReentrantMutexGuard, RawThreadId, ReentrantMutex, ReentrantMutexGuard};
pub use rwlock::aliases::*;
pub use semaphore::{Semaphore, SemaphorePermit};
pub use wait::disable_spinning;

/// The algorithms, as [`lock_api`] raw locks that guard no data.
pub mod raw {
    pub use crate::mutex::asymmetric::Asymmetric;
    pub use crate::mutex::bit31::Bit31;
    pub use crate::mutex::pi::Pi;
    pub use crate::mutex::queue::Queue;
    pub use crate::mutex::two_phase::TwoPhase;
    pub use crate::read_mostly::ReadMostly;
    pub use crate::rwlock::RwLock;
    pub use crate::wait::policy::{Adaptive, Rounds, SpinPolicy};
}

/// Where Cargo has put this crate, so that the command's build script can build the preload from it.
#[cfg(feature = "_source")]
#[doc(hidden)]
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");

/// The types and functions that the C library, the preload and the stand-ins for parking_lot need,
/// beside the locks' hidden methods. Not a stable interface.
#[doc(hidden)]
pub mod internal {
    pub use crate::condvar::awake::{AwakeWaiters, Slot, Ticket};
    pub use crate::mutex::Lock;
    pub use crate::mutex::pi::PiRefusal;
    pub use crate::rwlock::Refusal;
    pub use crate::wait::cpus::is_real_time;
    pub use crate::wait::spin::{for_lock as spin_for_lock, for_signal as spin, take_turns};
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct ReadmeExamples;

#[cfg(doctest)]
#[doc = include_str!("../docs/locks.md")]
struct LocksExamples;

#[cfg(doctest)]
#[doc = include_str!("../docs/shared.md")]
struct SharedExamples;

#[cfg(doctest)]
#[doc = include_str!("../docs/migrating.md")]
struct MigratingExamples;
