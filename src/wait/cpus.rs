//! What the kernel says about the calling thread's CPUs and priority.

use std::cell::Cell;

use futexkit_sys::os;

use super::clock::{self, Nanos};
use super::tuning::SLICE;

#[derive(Clone, Copy)]
struct Scheduling {
    parallel: bool,
    real_time: bool,
    pinned_apart: i32,
    valid_until: Nanos,
}

thread_local! {
    static KNOWN: Cell<Scheduling> =
        const { Cell::new(Scheduling { parallel: false, real_time: false, pinned_apart: 0, valid_until: 0 }) };
}

/// The answers may be a few time slices old. Do not call it with spinning off, which promises that the
/// kernel is not asked.
#[inline]
fn scheduling(now: Nanos) -> Scheduling {
    let known = KNOWN.get();
    if now >= known.valid_until || !known.parallel && known.pinned_apart != os::pinned_apart() {
        KNOWN.set(Scheduling {
            pinned_apart: os::pinned_apart(),
            parallel: os::has_several_cpus() && clock::is_fine(),
            real_time: os::is_real_time(),
            valid_until: now + 4 * SLICE,
        });
    }
    KNOWN.get()
}

/// Whether the thread that we wait for could be running beside us, and a spin can be timed.
#[inline]
pub(super) fn is_parallel(now: Nanos) -> bool {
    scheduling(now).parallel
}

/// Whether the calling thread had a real-time priority lately. With spinning off every thread
/// passes for one that has.
pub fn is_real_time() -> bool {
    !os::may_spin() || scheduling(clock::now()).real_time
}

/// Whether the calling thread may yield, as of this moment. Under `SCHED_DEADLINE` a yield gives
/// up the rest of the period.
pub(crate) fn may_yield() -> bool {
    os::may_spin() && !os::is_real_time()
}
