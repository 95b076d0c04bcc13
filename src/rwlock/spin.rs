//! All of the reader-writer lock's spinning. It affects speed only.

use std::hint::spin_loop;

use super::waiter::Waiter;
use crate::futex::Deadline;
use crate::wait::policy::Adaptive;
use crate::wait::policy::sealed::{Look, Policy, Spun, Target};

/// A reader that keeps losing races pauses up to two to this power times. Trades its
/// own delay against letting the winner keep the cache line.
const MAX_DOUBLINGS: u32 = 10;

/// What a reader does when the lock is open but its exchange has lost `losses` times.
pub(super) fn after_lost_race(losses: u32) {
    if !cfg!(loom) {
        (0..1 << losses.min(MAX_DOUBLINGS)).for_each(|_| spin_loop());
    }
}

/// What a thread that is kept out does before it sleeps.
pub(super) fn before_sleep(waiter: &Waiter<'_>, deadline: Option<Deadline>) -> Spun {
    Adaptive::spin(waiter, deadline)
}

impl Target for Waiter<'_> {
    fn address(&self) -> usize {
        self.lock.word.address().addr()
    }

    fn look(&self) -> Look {
        Look {
            held: self.acquired(self.lock.load().1).is_none(),
            // The word has no room to count them.
            unlocks: 0,
        }
    }

    fn try_take(&self) -> bool {
        let (word, state) = self.lock.load();
        (self.acquired(state)).is_some_and(|next| self.lock.commit(word, next).is_some())
    }
}
