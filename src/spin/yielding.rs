//! Test-and-set with yield: a loser offers its CPU to another thread.
//!
//! A preempted holder now runs again after one context switch a waiter, in place of
//! one time slice a waiter. Waiters still never sleep, and any of them may starve.
//! Only a real-time waiter naps instead: its yield would not reach an ordinary holder.

use futexkit_sys::os;
use lock_api::{GuardNoSend, RawMutex};

use super::raw::TestAndSet;
use crate::mutex::common_traits;
use crate::wait;

/// The raw lock of [`YieldMutex`](super::YieldMutex): `sched_yield` between tries.
///
/// ```
/// use futexkit::{lock_api::Mutex, spin::raw::Yielding};
///
/// let mutex = Mutex::<Yielding, _>::new(0);
/// let _held = mutex.lock();
/// assert!(mutex.try_lock().is_none());
/// ```
pub struct Yielding {
    flag: TestAndSet,
}

// SAFETY: the flag excludes, and this lock is held exactly when the flag is.
unsafe impl RawMutex for Yielding {
    const INIT: Self = Self {
        flag: TestAndSet::INIT,
    };
    type Guard = GuardNoSend;

    #[inline]
    fn lock(&self) -> GuardNoSend {
        loop {
            if let Some(guard) = self.flag.try_lock() {
                return guard;
            }
            if wait::cpus::may_yield() {
                os::yield_now();
            } else {
                wait::nap();
            }
        }
    }

    #[inline]
    fn try_lock(&self) -> Option<GuardNoSend> {
        self.flag.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds this lock, and so the flag.
        unsafe { self.flag.unlock(guard) };
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.flag.is_locked()
    }
}

common_traits!("Yielding", Yielding);
