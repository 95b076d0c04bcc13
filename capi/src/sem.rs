//! The counting semaphore.

use futexkit::Semaphore;
use libc::{EAGAIN, EINVAL, EOVERFLOW, ETIMEDOUT, c_int, c_uint, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::detectors::{Effect, observe};

/// The most permits that a semaphore holds.
pub const FUTEXKIT_SEM_VALUE_MAX: c_uint = 0x3fff_ffff;
const _: () = assert!(FUTEXKIT_SEM_VALUE_MAX as usize == Semaphore::MAX_PERMITS);

/// A counting semaphore. Zeroed, it has no permits.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_sem_t {
    opaque: [u64; 6],
}

#[inline]
unsafe fn get<'a>(sem: *const futexkit_sem_t) -> Outcome<&'a Semaphore> {
    // SAFETY: the crate's contract; zeroes are a new `Semaphore`.
    unsafe { view(sem) }
}

/// Makes a semaphore with `value` permits. EINVAL above FUTEXKIT_SEM_VALUE_MAX.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_sem_init(sem: *mut futexkit_sem_t, value: c_uint) -> c_int {
    observe(sem, Effect::Resets, move || {
        require(value <= FUTEXKIT_SEM_VALUE_MAX, EINVAL)?;
        // SAFETY: the crate's contract.
        unsafe { store(sem, Semaphore::new(value as usize)) }
    })
}

/// Ends the use of a semaphore, on which no thread may be waiting.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_sem_destroy(sem: *mut futexkit_sem_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(sem, Effect::Resets, move || unsafe { get(sem).map(|_| ()) })
}

/// Blocks until it has taken a permit.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_sem_wait"))]
pub unsafe extern "C" fn futexkit_sem_wait(sem: *mut futexkit_sem_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(sem, Effect::Acquires, move || unsafe {
        get(sem).map(Semaphore::acquire)
    })
}

/// Takes a permit without blocking, or gives EAGAIN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_sem_trywait(sem: *mut futexkit_sem_t) -> c_int {
    observe(sem, Effect::Acquires, move || {
        // SAFETY: the crate's contract.
        let sem = unsafe { get(sem) }?;
        require(sem.try_acquire(), EAGAIN)
    })
}

/// Takes a permit by `deadline`, or gives ETIMEDOUT.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_sem_clockwait"))]
pub unsafe extern "C" fn futexkit_sem_clockwait(
    sem: *mut futexkit_sem_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    observe(sem, Effect::Acquires, move || {
        // SAFETY: the crate's contract.
        let (sem, deadline) = unsafe { (get(sem)?, deadline_on(clock, deadline)?) };
        require(sem.acquire_deadline(1, Some(deadline)), ETIMEDOUT)
    })
}

/// Adds a permit, or gives EOVERFLOW. Not for signal handlers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_sem_post(sem: *mut futexkit_sem_t) -> c_int {
    observe(sem, Effect::Releases, move || {
        // SAFETY: the crate's contract.
        let sem = unsafe { get(sem) }?;
        require(sem.checked_release(1), EOVERFLOW)
    })
}

/// Stores the number of free permits in `value`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_sem_getvalue(
    sem: *mut futexkit_sem_t,
    value: *mut c_uint,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(sem, Effect::Acquires, move || unsafe {
        store(value, get(sem)?.available_permits() as c_uint)
    })
}
