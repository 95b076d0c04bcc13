//! The spin locks. The model has no signals, so `SignalSafe` is checked only as a lock.
//!
//! No scene has two waiters at once: loom would let them yield to each other for ever.

use std::time::{Duration, Instant};

use futexkit::lock_api::{RawMutex, RawMutexTimed};
use futexkit::spin::raw::*;
use futexkit_sys::os::Model;

use crate::mutex::{locks, locks_twice, next_owner_frees, race, tries, unlock};

/// Fits a spin lock to the common scenes, which ask for timed forms. Those here use none.
struct Untimed<R>(R);

// SAFETY: `R` provides the exclusion.
unsafe impl<R: RawMutex> RawMutex for Untimed<R> {
    const INIT: Self = Self(R::INIT);
    type Guard = R::Guard;

    fn lock(&self) -> R::Guard {
        self.0.lock()
    }

    fn try_lock(&self) -> Option<R::Guard> {
        self.0.try_lock()
    }

    unsafe fn unlock(&self, guard: R::Guard) {
        // SAFETY: the caller holds the lock.
        unsafe { self.0.unlock(guard) }
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

// SAFETY: neither form returns.
unsafe impl<R: RawMutex> RawMutexTimed for Untimed<R> {
    type Duration = Duration;
    type Instant = Instant;

    fn try_lock_for(&self, _: Duration) -> Option<R::Guard> {
        unreachable!("spin locks have no timed forms")
    }

    fn try_lock_until(&self, _: Instant) -> Option<R::Guard> {
        unreachable!("spin locks have no timed forms")
    }
}

macro_rules! spin_models {
    ($($name:ident: $raw:ty,)+) => {$(
        mod $name {
            use super::*;

            type Lock = Untimed<$raw>;

            #[test]
            fn two_threads() {
                race::<Lock>(Model::preemptions(3), &[locks_twice, locks]);
            }

            #[test]
            fn lock_among_two_tries() {
                race::<Lock>(Model::preemptions(2), &[locks, tries, tries]);
            }

            #[test]
            fn next_owner_may_free_it() {
                next_owner_frees::<Lock>(Model::preemptions(3), unlock);
            }
        }
    )+};
}

spin_models! {
    test_and_set: TestAndSet,
    test_and_test_and_set: TestAndTestAndSet,
    compare_and_swap: CompareAndSwap,
    ticket: Ticket,
    yielding: Yielding,
    signal_safe: SignalSafe,
}
