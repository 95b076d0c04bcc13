//! The reader-writer lock.

use futexkit::internal::Refusal;
use futexkit::lock_api::{GuardNoSend, RawRwLock};
use futexkit::raw::RwLock;
use libc::{EAGAIN, EBUSY, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::detectors::{Effect, observe};

/// A reader-writer lock, not recursive even for readers. Zeroed, it is unlocked.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_rwlock_t {
    opaque: [u64; 4],
}

#[inline]
unsafe fn get<'a>(rwlock: *const futexkit_rwlock_t) -> Outcome<&'a RwLock> {
    // SAFETY: the crate's contract; zeroes are a new `RwLock`.
    unsafe { view(rwlock) }
}

fn errno(refusal: Refusal) -> c_int {
    match refusal {
        Refusal::TimedOut => ETIMEDOUT,
        Refusal::TooManyReaders => EAGAIN,
    }
}

/// Makes an unlocked reader-writer lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_rwlock_init(rwlock: *mut futexkit_rwlock_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(rwlock, Effect::Resets, move || unsafe {
        store(rwlock, RwLock::INIT)
    })
}

/// EBUSY, and no change, if the lock is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_rwlock_destroy(rwlock: *mut futexkit_rwlock_t) -> c_int {
    observe(rwlock, Effect::Resets, move || {
        // SAFETY: the crate's contract.
        let rwlock = unsafe { get(rwlock) }?;
        require(!rwlock.is_locked(), EBUSY)
    })
}

/// Locks for reading. EAGAIN if the count of readers is full.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_rdlock"))]
pub unsafe extern "C" fn futexkit_rwlock_rdlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    observe(rwlock, Effect::AcquiresShared, move || {
        // SAFETY: the crate's contract.
        let rwlock = unsafe { get(rwlock) }?;
        rwlock.read(None).map_err(errno)
    })
}

/// Locks for reading without blocking, or gives EBUSY.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_tryrdlock"))]
pub unsafe extern "C" fn futexkit_rwlock_tryrdlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    observe(rwlock, Effect::AcquiresShared, move || {
        // SAFETY: the crate's contract.
        let rwlock = unsafe { get(rwlock) }?;
        require(rwlock.try_lock_shared().is_some(), EBUSY)
    })
}

/// Locks for reading by `deadline`, or gives ETIMEDOUT. EAGAIN if the count is full.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_clockrdlock"))]
pub unsafe extern "C" fn futexkit_rwlock_clockrdlock(
    rwlock: *mut futexkit_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    observe(rwlock, Effect::AcquiresShared, move || {
        // SAFETY: the crate's contract.
        let (rwlock, deadline) = unsafe { (get(rwlock)?, deadline_on(clock, deadline)?) };
        rwlock.read(Some(deadline)).map_err(errno)
    })
}

/// Gives up the caller's read lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_rwlock_rdunlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(rwlock, Effect::ReleasesShared, move || unsafe {
        get(rwlock).map(|rwlock| rwlock.unlock_shared(GuardNoSend::new()))
    })
}

/// Locks for writing.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_wrlock"))]
pub unsafe extern "C" fn futexkit_rwlock_wrlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    observe(rwlock, Effect::Acquires, move || {
        // SAFETY: the crate's contract.
        let rwlock = unsafe { get(rwlock) }?;
        rwlock.lock_exclusive();
        Ok(())
    })
}

/// Locks for writing without blocking, or gives EBUSY.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_trywrlock"))]
pub unsafe extern "C" fn futexkit_rwlock_trywrlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    observe(rwlock, Effect::Acquires, move || {
        // SAFETY: the crate's contract.
        let rwlock = unsafe { get(rwlock) }?;
        require(rwlock.try_lock_exclusive().is_some(), EBUSY)
    })
}

/// Locks for writing by `deadline`, or gives ETIMEDOUT.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_rwlock_clockwrlock"))]
pub unsafe extern "C" fn futexkit_rwlock_clockwrlock(
    rwlock: *mut futexkit_rwlock_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    observe(rwlock, Effect::Acquires, move || {
        // SAFETY: the crate's contract.
        let (rwlock, deadline) = unsafe { (get(rwlock)?, deadline_on(clock, deadline)?) };
        require(rwlock.write_deadline(deadline), ETIMEDOUT)
    })
}

/// Gives up the caller's write lock.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_rwlock_wrunlock(rwlock: *mut futexkit_rwlock_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(rwlock, Effect::Releases, move || unsafe {
        get(rwlock).map(|rwlock| rwlock.unlock_exclusive(GuardNoSend::new()))
    })
}
