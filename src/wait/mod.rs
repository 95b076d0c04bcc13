//! How a thread waits: awake for a while, then asleep, alone or in a queue.

pub(crate) mod awake;
pub(crate) mod guard;
pub(crate) mod machine;
pub(crate) mod parker;
pub(crate) mod policy;
pub(crate) mod queue;

use std::num::NonZeroU32;
use std::time::Instant;

use crate::futex::{Deadline, Futex, Scope, TimedWaitOutcome};

/// The kernel's form of `instant`. The clock is read second, so it is never early.
pub(crate) fn deadline_at(instant: Instant) -> Deadline {
    Deadline::after(instant.saturating_duration_since(Instant::now()))
}

/// Whether there is a deadline and it has come.
pub(crate) fn expired(deadline: Option<Deadline>) -> bool {
    deadline.is_some_and(Deadline::has_passed)
}

/// One futex wait, for wakes that match `mask` if there is one. Returns false if
/// the deadline came; true says only that the word is worth another look.
pub(crate) fn sleep<S: Scope>(
    word: &Futex<S>,
    expected: u32,
    mask: Option<NonZeroU32>,
    deadline: Option<Deadline>,
) -> bool {
    let Some(deadline) = deadline else {
        match mask {
            None => word.wait(expected),
            Some(mask) => word.wait_bitset(expected, mask),
        };
        return true;
    };
    // The kernel reports a changed word before it looks at the time, so on a
    // busy word it might never say that the time is up.
    let mask = mask.unwrap_or(NonZeroU32::MAX);
    !deadline.has_passed()
        && word.wait_bitset_until(expected, mask, deadline) != TimedWaitOutcome::TimedOut
}
