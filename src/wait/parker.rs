//! The word that one thread sleeps on: Solaris's `setpark`, `park` and `unpark`.
//!
//! | State | Meaning | Leaves it |
//! |---|---|---|
//! | `IDLE` | No park is announced; an unpark is refused | owner: `announce` |
//! | `ANNOUNCED` | The owner will park, or waits awake | owner: `wait`, `doze`, `unpark_self`, `withdraw`; anyone: `unpark` |
//! | `ASLEEP` | The owner is in the kernel, or may be | owner: `unpark_self`, `withdraw`; anyone: `unpark` |
//! | `UNPARKED` | An unpark was delivered | owner: `withdraw` |
//!
//! No wake-up is lost: the owner sleeps only on `ASLEEP`, and the unpark that
//! replaces `ASLEEP` wakes it. Whatever the unparker did before is visible to an
//! owner that learns of the unpark.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::spin;
use crate::futex::{Address, Deadline, Futex};

const IDLE: u32 = 0;
const ANNOUNCED: u32 = 1;
const ASLEEP: u32 = 2;
const UNPARKED: u32 = 3;

#[derive(Debug)]
pub(crate) struct Parker {
    word: Futex,
}

impl Parker {
    pub(crate) const fn new() -> Self {
        Self {
            word: Futex::new(IDLE),
        }
    }

    /// `setpark`: from here on an unpark is delivered. Keeps one that already was.
    pub(crate) fn announce(&self) {
        // Only the owner leaves or enters `IDLE`, so nothing can come in between.
        if self.word.load(Relaxed) == IDLE {
            self.word.store(ANNOUNCED, Relaxed);
        }
    }

    /// `park`: returns true once unparked, or false at the deadline. The
    /// announcement stands either way.
    pub(crate) fn wait(&self, deadline: Option<Deadline>) -> bool {
        let is_unparked = || self.is_unparked();
        is_unparked() || spin::for_signal(deadline, is_unparked) || self.sleep(deadline)
    }

    /// `wait`, for a thread that has had its time awake.
    pub(crate) fn sleep(&self, deadline: Option<Deadline>) -> bool {
        // A failure means `UNPARKED`, or `ASLEEP` left by `doze` or a wait that timed out.
        let _ = (self.word).compare_exchange(ANNOUNCED, ASLEEP, Relaxed, Relaxed);
        while !self.is_unparked() {
            if !super::sleep(&self.word, ASLEEP, None, deadline) {
                return false;
            }
        }
        true
    }

    /// Sleeps once: until an unpark, the deadline or any wake of `address`.
    pub(crate) fn doze(&self, deadline: Option<Deadline>) {
        let asleep = (self.word).compare_exchange(ANNOUNCED, ASLEEP, Relaxed, Relaxed);
        if asleep.is_ok() {
            super::sleep(&self.word, ASLEEP, None, deadline);
        }
    }

    /// A wake of this ends a `doze`, and is no unpark.
    pub(crate) fn address(&self) -> Address {
        self.word.address()
    }

    /// The owner's own unpark, once it knows that no other will come.
    pub(crate) fn unpark_self(&self) {
        self.word.store(UNPARKED, Relaxed);
    }

    /// Ends the announcement. Returns whether an unpark was delivered.
    pub(crate) fn withdraw(&self) -> bool {
        // Acquire: pairs with `unpark`.
        self.word.swap(IDLE, Acquire) == UNPARKED
    }

    /// Returns whether the unpark was delivered.
    ///
    /// # Safety
    ///
    /// `this` must be live until the unpark is delivered. Its owner may free it
    /// from then on, which is why it is not a reference.
    pub(crate) unsafe fn unpark(this: *const Self) -> bool {
        // SAFETY: the caller's promise covers the update, which is the last access.
        let word = unsafe { &(*this).word };
        let address = word.address();
        let mut state = word.load(Relaxed);
        while matches!(state, ANNOUNCED | ASLEEP) {
            // Release: pairs with `is_unparked` and `withdraw`.
            match word.compare_exchange(state, UNPARKED, Release, Relaxed) {
                Ok(ASLEEP) => {
                    address.wake(1);
                    return true;
                }
                Ok(_) => return true,
                Err(actual) => state = actual,
            }
        }
        false
    }

    /// Whether the owner has gone to sleep but is not in the kernel, as when it runs a signal
    /// handler.
    pub(crate) fn is_interrupted(&self) -> bool {
        self.word.load(Relaxed) == ASLEEP && self.word.has_no_sleeper(ASLEEP)
    }

    pub(crate) fn is_unparked(&self) -> bool {
        // Acquire: pairs with `unpark`.
        self.word.load(Acquire) == UNPARKED
    }
}
