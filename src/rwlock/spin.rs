//! All of the reader-writer lock's spinning. It affects speed only.

use super::waiter::Waiter;
use crate::futex::Deadline;
use crate::wait::policy::sealed::{Look, Policy, Spun, Target};
use crate::wait::policy::{self, Adaptive};

/// What a thread does first when a fast path has failed. It holds nothing yet.
pub(super) fn on_contention(deadline: Option<Deadline>) {
    policy::stand_back_if_hammering(deadline);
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
