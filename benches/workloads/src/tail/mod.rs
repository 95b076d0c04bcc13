//! The tail workloads: situations in which a few threads may wait far longer than the rest.

mod churn;
mod crowd;
mod idle_waiter;
mod priority;
mod rare;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::erased::{Access, Hold, NewGate, NewHold};
use crate::harness::Aligned;
use crate::{Error, Pair, Plan, SLOW_READERS, Sample};

/// What the threads of a tail cell hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Primitive {
    /// A mutex.
    Mutex,
    /// A token, for which they wait at a condvar.
    Condvar,
    /// A reader-writer lock.
    RwLock,
    /// A reader-writer lock, whose writers take an upgradable read first.
    Upgradable,
    /// A `ReadMostlyLock`.
    ReadMostly,
    /// The only permit of a semaphore.
    Semaphore,
}

impl Primitive {
    pub(crate) const COUNT: usize = Self::Semaphore as usize + 1;
}

/// What the threads of a tail cell do.
#[derive(Clone, Copy, Debug)]
pub enum Tail {
    /// One thread, whose waits are timed, takes the lock now and then. The rest never pause.
    Rare {
        /// How the rare thread takes it.
        rare: Access,
        /// How the others do.
        others: Access,
        /// How many others.
        busy: usize,
        /// How much nicer they are.
        nice: i32,
    },
    /// A thread, whose waits are timed, shares the lock with one of nice 19.
    NiceWaiter {
        /// Threads that keep the CPUs busy.
        hogs: usize,
    },
    /// `notify_all` wakes one `SCHED_IDLE` waiter and some others. The wait ends with the last other.
    IdleWaiter {
        /// How many others.
        waiters: usize,
        /// Threads that keep the CPUs busy.
        hogs: usize,
    },
    /// This many writers wait for a held lock. Time runs from its release.
    Backlog(usize),
    /// This many writers write once, behind [`SLOW_READERS`].
    BehindReaders(usize),
    /// A thread's writes are timed, after this many short threads have read.
    Churn(usize),
}

impl Tail {
    /// How many threads take part at once.
    pub fn threads(&self) -> usize {
        match *self {
            Self::Rare { busy, .. } => 1 + busy,
            Self::NiceWaiter { hogs } => 2 + hogs,
            Self::IdleWaiter { waiters, hogs } => 2 + waiters + hogs,
            Self::Backlog(writers) => writers,
            Self::BehindReaders(writers) => SLOW_READERS + writers,
            Self::Churn(_) => 1,
        }
    }
}

pub(crate) fn run(
    tail: Tail,
    hold: NewHold,
    gate: Option<NewGate>,
    plan: &Plan,
) -> Result<Sample, Error> {
    let lock = || hold().map(Checked::new);
    match tail {
        Tail::Rare {
            rare,
            others,
            busy,
            nice,
        } => rare::beside_busy(lock()?, [rare, others], busy, nice, plan),
        Tail::NiceWaiter { hogs } => rare::beside_nice_waiter(lock()?, hogs, plan),
        Tail::IdleWaiter { waiters, hogs } => {
            idle_waiter::run(gate.ok_or(Error::Unsupported)?(), waiters, hogs, plan)
        }
        Tail::Backlog(writers) => crowd::backlog(lock()?, writers, plan),
        Tail::BehindReaders(writers) => crowd::behind_readers(lock()?, writers, plan),
        Tail::Churn(threads) => churn::run(lock()?, threads, plan),
    }
}

/// A lock, with counters that show whether it excluded.
struct Checked {
    lock: Box<dyn Hold>,
    pair: Aligned<Pair>,
    torn: Aligned<AtomicU64>,
}

impl Checked {
    fn new(lock: Box<dyn Hold>) -> Arc<Self> {
        Arc::new(Self {
            lock,
            pair: Aligned::default(),
            torn: Aligned::default(),
        })
    }

    fn hold(&self, access: Access, mut body: impl FnMut()) {
        let Pair([first, second]) = &self.pair.0;
        self.lock.hold(access, &mut || {
            let count = second.load(Relaxed);
            if access == Access::Write {
                first.store(count + 1, Relaxed);
                body();
                second.store(count + 1, Relaxed);
            } else {
                body();
                if first.load(Relaxed) != count {
                    self.torn.0.fetch_add(1, Relaxed);
                }
            }
        });
    }

    fn check(&self, writes: u64) -> Result<(), Error> {
        Error::unless_equal("torn reads", 0, self.torn.0.load(Relaxed))?;
        let mut written = 0;
        self.hold(Access::Read, || written = self.pair.0.0[1].load(Relaxed));
        Error::unless_equal("writes", writes, written)
    }
}
