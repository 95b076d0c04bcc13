//! The lock at the start of a mutex: whichever algorithm the mode names.
//!
//! While the process has one thread, a lock moves between "new" and "new, then locked" by
//! plain stores, as glibc's does. Both are ordinary states of the algorithm, so a second
//! thread may start at any point. Any other state takes the algorithm's own path.

use std::cell::UnsafeCell;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32, compiler_fence};

use futexkit::bridge::Lock;
use futexkit::futex::Deadline;
use futexkit::lock_api::{GuardNoSend, RawMutex};
use futexkit::raw::{Bit31, Queue, TwoPhase};

use crate::mode;

unsafe extern "C" {
    safe static __libc_single_threaded: AtomicU8;
}

/// Every algorithm starts with its 32-bit word, and is new when all zero.
#[repr(C, align(8))]
pub(crate) struct Raw(UnsafeCell<[u8; 16]>);

/// Evaluates `$body` with `$lock` as the lock of `$algorithm` at `$raw`.
macro_rules! with_lock {
    ($raw:expr, $algorithm:expr, |$lock:ident| $body:expr) => {
        match $algorithm {
            mode::TWO_PHASE => {
                let $lock = $raw.view::<TwoPhase>();
                $body
            }
            mode::BIT31 => {
                let $lock = $raw.view::<Bit31>();
                $body
            }
            _ => {
                let $lock = $raw.view::<Queue>();
                $body
            }
        }
    };
}

/// The word of a new lock that has been locked, or zero until `learn_held` has run. Relaxed:
/// it matters only while there is one thread.
static HELD: AtomicU32 = AtomicU32::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static LEARN_HELD: extern "C" fn() = learn_held;

extern "C" fn learn_held() {
    let sample = Raw(UnsafeCell::new([0; _]));
    sample.try_lock(mode::algorithm());
    HELD.store(sample.word().load(Relaxed), Relaxed);
}

#[inline(always)]
fn is_alone() -> bool {
    __libc_single_threaded.load(Relaxed) != 0
}

// Each `algorithm` is that of the mode, which callers have at hand.
impl Raw {
    #[inline(always)]
    pub(crate) fn try_lock(&self, algorithm: u32) -> bool {
        if is_alone()
            && let held @ 1.. = HELD.load(Relaxed)
            && self.word().load(Relaxed) == 0
        {
            self.word().store(held, Relaxed);
            // Acquire: pairs with `unlock` in a signal handler.
            compiler_fence(Acquire);
            return true;
        }
        with_lock!(self, algorithm, |lock| lock.try_lock().is_some())
    }

    /// Returns whether it acquired the lock before the deadline.
    pub(crate) fn wait(&self, algorithm: u32, deadline: Option<Deadline>) -> bool {
        with_lock!(self, algorithm, |lock| lock.lock_contended(deadline))
    }

    /// # Safety
    ///
    /// The lock is held. It is not a reference because its next owner may free it.
    #[inline(always)]
    pub(crate) unsafe fn unlock(this: *const Self, algorithm: u32) {
        // SAFETY: a held lock is alive.
        let this = unsafe { &*this };
        // The word of a held lock is never zero.
        if is_alone() && this.word().load(Relaxed) == HELD.load(Relaxed) {
            // Release: pairs with `try_lock` in a signal handler.
            return this.word().store(0, Release);
        }
        // SAFETY: the caller's promise.
        with_lock!(this, algorithm, |lock| unsafe {
            lock.unlock(GuardNoSend::new())
        })
    }

    #[inline]
    pub(crate) fn is_locked(&self, algorithm: u32) -> bool {
        with_lock!(self, algorithm, |lock| lock.is_locked())
    }

    #[inline(always)]
    fn word(&self) -> &AtomicU32 {
        self.view()
    }

    #[inline(always)]
    fn view<T>(&self) -> &T {
        const { assert!(size_of::<T>() <= size_of::<Self>() && align_of::<T>() <= align_of::<Self>()) };
        // SAFETY: `T` fits, and is the process's one algorithm or that algorithm's word.
        unsafe { &*ptr::from_ref(self).cast() }
    }
}
