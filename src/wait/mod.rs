//! How a thread waits: awake for a while, then asleep, alone or in a queue.
//!
//! The policy is in `spin` (awake), `account` (whether that pays), `lead` (waking early) and
//! `attempt` (starvation), with its constants in `tuning`. Each of its answers passes through
//! `os::decide`, so that a model can choose them freely.

mod account;
pub(crate) mod attempt;
pub(crate) mod clock;
pub(crate) mod cpus;
pub(crate) mod guard;
pub(crate) mod lead;
pub(crate) mod list;
pub(crate) mod parker;
pub(crate) mod policy;
pub(crate) mod queue;
pub(crate) mod sleeper;
pub(crate) mod spin;
#[cfg(feature = "async")]
pub(crate) mod task;
mod tuning;
pub(crate) mod until;

use std::num::NonZeroU32;
use std::time::Instant;

use crate::futex::{Deadline, Futex, Scope, TimedWaitOutcome as Slept, WaitOutcome};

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
    try_sleep(word, expected, mask, deadline) != Slept::TimedOut
}

fn try_sleep<S: Scope>(
    word: &Futex<S>,
    expected: u32,
    mask: Option<NonZeroU32>,
    deadline: Option<Deadline>,
) -> Slept {
    // The kernel reports a changed word before it looks at the time, so on a
    // busy word it might never say that the time is up.
    if expired(deadline) {
        return Slept::TimedOut;
    }
    let untimed = |outcome| match outcome {
        WaitOutcome::Woken => Slept::Woken,
        WaitOutcome::ValueChanged => Slept::ValueChanged,
        WaitOutcome::Interrupted => Slept::Interrupted,
    };
    match (mask, deadline) {
        (None, None) => untimed(word.wait(expected)),
        (Some(mask), None) => untimed(word.wait_bitset(expected, mask)),
        (mask, Some(deadline)) => {
            word.wait_bitset_until(expected, mask.unwrap_or(NonZeroU32::MAX), deadline)
        }
    }
}

/// Sleeps briefly, so that another thread can run. A yield would not reach one of lower priority.
pub(crate) fn nap() {
    #[cfg(not(futexkit_loom))]
    <Futex>::new(0).wait_for(0, std::time::Duration::from_nanos(tuning::HAND_OFF));
    // The model's timers run out only so often.
    #[cfg(futexkit_loom)]
    futexkit_sys::os::settle();
}

/// Switches off all spinning and yielding in this process, for good, as `FUTEXKIT_SPIN=off` does.
///
/// A thread that has to wait then sleeps at once, and asks the kernel nothing about its CPUs or
/// priority. That suits a sandbox, and whoever pays for CPU time; hand-overs become as slow as
/// pthread's. A thread that is already waiting awake finishes doing so.
///
/// ```
/// futexkit::disable_spinning();
/// ```
pub fn disable_spinning() {
    futexkit_sys::os::disable_spinning();
}
