//! The condition variable for priority-inheriting mutexes.

use std::sync::atomic::AtomicU32;

use futexkit::PiCondvar;
use futexkit::futex::Deadline;
use futexkit_sys::os::pi;
use libc::{EBUSY, ENOTSUP, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::cond::observe_wait;
use crate::detectors::{Effect, observe};
use crate::mutex::{futexkit_mutex_t, get_pi};

/// A condition variable for FUTEXKIT_MUTEX_PI mutexes, which serves its waiters by priority and
/// has no priority inversion of its own. Zeroed, it is ready for use.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_pi_cond_t {
    opaque: [u64; 6],
}

#[inline]
unsafe fn get<'a>(cond: *const futexkit_pi_cond_t) -> Outcome<&'a PiCondvar> {
    // SAFETY: the crate's contract; zeroes are a new `PiCondvar`.
    unsafe { view(cond) }
}

/// Asked at each wait, since a sandbox can begin at any time. The word differs, so it never sleeps.
fn kernel_allows_waiting() -> bool {
    pi::await_requeue(&AtomicU32::new(0), 1, &AtomicU32::new(0), None).is_ok()
}

unsafe fn wait(
    cond: *mut futexkit_pi_cond_t,
    mutex: *mut futexkit_mutex_t,
    deadline: Option<Deadline>,
) -> Outcome {
    // SAFETY: the crate's contract.
    let (condvar, owned) = unsafe { (get(cond)?, get_pi(mutex)?) };
    require(kernel_allows_waiting(), ENOTSUP)?;
    observe_wait(cond.addr(), mutex, || {
        owned.lend(|held| Ok(!condvar.wait_deadline(held, deadline).timed_out()))
    })
}

/// Makes a condition variable with no waiters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_pi_cond_init(cond: *mut futexkit_pi_cond_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Resets, move || unsafe {
        store(cond, PiCondvar::new())
    })
}

/// As futexkit_cond_destroy.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_pi_cond_destroy(cond: *mut futexkit_pi_cond_t) -> c_int {
    observe(cond, Effect::Resets, move || {
        // SAFETY: the crate's contract.
        let cond = unsafe { get(cond) }?;
        require(cond.retire(), EBUSY)
    })
}

/// Unlocks the mutex, waits for a signal and locks it again. Changes nothing and gives EINVAL if
/// the mutex does not inherit priority, EPERM if the caller does not hold it, or ENOTSUP if the
/// kernel refuses such waits. The process aborts if locking it again would deadlock, or if the
/// kernel allows the wait but refuses another priority-inheritance call.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_pi_cond_wait"))]
pub unsafe extern "C" fn futexkit_pi_cond_wait(
    cond: *mut futexkit_pi_cond_t,
    mutex: *mut futexkit_mutex_t,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Uses, move || unsafe {
        wait(cond, mutex, None)
    })
}

/// Waits until `deadline` at the latest. After ETIMEDOUT the caller holds the mutex too.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_pi_cond_clockwait"))]
pub unsafe extern "C" fn futexkit_pi_cond_clockwait(
    cond: *mut futexkit_pi_cond_t,
    mutex: *mut futexkit_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(cond, Effect::Uses, move || unsafe {
        wait(cond, mutex, Some(deadline_on(clock, deadline)?))
    })
}

/// Wakes the most urgent waiting thread, if any.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_pi_cond_signal(cond: *mut futexkit_pi_cond_t) -> c_int {
    observe(cond, Effect::Notifies, move || {
        // SAFETY: the crate's contract.
        unsafe { get(cond) }.map(|cond| _ = cond.notify_one())
    })
}

/// Wakes every waiting thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_pi_cond_broadcast(cond: *mut futexkit_pi_cond_t) -> c_int {
    observe(cond, Effect::Notifies, move || {
        // SAFETY: the crate's contract.
        unsafe { get(cond) }.map(|cond| _ = cond.notify_all())
    })
}
