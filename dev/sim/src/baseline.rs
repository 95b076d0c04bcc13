//! The usual futex locks, which never spin. Simulated threads take turns, so no ordering matters.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::futex::Futex;
use futexkit::lock_api::{MutexGuard, RawMutex, RawRwLock};
use futexkit_sys::os::sync::AtomicU32;

use crate::scenes::Signal;

/// glibc's: free, held, or held and perhaps waited for.
pub struct Mutex(Futex);

const FREE: u32 = 0;
const HELD: u32 = 1;
const WANTED: u32 = 2;

// SAFETY: only the thread that replaces `FREE` enters.
unsafe impl RawMutex for Mutex {
    const INIT: Self = Self(Futex::new(FREE));
    type Guard = ();

    fn lock(&self) {
        if self.try_lock().is_some() {
            return;
        }
        if self.0.load(Relaxed) == WANTED {
            self.0.wait(WANTED);
        }
        while self.0.swap(WANTED, Relaxed) != FREE {
            self.0.wait(WANTED);
        }
    }

    fn try_lock(&self) -> Option<()> {
        self.0
            .compare_exchange(FREE, HELD, Relaxed, Relaxed)
            .ok()
            .map(drop)
    }

    fn is_locked(&self) -> bool {
        self.0.load(Relaxed) != FREE
    }

    unsafe fn unlock(&self, (): ()) {
        if self.0.swap(FREE, Relaxed) == WANTED {
            self.0.wake(1);
        }
    }
}

/// A sequence number, whose sleepers a broadcast wakes all at once.
#[derive(Default)]
pub struct Condvar {
    sequence: Futex,
    /// At least as many as wait and have not been notified.
    waiting: AtomicU32,
}

impl<R: RawMutex> Signal<R> for Condvar {
    fn wait<T>(&self, guard: &mut MutexGuard<'_, R, T>) {
        // In this order, a notifier that counts this thread out also ends its wait.
        let seen = self.sequence.load(Relaxed);
        self.waiting.fetch_add(1, Relaxed);
        MutexGuard::unlocked(guard, || self.sequence.wait(seen));
    }

    fn notify(&self, all: bool) {
        let most = if all { u32::MAX } else { 1 };
        let count_out = |waiting: u32| (waiting > 0).then(|| waiting.saturating_sub(most));
        if self.waiting.try_update(Relaxed, Relaxed, count_out).is_ok() {
            self.sequence.fetch_add(1, Relaxed);
            self.sequence.wake(most);
        }
    }
}

/// One word, which prefers readers as glibc's does. A reader counts itself in at once, and then
/// waits for the writer, if there is one.
pub struct RwLock(Futex);

const WRITER: u32 = 1;
const WRITERS_WAIT: u32 = 2;
const READER: u32 = 4;
const READING: NonZeroU32 = NonZeroU32::new(1).unwrap();
const WRITING: NonZeroU32 = NonZeroU32::new(2).unwrap();

impl RwLock {
    fn wake_writer(&self) {
        self.0.fetch_and(!WRITERS_WAIT, Relaxed);
        self.0.wake_bitset(1, WRITING);
    }
}

// SAFETY: a writer enters only a word without holders, and a reader only one without a writer.
unsafe impl RawRwLock for RwLock {
    const INIT: Self = Self(Futex::new(0));
    type SharedGuard = ();
    type ExclusiveGuard = ();

    fn lock_shared(&self) {
        let mut state = self.0.fetch_add(READER, Relaxed) + READER;
        while state & WRITER != 0 {
            self.0.wait_bitset(state, READING);
            state = self.0.load(Relaxed);
        }
    }

    fn try_lock_shared(&self) -> Option<()> {
        let enter = |state| (state & WRITER == 0).then_some(state + READER);
        self.0.try_update(Relaxed, Relaxed, enter).ok().map(drop)
    }

    unsafe fn unlock_shared(&self, (): ()) {
        if self.0.fetch_sub(READER, Relaxed) == READER | WRITERS_WAIT {
            self.wake_writer();
        }
    }

    fn lock_exclusive(&self) {
        if self.try_lock_exclusive().is_some() {
            return;
        }
        let is_free = |state| state & !WRITERS_WAIT == 0;
        let claim = |state| Some(state | WRITERS_WAIT | if is_free(state) { WRITER } else { 0 });
        while let Ok(state) = self.0.try_update(Relaxed, Relaxed, claim)
            && !is_free(state)
        {
            self.0.wait_bitset(state | WRITERS_WAIT, WRITING);
        }
    }

    fn try_lock_exclusive(&self) -> Option<()> {
        self.0
            .compare_exchange(0, WRITER, Relaxed, Relaxed)
            .ok()
            .map(drop)
    }

    fn is_locked(&self) -> bool {
        self.0.load(Relaxed) & !WRITERS_WAIT != 0
    }

    fn is_locked_exclusive(&self) -> bool {
        self.0.load(Relaxed) & WRITER != 0
    }

    unsafe fn unlock_exclusive(&self, (): ()) {
        let state = self.0.fetch_sub(WRITER, Relaxed);
        if state >= READER {
            self.0.wake_bitset(u32::MAX, READING);
        } else if state & WRITERS_WAIT != 0 {
            self.wake_writer();
        }
    }
}

/// As `sem_t`: every release wakes one thread while any waits.
pub struct Semaphore {
    permits: Futex,
    waiting: AtomicU32,
}

impl Semaphore {
    pub fn new(permits: usize) -> Self {
        Self {
            permits: Futex::new(permits as u32),
            waiting: AtomicU32::new(0),
        }
    }

    pub fn acquire(&self) {
        let take = || {
            self.permits
                .try_update(Relaxed, Relaxed, |n| n.checked_sub(1))
                .is_ok()
        };
        if !take() {
            self.waiting.fetch_add(1, Relaxed);
            while !take() {
                self.permits.wait(0);
            }
            self.waiting.fetch_sub(1, Relaxed);
        }
    }

    pub fn release(&self) {
        self.permits.fetch_add(1, Relaxed);
        // glibc keeps both counts in one word, so this look is free.
        if self.waiting.peek() > 0 {
            self.permits.wake(1);
        }
    }
}

/// The last to arrive wakes all the others.
pub struct Barrier {
    threads: u32,
    arrivals: AtomicU32,
    round: Futex,
}

impl Barrier {
    pub fn new(threads: usize) -> Self {
        Self {
            threads: threads as u32,
            arrivals: AtomicU32::new(0),
            round: Futex::new(0),
        }
    }

    pub fn wait(&self) {
        let arrival = self.arrivals.fetch_add(1, Relaxed);
        let round = arrival / self.threads;
        if (arrival + 1).is_multiple_of(self.threads) {
            self.round.store(round + 1, Relaxed);
            self.round.wake(u32::MAX);
        }
        while self.round.load(Relaxed) == round {
            self.round.wait(round);
        }
    }
}
