//! Waiting awake for a signal from another thread, while that beats sleeping.

use super::machine;
use crate::futex::Deadline;

/// Watches `done` for about as long as a wake-up takes. Returns whether it came true.
pub(crate) fn watch(deadline: Option<Deadline>, done: impl Fn() -> bool) -> bool {
    // Spinning adds no state for loom to explore, only time.
    if cfg!(loom) {
        return false;
    }
    let mut now = machine::now();
    if !machine::is_parallel(now) {
        return false;
    }
    let end = now + machine::wake_up_time();
    while now < end && !super::expired(deadline) {
        if done() {
            return true;
        }
        now = machine::pause_until(now);
    }
    false
}

/// Watches `done` for as long as a running thread needs for a few instructions.
pub(crate) fn glance(done: impl Fn() -> bool) -> bool {
    watch(None, done)
}
