//! A spin lock that a thread can share with its signal handlers.
//!
//! A handler that wants a lock held by the thread that it interrupted waits for
//! ever. A kernel has the same trouble with interrupts, and turns them off while it
//! holds a spin lock. This lock blocks signals: before it takes the flag, and until
//! after it has let go.
//!
//! A thread may hold several and drop them in any order, so the mask to go back to
//! belongs to the thread, with a count, as in xv6's `push_off` and `pop_off`. Both
//! are touched only while signals are blocked. A handler therefore finds the count
//! at zero, and saves and restores its own mask.

use std::cell::Cell;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

use futexkit_sys::os::SignalMask;
use lock_api::{GuardNoSend, RawMutex};

use super::raw::TestAndSet;
use crate::mutex::common_traits;

// Constant and without destructors, so they need no set-up, which a handler could
// not do, and they last through a thread's exit.
thread_local! {
    static DEPTH: Cell<u64> = const { Cell::new(0) };
    static SAVED: Cell<Option<SignalMask>> = const { Cell::new(None) };
}

fn push_off() {
    // At any depth: the thread may have forgotten a guard and unblocked signals since.
    let before = SignalMask::block_all();
    // SeqCst: pairs with the fence in a handler's `pop_off`, which may just have run.
    compiler_fence(SeqCst);
    if DEPTH.get() == 0 {
        SAVED.set(Some(before));
    }
    DEPTH.set(DEPTH.get() + 1);
}

fn pop_off() {
    DEPTH.set(DEPTH.get() - 1);
    if DEPTH.get() == 0
        && let Some(before) = SAVED.take()
    {
        // SeqCst: pairs with the fence in a handler's `push_off`, which may run next.
        compiler_fence(SeqCst);
        before.restore();
    }
}

/// The raw lock of [`SignalSafeMutex`](super::SignalSafeMutex): test-and-set with signals blocked.
///
/// ```
/// use futexkit::{lock_api::Mutex, spin::raw::SignalSafe};
///
/// let mutex = Mutex::<SignalSafe, _>::new(0);
/// let _held = mutex.lock();
/// assert!(mutex.try_lock().is_none());
/// ```
pub struct SignalSafe {
    flag: TestAndSet,
}

// SAFETY: the flag excludes. The guard is not `Send`, so each `pop_off` runs on the
// thread of its `push_off`.
unsafe impl RawMutex for SignalSafe {
    const INIT: Self = Self {
        flag: TestAndSet::INIT,
    };
    type Guard = GuardNoSend;

    #[inline]
    fn lock(&self) -> GuardNoSend {
        push_off();
        self.flag.lock()
    }

    #[inline]
    fn try_lock(&self) -> Option<GuardNoSend> {
        push_off();
        let guard = self.flag.try_lock();
        if guard.is_none() {
            pop_off();
        }
        guard
    }

    #[inline]
    unsafe fn unlock(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds this lock, and so the flag.
        unsafe { self.flag.unlock(guard) };
        pop_off();
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.flag.is_locked()
    }
}

common_traits!("SignalSafe", SignalSafe);
