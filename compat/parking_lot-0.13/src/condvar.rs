//! The condition variable, which in this version is `lock_api`'s.

use std::time::{Duration, Instant};

use futexkit::observe::hooks;

use crate::shared::condvar::Waiters;
use crate::shared::mutex::RawMutex;
use crate::shared::request::Wait;
use crate::shared::{Guard, inlined};

/// The algorithm of [`futexkit::Condvar`]. It never wakes spuriously, and its counts are exact.
///
/// A wait panics if other threads are waiting under a different mutex.
pub type Condvar = lock_api::Condvar<RawCondvar>;

/// What is inside a [`Condvar`].
pub struct RawCondvar(Waiters);

impl RawCondvar {
    /// `lock_api`'s `Condvar` does not pass its caller on. So `observe` is given an address of code, from
    /// which debug information finds the program's line through the inlined frames.
    ///
    /// # Safety
    ///
    /// As for [`Waiters::wait`].
    #[inline(always)]
    #[track_caller]
    unsafe fn wait_here(&self, mutex: &RawMutex, wait: Wait) -> bool {
        let is_observed = size_of::<hooks::Caller>() > 0;
        let _caller = if is_observed { here() } else { None }.map(hooks::caller_at);
        // SAFETY: the caller's promise.
        unsafe { self.0.wait(mutex, wait) }
    }
}

/// Like a return address, it is just past an instruction of the caller.
#[inline(always)]
fn here() -> Option<usize> {
    let address: usize;
    // SAFETY: it only writes the register.
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("lea {}, [rip]", out(reg) address, options(nomem, nostack));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("adr {}, . + 4", out(reg) address, options(nomem, nostack));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let address = 0;
    Some(address).filter(|&it| it != 0)
}

// SAFETY: futexkit's waiter joins the queue before it unlocks, and always locks again. The panic
// for a second mutex comes before the unlock. A `Guard` has no state to restore.
unsafe impl lock_api::RawCondvar for RawCondvar {
    const INIT: Self = Self(Waiters::new());
    type RawMutex = RawMutex;

    inlined! {
        fn notify_one(&self) -> bool { self.0.queue.notify_one() }
        fn notify_all(&self) -> usize { self.0.queue.notify_all() }
        unsafe fn wait(&self, mutex: &RawMutex, _: &mut Guard) {
            // SAFETY: the caller's promise.
            unsafe { self.wait_here(mutex, Wait::Forever) };
        }
    }
}

// SAFETY: as above.
unsafe impl lock_api::RawCondvarTimed for RawCondvar {
    inlined! {
        fn checked_duration_to_instant(time: &Duration) -> Option<Instant> {
            Instant::now().checked_add(*time)
        }
        unsafe fn wait_until(&self, mutex: &RawMutex, _: &mut Guard, end: &Instant) -> bool {
            // SAFETY: the caller's promise.
            unsafe { self.wait_here(mutex, Wait::Until(*end)) }
        }
        unsafe fn wait_for(&self, mutex: &RawMutex, _: &mut Guard, time: &Duration) -> bool {
            // SAFETY: the caller's promise.
            unsafe { self.wait_here(mutex, Wait::For(*time)) }
        }
    }
}
