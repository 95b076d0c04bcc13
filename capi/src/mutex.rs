//! The mutexes behind one C type, whose first word names the kind.

use std::mem::ManuallyDrop;

use futexkit::futex::Deadline;
use futexkit::internal::Lock;
use futexkit::lock_api::{GuardNoSend, Mutex};
use futexkit::{Condvar, raw};
use libc::{EBUSY, EINVAL, EPERM, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::detectors::{Effect, observe};
use crate::kinds::{
    Calls, FUTEXKIT_MUTEX_BIT31, FUTEXKIT_MUTEX_ERRORCHECK, FUTEXKIT_MUTEX_PI,
    FUTEXKIT_MUTEX_QUEUE, FUTEXKIT_MUTEX_RECURSIVE, FUTEXKIT_MUTEX_TWO_PHASE,
};
use crate::owned::Owned;

/// A mutex of any kind. Zeroed, it is an unlocked two-phase mutex, not recursive.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_mutex_t {
    opaque: [u64; 4],
}

/// A mutex that does not know its owner.
#[repr(C)]
pub(crate) struct Plain<R> {
    kind: u64,
    mutex: Mutex<R, ()>,
}

impl<R: Lock> Calls for Plain<R> {
    fn is_held(&self) -> bool {
        self.mutex.is_locked()
    }

    #[inline]
    fn take(&self, deadline: Option<Deadline>) -> Outcome {
        // SAFETY: it is only locked.
        let lock = unsafe { self.mutex.raw() };
        match deadline {
            Some(deadline) => {
                let taken = lock.try_lock().is_some() || lock.lock_contended(Some(deadline));
                return require(taken, ETIMEDOUT);
            }
            None => lock.lock(),
        };
        Ok(())
    }

    #[inline]
    fn try_take(&self) -> Outcome {
        // SAFETY: it is only locked.
        require(unsafe { self.mutex.raw() }.try_lock().is_some(), EBUSY)
    }

    #[inline]
    unsafe fn give_up(this: *const Self) -> Outcome {
        // SAFETY: the caller holds the mutex.
        unsafe { (*this).mutex.force_unlock(GuardNoSend::new()) };
        Ok(())
    }

    unsafe fn wait(&self, cond: &Condvar, deadline: Option<Deadline>) -> Outcome {
        require(self.is_held(), EPERM)?;
        // SAFETY: the caller holds the mutex, and keeps it: the guard is never dropped.
        let held = unsafe { self.mutex.make_guard_unchecked(GuardNoSend::new()) };
        require(
            !cond
                .wait_deadline(&mut ManuallyDrop::new(held), deadline)
                .timed_out(),
            ETIMEDOUT,
        )
    }
}

#[derive(PartialEq)]
pub(crate) enum Layout {
    TwoPhase,
    Bit31,
    Queue,
    Owned,
    Pi,
}

#[inline]
pub(crate) fn layout(kind: u64) -> Outcome<Layout> {
    const PI_RECURSIVE: c_int = FUTEXKIT_MUTEX_PI | FUTEXKIT_MUTEX_RECURSIVE;
    const PI_ERRORCHECK: c_int = FUTEXKIT_MUTEX_PI | FUTEXKIT_MUTEX_ERRORCHECK;
    if kind == FUTEXKIT_MUTEX_TWO_PHASE as u64 {
        return Ok(Layout::TwoPhase);
    }
    // Keeps the default kind ahead of a table of jumps.
    std::hint::cold_path();
    match c_int::try_from(kind) {
        Ok(FUTEXKIT_MUTEX_BIT31) => Ok(Layout::Bit31),
        Ok(FUTEXKIT_MUTEX_QUEUE) => Ok(Layout::Queue),
        Ok(FUTEXKIT_MUTEX_RECURSIVE | FUTEXKIT_MUTEX_ERRORCHECK) => Ok(Layout::Owned),
        Ok(FUTEXKIT_MUTEX_PI | PI_RECURSIVE | PI_ERRORCHECK) => Ok(Layout::Pi),
        _ => Err(EINVAL),
    }
}

/// EINVAL unless the mutex inherits priority. Unsafe, under the crate's contract.
pub(crate) unsafe fn get_pi<'a>(mutex: *const futexkit_mutex_t) -> Outcome<&'a Owned<raw::Pi>> {
    // SAFETY: the crate's contract, and the kind names the layout.
    unsafe {
        require(layout(*view(mutex)?)? == Layout::Pi, EINVAL)?;
        view(mutex)
    }
}

/// Evaluates `$body` with the mutex at `$object`, whichever kind it is. Unsafe, under the
/// crate's contract; zeroes after the kind are an unlocked mutex of each layout.
macro_rules! with_mutex {
    ($object:expr, |$mutex:ident| $body:expr) => {{
        use futexkit::raw;
        use $crate::arguments::view;
        use $crate::mutex::{Layout, Plain, layout};
        use $crate::owned::Owned;
        match layout(*view($object)?)? {
            Layout::TwoPhase => {
                let $mutex: &Plain<raw::TwoPhase> = view($object)?;
                $body
            }
            Layout::Bit31 => {
                let $mutex: &Plain<raw::Bit31> = view($object)?;
                $body
            }
            Layout::Queue => {
                let $mutex: &Plain<raw::Queue> = view($object)?;
                $body
            }
            Layout::Owned => {
                let $mutex: &Owned<raw::TwoPhase> = view($object)?;
                $body
            }
            Layout::Pi => {
                let $mutex: &Owned<raw::Pi> = view($object)?;
                $body
            }
        }
    }};
}
pub(crate) use with_mutex;

/// Makes an unlocked mutex. EINVAL if there is no such `kind`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_init(mutex: *mut futexkit_mutex_t, kind: c_int) -> c_int {
    // SAFETY: the crate's contract.
    observe(mutex, Effect::Resets, move || unsafe {
        layout(kind as u64)?;
        store(mutex, kind as u64)
    })
}

/// EBUSY, and no change, if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_destroy(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(mutex, Effect::Resets, move || unsafe {
        with_mutex!(mutex, |mutex| require(!mutex.is_held(), EBUSY))
    })
}

/// Blocks until the caller holds the mutex. The owner of an error-checking one gets EDEADLK,
/// and of a recursive one EAGAIN beyond 2^32 levels. FUTEXKIT_MUTEX_PI also gives EDEADLK for a
/// cycle of such mutexes, and ENOTSUP if the kernel refuses to wait. A mutex whose owner has
/// exited stays locked.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_mutex_lock"))]
pub unsafe extern "C" fn futexkit_mutex_lock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(
        mutex,
        Effect::Acquires,
        #[inline(always)]
        move || unsafe { with_mutex!(mutex, |mutex| mutex.take(None)) },
    )
}

/// Locks without blocking, or gives EBUSY.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_mutex_trylock"))]
pub unsafe extern "C" fn futexkit_mutex_trylock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(
        mutex,
        Effect::Acquires,
        #[inline(always)]
        move || unsafe { with_mutex!(mutex, |mutex| mutex.try_take()) },
    )
}

/// Locks by `deadline`, or gives ETIMEDOUT or an error of futexkit_mutex_lock.
#[unsafe(no_mangle)]
#[cfg_attr(feature = "observe", unsafe(export_name = "fk_mutex_clocklock"))]
pub unsafe extern "C" fn futexkit_mutex_clocklock(
    mutex: *mut futexkit_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's contract.
    observe(mutex, Effect::Acquires, move || unsafe {
        let deadline = deadline_on(clock, deadline)?;
        with_mutex!(mutex, |mutex| mutex.take(Some(deadline)))
    })
}

/// Unlocks a mutex that the caller holds. Its next holder may free it at once. A recursive,
/// error-checking or priority-inheriting one gives EPERM to any other caller. The process aborts
/// if a FUTEXKIT_MUTEX_PI mutex needs FUTEX_UNLOCK_PI and the kernel refuses it: nothing else
/// could wake its waiters.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_unlock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    observe(
        mutex,
        Effect::Releases,
        #[inline(always)]
        move || unsafe { with_mutex!(mutex, |mutex| Calls::give_up(mutex)) },
    )
}
