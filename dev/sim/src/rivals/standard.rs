//! Like those of Rust's std: one futex word, and a hundred looks before a sleep.

use std::sync::atomic::Ordering::Relaxed;

use futexkit::futex::Futex;
use futexkit::lock_api::{RawMutex, RawRwLock};

use super::pause;

/// The word once it is `settled`, or the looks are used up.
fn watch(word: &Futex, settled: impl Fn(u32) -> bool) -> u32 {
    for _ in 0..100 {
        let state = word.load(Relaxed);
        if settled(state) {
            return state;
        }
        pause(1);
    }
    word.load(Relaxed)
}

/// Three states. Nobody spins once somebody may be asleep.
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
        let spin = || watch(&self.0, |state| state != HELD);
        let mut seen = spin();
        if seen == FREE {
            match self.0.compare_exchange(FREE, HELD, Relaxed, Relaxed) {
                Ok(_) => return,
                Err(state) => seen = state,
            }
        }
        while seen == WANTED || self.0.swap(WANTED, Relaxed) != FREE {
            self.0.wait(WANTED);
            seen = spin();
        }
    }

    fn try_lock(&self) -> Option<()> {
        let taken = self.0.compare_exchange(FREE, HELD, Relaxed, Relaxed);
        taken.ok().map(drop)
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

/// Prefers writers, which sleep on a sequence number of their own.
pub struct RwLock {
    word: Futex,
    writers: Futex,
}

/// The count of readers, which is all ones for a writer.
const HOLDERS: u32 = READERS_WAIT - 1;
const READERS_WAIT: u32 = 1 << 30;
const WRITERS_WAIT: u32 = 1 << 31;

fn admits_reader(state: u32) -> bool {
    state < HOLDERS - 1
}

impl RwLock {
    fn replace(&self, old: u32, new: u32) -> Result<u32, u32> {
        self.word.compare_exchange(old, new, Relaxed, Relaxed)
    }

    /// Wakes a writer, or else the readers, unless somebody takes the lock first.
    fn wake(&self, mut state: u32) {
        while state != 0 && state & HOLDERS == 0 {
            let woken = if state & WRITERS_WAIT == 0 {
                READERS_WAIT
            } else {
                WRITERS_WAIT
            };
            if let Err(changed) = self.replace(state, state - woken) {
                state = changed;
                continue;
            }
            state -= woken;
            if woken == READERS_WAIT {
                self.word.wake(u32::MAX);
            } else {
                self.writers.fetch_add(1, Relaxed);
                if self.writers.wake(1) > 0 {
                    return;
                }
            }
        }
    }
}

// SAFETY: a writer enters only a word without holders, and a reader only one without a writer.
unsafe impl RawRwLock for RwLock {
    const INIT: Self = Self {
        word: Futex::new(0),
        writers: Futex::new(0),
    };
    type SharedGuard = ();
    type ExclusiveGuard = ();

    fn lock_shared(&self) {
        while self.try_lock_shared().is_none() {
            let state = watch(&self.word, |state| state != HOLDERS);
            let asleep = state | READERS_WAIT;
            if !admits_reader(state) && (state == asleep || self.replace(state, asleep).is_ok()) {
                self.word.wait(asleep);
            }
        }
    }

    fn try_lock_shared(&self) -> Option<()> {
        let enter = |state| admits_reader(state).then(|| state + 1);
        self.word.try_update(Relaxed, Relaxed, enter).ok().map(drop)
    }

    unsafe fn unlock_shared(&self, (): ()) {
        self.wake(self.word.fetch_sub(1, Relaxed) - 1);
    }

    fn lock_exclusive(&self) {
        if self.try_lock_exclusive().is_some() {
            return;
        }
        // A writer that has waited cannot know whether others still do.
        let mut others = 0;
        loop {
            let state = watch(&self.word, |state| {
                state & HOLDERS == 0 || state & WRITERS_WAIT != 0
            });
            if state & HOLDERS == 0 {
                if self.replace(state, state | HOLDERS | others).is_ok() {
                    return;
                }
            } else if state & WRITERS_WAIT != 0 || self.replace(state, state | WRITERS_WAIT).is_ok()
            {
                others = WRITERS_WAIT;
                let (sequence, state) = (self.writers.load(Relaxed), self.word.load(Relaxed));
                if state & HOLDERS != 0 && state & WRITERS_WAIT != 0 {
                    self.writers.wait(sequence);
                }
            }
        }
    }

    fn try_lock_exclusive(&self) -> Option<()> {
        self.replace(0, HOLDERS).ok().map(drop)
    }

    fn is_locked(&self) -> bool {
        self.word.load(Relaxed) & HOLDERS != 0
    }

    fn is_locked_exclusive(&self) -> bool {
        self.word.load(Relaxed) & HOLDERS == HOLDERS
    }

    unsafe fn unlock_exclusive(&self, (): ()) {
        self.wake(self.word.fetch_sub(HOLDERS, Relaxed) - HOLDERS);
    }
}
