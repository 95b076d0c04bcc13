//! The barrier.

use std::cell::Cell;

use futexkit::Barrier;
use libc::{EBUSY, EINVAL, c_int, c_uint};

use crate::arguments::{Outcome, require, store, view};
use crate::detectors::{Effect, acquired, lasting, observe, releasing};

/// What futexkit_barrier_wait gives to one thread of each round, in place of 0.
pub const FUTEXKIT_BARRIER_SERIAL_THREAD: c_int = -1;

/// Makes a fixed number of threads wait for each other, round after round. Zeroed, it has no
/// number, and gives EINVAL.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_barrier_t {
    opaque: [u64; 4],
}

unsafe fn get<'a>(barrier: *const futexkit_barrier_t) -> Outcome<&'a Barrier> {
    // SAFETY: the crate's contract; zeroes are a `Barrier` for no threads.
    let barrier: &Barrier = unsafe { view(barrier) }?;
    require(barrier.threads() != 0, EINVAL)?;
    Ok(barrier)
}

/// Makes a barrier for groups of `count` threads. EINVAL if that is 0.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_barrier_init(
    barrier: *mut futexkit_barrier_t,
    count: c_uint,
) -> c_int {
    observe(barrier, Effect::Resets, move || {
        require(count != 0, EINVAL)?;
        // SAFETY: the crate's contract.
        unsafe { store(barrier, Barrier::new(count as usize)) }
    })
}

/// EBUSY, and no change, if a thread waits. Any thread that has returned from the last round may
/// destroy and free the barrier, even if the others have yet to return.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_barrier_destroy(barrier: *mut futexkit_barrier_t) -> c_int {
    observe(barrier, Effect::Resets, move || {
        // SAFETY: the crate's contract.
        let barrier = unsafe { get(barrier) }?;
        require(barrier.retire(), EBUSY)
    })
}

/// Waits until the group is complete. Gives FUTEXKIT_BARRIER_SERIAL_THREAD to one of its threads
/// and 0 to the others.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_barrier_wait(barrier: *mut futexkit_barrier_t) -> c_int {
    let leads = Cell::new(false);
    let error = observe(barrier, Effect::Uses, || {
        let tag = lasting(barrier.addr());
        // SAFETY: the crate's contract.
        let barrier = unsafe { get(barrier) }?;
        releasing(tag);
        leads.set(barrier.wait().is_leader());
        acquired(tag);
        Ok(())
    });
    if leads.get() {
        FUTEXKIT_BARRIER_SERIAL_THREAD
    } else {
        error
    }
}
