//! The condition variable.

use futexkit::Condvar;
use futexkit::futex::Deadline;
use libc::{EBUSY, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::detectors::{Effect, acquired, ignore, lasting, observe, releasing};
use crate::kinds::Calls;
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
    // SAFETY: the crate's contract.
    unsafe {
        let condvar = get_cond(cond)?;
        with_mutex!(mutex, |held| observe_wait(cond.addr(), mutex, || held
            .wait(condvar, deadline)))
    }
}

/// Tells race detectors of a wait. There are no spurious wake-ups, so a program may rely on the
/// order that a notification gives.
#[inline]
pub(crate) fn observe_wait(
    cond: usize,
    mutex: *const futexkit_mutex_t,
    wait: impl FnOnce() -> Outcome,
) -> Outcome {
    ignore(mutex.addr(), size_of::<futexkit_mutex_t>());
    releasing(mutex.addr());
    let outcome = wait();
    if let Ok(()) | Err(ETIMEDOUT) = outcome {
        acquired(mutex.addr());
    }
    outcome.inspect(|()| acquired(lasting(cond)))
}

/// Makes a condition variable with no waiters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_init(cond: *mut futexkit_cond_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Resets, move || unsafe {
        store(cond, Condvar::new())
    })
}

/// EBUSY, and no change, if a thread waits. After success the memory may be freed, even if
/// woken threads have yet to return. Do not skip this call: it waits for threads that are timing
/// out.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_destroy(cond: *mut futexkit_cond_t) -> c_int {
    observe(cond, Effect::Resets, move || {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        require(cond.retire(), EBUSY)
    })
}

/// Unlocks the mutex, waits for a signal and locks it again. EPERM if it is not locked, or
/// knows that the caller is not its owner. A recursive mutex is unlocked at every level. If a
/// FUTEXKIT_MUTEX_PI mutex cannot be locked again, the error is futexkit_mutex_lock's and the
/// caller does not hold it.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_cond_wait"))]
pub unsafe extern "C" fn futexkit_cond_wait(
    cond: *mut futexkit_cond_t,
    mutex: *mut futexkit_mutex_t,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Uses, move || unsafe {
        wait(cond, mutex, None)
    })
}

/// Waits until `deadline` at the latest. After ETIMEDOUT the caller holds the mutex too.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_cond_clockwait"))]
pub unsafe extern "C" fn futexkit_cond_clockwait(
    cond: *mut futexkit_cond_t,
    mutex: *mut futexkit_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Uses, move || unsafe {
        wait(cond, mutex, Some(deadline_on(clock, deadline)?))
    })
}

/// Wakes the thread that has waited longest, if any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_signal(cond: *mut futexkit_cond_t) -> c_int {
    observe(cond, Effect::Notifies, move || {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        cond.notify_one();
        Ok(())
    })
}

/// Wakes every waiting thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_cond_broadcast(cond: *mut futexkit_cond_t) -> c_int {
    observe(cond, Effect::Notifies, move || {
        // SAFETY: the crate's contract.
        let cond = unsafe { get_cond(cond) }?;
        cond.notify_all();
        Ok(())
    })
}
