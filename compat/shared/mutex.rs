//! The mutexes, apart from either `lock_api`'s traits.

use std::panic::RefUnwindSafe;

use futexkit::internal::Lock;
use futexkit::lock_api::{self as api, GuardNoSend, RawMutexFair};
use futexkit::raw::{Queue, RwLock, TwoPhase};

use super::request::{Claim, Mode, Request, Wait};
use super::watch;

/// The raw lock of [`Mutex`](crate::Mutex): futexkit's two-phase lock.
// futexkit's condvar waits on a guard, and a guard needs a whole `Mutex`.
pub struct RawMutex(pub(crate) api::Mutex<Watched<TwoPhase>, ()>);

/// The raw lock of [`FairMutex`](crate::FairMutex): futexkit's queue lock.
pub struct RawFairMutex(Watched<Queue>);

impl RefUnwindSafe for RawMutex {}
impl RefUnwindSafe for RawFairMutex {}

impl RawMutex {
    pub(crate) const fn new() -> Self {
        Self(api::Mutex::new(()))
    }

    #[inline]
    pub(crate) fn inner(&self) -> &Watched<TwoPhase> {
        // SAFETY: the only guards of this mutex are those of condition waits, and no other
        // thread may unlock it while one of those holds it.
        unsafe { self.0.raw() }
    }
}

impl RawFairMutex {
    pub(crate) const fn new() -> Self {
        Self(api::RawMutex::INIT)
    }

    #[inline]
    pub(crate) fn inner(&self) -> &Watched<Queue> {
        &self.0
    }
}

/// A futexkit mutex that the deadlock detector sees.
pub(crate) struct Watched<R>(R);

impl<R: Lock> Request for &Watched<R> {
    #[inline(always)]
    #[track_caller]
    fn attempt(self, wait: Wait) -> bool {
        match wait {
            Wait::Forever => {
                self.0.lock();
                true
            }
            Wait::No => self.0.try_lock().is_some(),
            _ => self.0.try_lock().is_some() || self.0.lock_contended(wait.deadline()),
        }
    }

    fn claim(self) -> Claim {
        (std::ptr::from_ref(self).addr(), Mode::Write)
    }

    fn rwlock(&self) -> Option<&RwLock> {
        None
    }
}

impl<R: Lock + RawMutexFair> Watched<R> {
    #[inline(always)]
    #[track_caller]
    pub fn acquire(&self, wait: Wait) -> bool {
        watch::acquire(self, wait)
    }

    /// # Safety
    ///
    /// The caller holds the lock.
    #[inline(always)]
    pub unsafe fn release(&self, fair: bool) {
        watch::release(self, Mode::Write);
        // SAFETY: the caller's promise.
        unsafe {
            if fair {
                self.0.unlock_fair(GuardNoSend::new());
            } else {
                self.0.unlock(GuardNoSend::new());
            }
        }
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.is_locked()
    }
}

// SAFETY: each call is the same call of `R`.
unsafe impl<R: Lock + RawMutexFair> api::RawMutex for Watched<R> {
    const INIT: Self = Self(R::INIT);
    type Guard = ();

    super::inlined! {
        fn lock(&self) { self.acquire(Wait::Forever); }
        fn try_lock(&self) -> Option<()> { self.acquire(Wait::No).then_some(()) }
        fn is_locked(&self) -> bool { self.is_held() }
        unsafe fn unlock(&self, (): ()) {
            // SAFETY: the caller holds the lock.
            unsafe { self.release(false) }
        }
    }
}
