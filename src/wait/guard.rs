//! The guard: the small lock around a wait queue, and the queue's summary.
//!
//! One word holds the guard and two bits that its holder may change, so that one
//! operation publishes them and drops the guard.
//!
//! | Bits | Meaning | Changed by |
//! |---|---|---|
//! | `FLAG` | The queue's owner decides; for the queue lock, "held" | the guard's holder, or anyone while the rest is zero |
//! | `QUEUED` | The queue is not empty | the guard's holder |
//! | `TAKEN` | The guard is held | set by the taker, cleared on release |
//! | `CONTENDED` | A thread may sleep on the guard | set before sleeping and by a taker that has slept, cleared on release |
//! | the rest | The fork stamp; zero unless `TAKEN` or `QUEUED` | the taker |
//!
//! No wake-up is lost: threads sleep only on a value with `CONTENDED`, the release
//! that clears it wakes one, and that one sets it again for the others.
//!
//! In a forked child the guard's holder and the queued threads do not exist. The
//! stamp differs there, so the next taker keeps `FLAG` and drops the rest.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::stamp::Field;

use super::spin;
use crate::futex::Futex;

const FLAG: u32 = 1;
const QUEUED: u32 = 1 << 1;
const TAKEN: u32 = 1 << 2;
const CONTENDED: u32 = 1 << 3;
const FORK: Field = Field::new(!0 << 4);

/// The two bits that the guard protects.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    pub(crate) flag: bool,
    pub(crate) queued: bool,
}

#[derive(Debug)]
#[repr(transparent)]
pub(crate) struct Guard {
    word: Futex,
}

impl Guard {
    pub(crate) const fn new() -> Self {
        Self {
            word: Futex::new(0),
        }
    }

    /// Takes the guard, sets the flag and drops the guard, in one step. Fails
    /// unless the word is all clear.
    #[inline]
    pub(crate) fn try_raise_flag(&self) -> bool {
        // Acquire: pairs with `try_lower_flag` and `release`.
        self.word
            .compare_exchange(0, FLAG, Acquire, Relaxed)
            .is_ok()
    }

    /// The reverse of `try_raise_flag`. Fails unless the flag is all that is set.
    #[inline]
    pub(crate) fn try_lower_flag(&self) -> bool {
        // Release: pairs with `try_raise_flag` and `take`.
        self.word
            .compare_exchange(FLAG, 0, Release, Relaxed)
            .is_ok()
    }

    /// The bits as the last holder of the guard left them.
    #[inline]
    pub(crate) fn peek(&self) -> Summary {
        summary(self.word.load(Relaxed))
    }

    /// Whether the guard is held. A forked child may see its parent's.
    pub(crate) fn is_taken(&self) -> bool {
        self.word.load(Relaxed) & TAKEN != 0
    }

    /// Takes the guard. It is held for a few instructions, so this spins while it changes hands.
    /// Once one hold lasts, it sleeps, so that a preempted holder gets the CPU back.
    pub(crate) fn take(&self) -> Summary {
        let stamp = FORK.now();
        let mut contended = 0;
        let mut moving = true;
        let mut state = self.word.load(Relaxed);
        loop {
            let live = if FORK.of(state) == stamp {
                state
            } else {
                state & FLAG
            };
            if live & TAKEN == 0 {
                let taken = live | TAKEN | stamp | contended;
                // Acquire: pairs with `release` and `try_lower_flag`.
                if self
                    .word
                    .compare_exchange(state, taken, Acquire, Relaxed)
                    .is_ok()
                {
                    return summary(taken);
                }
            } else if moving {
                moving = spin::for_lock(None, || self.word.load(Relaxed) & TAKEN == 0);
            } else if self
                .word
                .compare_exchange(state, state | CONTENDED, Relaxed, Relaxed)
                .is_ok()
            {
                self.word.wait(state | CONTENDED);
                contended = CONTENDED;
            }
            state = self.word.load(Relaxed);
        }
    }

    /// Drops the guard, which the caller holds, and publishes `summary`.
    pub(crate) fn release(&self, summary: Summary) {
        let address = self.word.address();
        let mut state = if summary.flag { FLAG } else { 0 };
        if summary.queued {
            state |= QUEUED | FORK.now();
        }
        // Release: pairs with `take` and `try_raise_flag`.
        if self.word.swap(state, Release) & CONTENDED != 0 {
            address.wake(1);
        }
    }
}

fn summary(state: u32) -> Summary {
    Summary {
        flag: state & FLAG != 0,
        queued: state & QUEUED != 0,
    }
}
