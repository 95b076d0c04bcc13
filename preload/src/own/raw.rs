//! The lock at the start of a mutex: whichever algorithm the mode names.

use std::cell::UnsafeCell;
use std::ptr;

use futexkit::futex::Deadline;
use futexkit::internal::Lock;
use futexkit::lock_api::{GuardNoSend, RawMutex};
use futexkit::raw::{Bit31, Queue};

use crate::mode;

/// Both algorithms are new when all zero.
#[repr(C, align(8))]
pub(super) struct Raw(UnsafeCell<[u8; 16]>);

/// Evaluates `$body` with `$lock` as the lock at `$raw`.
macro_rules! with_lock {
    ($raw:expr, |$lock:ident| $body:expr) => {
        if mode::algorithm() == mode::BIT31 {
            let $lock = $raw.view::<Bit31>();
            $body
        } else {
            let $lock = $raw.view::<Queue>();
            $body
        }
    };
}

impl Raw {
    #[inline]
    pub(super) fn try_lock(&self) -> bool {
        with_lock!(self, |lock| lock.try_lock().is_some())
    }

    /// Returns whether it acquired the lock before the deadline.
    pub(super) fn wait(&self, deadline: Option<Deadline>) -> bool {
        with_lock!(self, |lock| lock.lock_contended(deadline))
    }

    /// # Safety
    ///
    /// The lock is held. It is not a reference because its next owner may free it.
    #[inline]
    pub(super) unsafe fn unlock(this: *const Self) {
        // SAFETY: the caller's promise, and a held lock is alive.
        unsafe { with_lock!((*this), |lock| lock.unlock(GuardNoSend::new())) }
    }

    #[inline]
    pub(super) fn is_locked(&self) -> bool {
        with_lock!(self, |lock| lock.is_locked())
    }

    /// Makes a lock that is being destroyed new, unless it is held.
    pub(super) fn clear(&self) -> bool {
        let is_free = !self.is_locked();
        if is_free {
            // SAFETY: nobody else uses a free mutex while it is destroyed.
            unsafe { self.0.get().write([0; _]) };
        }
        is_free
    }

    #[inline]
    fn view<T>(&self) -> &T {
        const { assert!(size_of::<T>() <= size_of::<Self>() && align_of::<T>() <= align_of::<Self>()) };
        // SAFETY: `T` fits, and is the process's one algorithm.
        unsafe { &*ptr::from_ref(self).cast() }
    }
}
