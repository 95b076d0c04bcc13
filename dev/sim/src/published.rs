//! Two published tables of measurements on many CPUs, and the programs that they measured.
//!
//! Simulated threads take turns, so no ordering matters.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::futex::Futex;
use futexkit::lock_api::RawMutex;
use futexkit_sys::os::sync::AtomicU32;

use crate::baseline;
use crate::costs::{BROADWELL, GRAVITON2, Model};
use crate::machine::{change, clock, complete, nanos, pause, read, work};
use crate::process::Body;
use crate::scenes::{repeat, shared, sleep};

pub struct Table {
    pub machine: Model,
    /// What was measured, and by whom, in Markdown.
    pub title: &'static str,
    /// The costs to fit. The machine's others are estimates.
    pub unknown: &'static [&'static str],
    /// The threads that a lock is meant to have.
    pub columns: &'static [usize],
    /// The CPUs that a column keeps busy.
    pub cpus: fn(usize) -> usize,
    pub rows: &'static [Row],
}

pub struct Row {
    pub name: &'static str,
    /// Takes the column.
    pub program: fn(usize) -> Vec<Body>,
    /// Nanoseconds an operation for each thread.
    pub real: &'static [f64],
}

pub const TABLES: [Table; 2] = [
    Table {
        machine: GRAVITON2,
        title: "Graviton 2, no work \
            ([source](https://github.com/travisdowns/concurrency-hierarchy-bench/tree/master/results/g2-16))",
        unknown: &["plain", "atomic", "near", "hold", "syscall"],
        columns: &[1, 2, 4, 8, 16],
        cpus: |threads| threads,
        rows: &[
            Row {
                name: "Atomic add",
                program: atomic_add,
                real: &[5.3, 17.0, 35.0, 76.0, 150.0],
            },
            Row {
                name: "Three-state mutex",
                program: hammer::<ThreeState>,
                real: &[16.0, 427.0, 551.0, 983.0, 1_670.0],
            },
            Row {
                name: "Spin lock",
                program: hammer::<Spin>,
                real: &[14.0, 127.0, 329.0, 1_089.0, 3_264.0],
            },
            Row {
                name: "Ticket lock",
                program: hammer::<Ticket>,
                real: &[12.0, 266.0, 682.0, 1_996.0, 6_841.0],
            },
        ],
    },
    Table {
        machine: BROADWELL,
        title: "Two Xeon E5-2680 v4, short work \
            ([source](https://github.com/facebook/folly/blob/main/folly/synchronization/test/SmallLocksBenchmark.cpp))",
        unknown: &["far", "syscall"],
        columns: &[1, 2, 4, 8, 16, 32, 64, 128],
        cpus: |_| XEON_CPUS,
        rows: &[
            Row {
                name: "glibc's mutex",
                program: groups::<Glibc>,
                real: &[
                    900.0, 1_270.0, 2_400.0, 4_850.0, 11_360.0, 32_120.0, 36_760.0, 73_050.0,
                ],
            },
            Row {
                name: "`DistributedMutex`",
                program: groups::<TimePublished>,
                real: &[
                    700.0, 940.0, 1_900.0, 2_990.0, 6_840.0, 17_830.0, 20_450.0, 43_850.0,
                ],
            },
        ],
    },
];

const XEON_CPUS: usize = 56;

trait Lock: Default + 'static {
    /// Runs `section` under the lock. `own` is the calling thread's, for a lock that queues.
    fn with(&self, own: &'static Waiter, section: impl FnOnce());
}

fn atomic_add(threads: usize) -> Vec<Body> {
    let counter = shared(AtomicU32::new(0));
    repeat(threads, move |_| {
        counter.fetch_add(1, Relaxed);
        complete(1);
    })
}

/// Threads take `locks` in rotation. Each lock guards a counter on another cache line.
fn contend<L: Lock>(threads: usize, locks: usize, inside: u64, outside: u64) -> Vec<Body> {
    let locks: Vec<_> = (0..locks)
        .map(|_| (shared(L::default()), shared(0_u64)))
        .collect();
    let own: Vec<_> = (0..threads).map(|_| shared(Waiter::default())).collect();
    repeat(threads, move |index| {
        let (lock, counter) = locks[index % locks.len()];
        lock.with(own[index], || {
            work(inside);
            change(counter);
            complete(1);
        });
        work(outside);
    })
}

fn hammer<L: Lock>(threads: usize) -> Vec<Body> {
    contend::<L>(threads, 1, 0, 0)
}

/// Every CPU has a thread, and there are as many locks as can have `column` threads each.
fn groups<L: Lock>(column: usize) -> Vec<Body> {
    let threads = column.max(XEON_CPUS);
    // 100 and 1,000 turns of an empty loop, at a turn a cycle and 2.9 GHz.
    contend::<L>(threads, threads / column, 34, 345)
}

/// Test and test-and-set.
#[derive(Default)]
struct Spin(AtomicU32);

impl Lock for Spin {
    fn with(&self, _: &Waiter, section: impl FnOnce()) {
        while self.0.load(Relaxed) != 0 || self.0.swap(1, Relaxed) != 0 {
            pause();
        }
        section();
        self.0.store(0, Relaxed);
    }
}

#[derive(Default)]
struct Ticket {
    next: AtomicU32,
    served: AtomicU32,
}

impl Lock for Ticket {
    fn with(&self, _: &Waiter, section: impl FnOnce()) {
        let ticket = self.next.fetch_add(1, Relaxed);
        while self.served.load(Relaxed) != ticket {}
        section();
        self.served.store(self.served.load(Relaxed) + 1, Relaxed);
    }
}

/// The third mutex of Drepper's "Futexes Are Tricky". Unlike glibc's, it unlocks in two steps.
#[derive(Default)]
struct ThreeState(Futex);

impl Lock for ThreeState {
    fn with(&self, _: &Waiter, section: impl FnOnce()) {
        if let Err(seen) = self.0.compare_exchange(0, 1, Relaxed, Relaxed) {
            if seen == 2 {
                self.0.wait(2);
            }
            while self.0.swap(2, Relaxed) != 0 {
                self.0.wait(2);
            }
        }
        section();
        if self.0.fetch_sub(1, Relaxed) == 2 {
            self.0.store(0, Relaxed);
            self.0.wake(1);
        }
    }
}

/// The baseline, and the owner and count of users that glibc writes beside it.
struct Glibc(baseline::Mutex);

impl Default for Glibc {
    fn default() -> Self {
        Self(RawMutex::INIT)
    }
}

impl Lock for Glibc {
    fn with(&self, _: &Waiter, section: impl FnOnce()) {
        // It looks at the mutex's kind first.
        read(self);
        self.0.lock();
        change(self);
        section();
        change(self);
        // SAFETY: this thread locked it above.
        unsafe { self.0.unlock(()) };
    }
}

/// Stands in for folly's `DistributedMutex`, but serves in order of arrival. Each waiter spins on a
/// line of its own and writes the time there, and an unlock passes over those that have stopped.
#[derive(Default)]
struct TimePublished {
    /// Stands for the queue's tail, and is updated when that would be.
    tail: AtomicU32,
    held: Cell<bool>,
    /// The links are in the waiters' lines, so they cost nothing more.
    queue: RefCell<VecDeque<&'static Waiter>>,
}

/// When it last ran, in nanoseconds, or the holder's answer.
#[derive(Default)]
struct Waiter(AtomicU32);

const GRANTED: u32 = u32::MAX;
const PASSED_OVER: u32 = u32::MAX - 1;
/// Nanoseconds of silence that show a waiter to have lost its CPU, as in folly.
const STALE: u32 = 200;
/// As in folly, a waiter spins so many times, and then sleeps so many nanoseconds between looks.
const SPINS: u32 = 4_000;
const NAP: u64 = 500_000;

impl TimePublished {
    /// Returns whether the caller holds the lock, and not that it was passed over.
    fn queue_up(&self, own: &'static Waiter) -> bool {
        own.0.store(nanos() as u32, Relaxed);
        self.tail.swap(1, Relaxed);
        if !self.held.replace(true) {
            return true;
        }
        self.queue.borrow_mut().push_back(own);
        let mut spins = 0;
        loop {
            match own.0.swap(clock() as u32, Relaxed) {
                answer @ (GRANTED | PASSED_OVER) => return answer == GRANTED,
                _ if spins < SPINS => pause(),
                _ => sleep(NAP),
            }
            spins += 1;
        }
    }
}

impl Lock for TimePublished {
    fn with(&self, own: &'static Waiter, section: impl FnOnce()) {
        while !self.queue_up(own) {}
        section();
        loop {
            if self.queue.borrow().is_empty() {
                self.tail.swap(0, Relaxed);
            }
            let Some(next) = self.queue.borrow_mut().pop_front() else {
                return self.held.set(false);
            };
            let now = nanos() as u32;
            if next.0.load(Relaxed) + STALE > now {
                return next.0.store(GRANTED, Relaxed);
            }
            next.0.store(PASSED_OVER, Relaxed);
        }
    }
}
