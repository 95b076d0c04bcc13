//! The condition variable.

use std::mem::ManuallyDrop;

use futexkit::futex::Deadline;
use futexkit::lock_api::GuardNoSend;
use futexkit::{Condvar, bridge};
use libc::{EBUSY, EPERM, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, status, store, view};
use crate::mutex::{futexkit_mutex_t, with_mutex};

/// A condition variable for any kind of mutex. Zeroed, it is ready for use.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_cond_t {
    opaque: [u64; 4],
}

#[inline]
unsafe fn get_cond<'a>(cond: *const futexkit_cond_t) -> Outcome<&'a Condvar> {
    // SAFETY: the crate's contract; zeroes are a new `Condvar`.
    unsafe { view(cond) }
}

unsafe fn wait(
    cond: *mut futexkit_cond_t,
    mutex: *mut futexkit_mutex_t,
    deadline: Option<Deadline>,
) -> Outcome {
    // SAFETY: the crate's contract. The caller holds the mutex, and keeps it: the guard is never dropped.
    unsafe {
        let cond = get_cond(cond)?;
        with_mutex!(mutex, |mutex| {
            require(mutex.is_locked(), EPERM)?;
            let mut guard = ManuallyDrop::new(mutex.make_guard_unchecked(GuardNoSend::new()));
            require(bridge::wait(cond, &mut guard, deadline), ETIMEDOUT)
        })
    }
}

/// Makes a condition variable with no waiters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_init(cond: *mut futexkit_cond_t) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe { store(cond, Condvar::new()) })
}

/// EBUSY, and no change, if a thread waits. After success the memory may be freed, even if
/// woken threads have yet to return.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_destroy(cond: *mut futexkit_cond_t) -> c_int {
    status(|| {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        require(bridge::retire(cond), EBUSY)
    })
}

/// Unlocks the mutex, waits for a signal and locks it again. EPERM if it is not locked.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_wait(
    cond: *mut futexkit_cond_t,
    mutex: *mut futexkit_mutex_t,
) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe { wait(cond, mutex, None) })
}

/// Waits until `deadline` at the latest. After ETIMEDOUT the caller holds the mutex too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_clockwait(
    cond: *mut futexkit_cond_t,
    mutex: *mut futexkit_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe { wait(cond, mutex, Some(deadline_on(clock, deadline)?)) })
}

/// Wakes the thread that has waited longest, if any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_signal(cond: *mut futexkit_cond_t) -> c_int {
    status(|| {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        cond.notify_one();
        Ok(())
    })
}

/// Wakes every waiting thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_broadcast(cond: *mut futexkit_cond_t) -> c_int {
    status(|| {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        cond.notify_all();
        Ok(())
    })
}
