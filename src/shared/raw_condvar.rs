//! A condition variable that keeps no record of its waiters, so a dead one holds up nobody.
//!
//! | Word | Meaning |
//! |---|---|
//! | even | Nobody waits |
//! | odd | Somebody may wait for it to change |
//!
//! A waiter makes the word odd before it unlocks the mutex. The only other change is made
//! by the kernel, which adds one and wakes every sleeper in the same step. So nobody sleeps
//! on an old value, whenever a notifier dies. Two notifiers that race leave the word odd,
//! which costs the next one a system call.
//!
//! The word wraps. A waiter that is held up between its unlock and its sleep for an exact
//! multiple of 2^31 notifications misses them.

use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os::shared::add_and_wake_all;

use super::deserted::is_deserted;
use crate::futex::{Deadline, Futex, Shared};
use crate::wait::sleep;

const WAITING: u32 = 1;

#[repr(transparent)]
pub(super) struct RawCondvar {
    /// Relaxed throughout: the mutex orders a waiter's arrival before its notification.
    word: Futex<Shared>,
}

impl RawCondvar {
    #[inline]
    pub(super) fn notify_all(&self) {
        if self.word.load(Relaxed) & WAITING != 0 {
            add_and_wake_all(&self.word, 1);
        }
    }

    /// Drops the mutex's `guard`, waits, and returns whether it timed out.
    pub(super) fn wait<G>(&self, guard: G, deadline: Option<Deadline>) -> bool {
        let ticket = self.word.fetch_or(WAITING, Relaxed) | WAITING;
        drop(guard);
        let unchanged = || self.word.load(Relaxed) == ticket;
        while unchanged() && sleep(&self.word, ticket, None, deadline) {}
        let timed_out = unchanged();
        if timed_out && is_deserted(&self.word, ticket) {
            // The last to leave spares the next notifier its system call.
            self.notify_all();
        }
        timed_out
    }
}
