//! The three mutexes behind one C type, whose first word names the algorithm.

use futexkit::bridge::Lock;
use futexkit::lock_api::{GuardNoSend, Mutex, RawMutex};
use futexkit::raw;
use libc::{EBUSY, EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, status, store, view};

/// The default kind of mutex: spins for a while, then sleeps.
pub const FUTEXKIT_MUTEX_TWO_PHASE: c_int = 0;
/// The kind of mutex whose word has the lock in bit 31 and counts waiters below it.
pub const FUTEXKIT_MUTEX_BIT31: c_int = 1;
/// The kind of mutex that keeps its waiters in a queue.
pub const FUTEXKIT_MUTEX_QUEUE: c_int = 2;

/// A mutex, not recursive. Zeroed, it is an unlocked two-phase mutex.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_mutex_t {
    opaque: [u64; 4],
}

#[repr(C)]
struct Stored<R> {
    kind: u64,
    mutex: Mutex<R, ()>,
}

/// # Safety
///
/// The crate's contract, and the object's kind is `R`.
#[inline]
pub(crate) unsafe fn get<'a, R: 'a>(mutex: *const futexkit_mutex_t) -> Outcome<&'a Mutex<R, ()>> {
    // SAFETY: the caller's promise; zeroes are an unlocked mutex of each kind.
    unsafe { view::<_, Stored<R>>(mutex) }.map(|stored| &stored.mutex)
}

/// Evaluates `$body` with the mutex at `$object`, whichever kind it is. Unsafe, under the
/// crate's contract.
macro_rules! with_mutex {
    ($object:expr, |$mutex:ident| $body:expr) => {{
        use $crate::mutex::*;
        match libc::c_int::try_from(*$crate::arguments::view::<_, u64>($object)?) {
            Ok(FUTEXKIT_MUTEX_TWO_PHASE) => {
                let $mutex = get::<futexkit::raw::TwoPhase>($object)?;
                $body
            }
            Ok(FUTEXKIT_MUTEX_BIT31) => {
                let $mutex = get::<futexkit::raw::Bit31>($object)?;
                $body
            }
            Ok(FUTEXKIT_MUTEX_QUEUE) => {
                let $mutex = get::<futexkit::raw::Queue>($object)?;
                $body
            }
            _ => Err(libc::EINVAL),
        }
    }};
}
pub(crate) use with_mutex;

fn unlocked<R: RawMutex>(kind: c_int) -> Stored<R> {
    Stored {
        kind: kind as u64,
        mutex: Mutex::new(()),
    }
}

/// Makes an unlocked mutex. EINVAL if `kind` is none of the three.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_init(mutex: *mut futexkit_mutex_t, kind: c_int) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe {
        match kind {
            FUTEXKIT_MUTEX_TWO_PHASE => store(mutex, unlocked::<raw::TwoPhase>(kind)),
            FUTEXKIT_MUTEX_BIT31 => store(mutex, unlocked::<raw::Bit31>(kind)),
            FUTEXKIT_MUTEX_QUEUE => store(mutex, unlocked::<raw::Queue>(kind)),
            _ => Err(EINVAL),
        }
    })
}

/// EBUSY, and no change, if the mutex is held.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_destroy(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe { with_mutex!(mutex, |mutex| require(!mutex.is_locked(), EBUSY)) })
}

/// Blocks until the caller holds the mutex.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_lock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe {
        with_mutex!(mutex, |mutex| {
            mutex.raw().lock();
            Ok(())
        })
    })
}

/// Locks without blocking, or gives EBUSY.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_trylock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe {
        with_mutex!(mutex, |mutex| require(
            mutex.raw().try_lock().is_some(),
            EBUSY
        ))
    })
}

/// Locks by `deadline`, or gives ETIMEDOUT.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_clocklock(
    mutex: *mut futexkit_mutex_t,
    clock: clockid_t,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe {
        let deadline = deadline_on(clock, deadline)?;
        with_mutex!(mutex, |mutex| require(
            mutex.raw().lock_until(deadline),
            ETIMEDOUT
        ))
    })
}

/// Unlocks a mutex that the caller holds. Its next holder may free it at once.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_mutex_unlock(mutex: *mut futexkit_mutex_t) -> c_int {
    // SAFETY: the crate's contract.
    status(|| unsafe {
        with_mutex!(mutex, |mutex| {
            mutex.force_unlock(GuardNoSend::new());
            Ok(())
        })
    })
}
