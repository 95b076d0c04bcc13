//! Test-and-test-and-set: wait by reading, and write only when the lock looks free.
//!
//! Readers share the cache line, so waiting disturbs nobody. An unlock still sets
//! them all off at once, so each waits twice as long after every look that fails.
//! That favours newcomers: the lock is faster than test-and-set, and less fair.

use lock_api::{GuardNoSend, RawMutex};

use super::raw::TestAndSet;
use crate::mutex::common_traits;

/// The most pauses between two looks. Trades traffic on the cache line against time
/// that the lock lies free.
const MAX_PAUSES: u32 = if cfg!(futexkit_loom) { 1 } else { 64 };

/// The raw lock of [`TtasMutex`](super::TtasMutex): a read before the swap, and backoff.
///
/// ```
/// use futexkit::{lock_api::Mutex, spin::raw::TestAndTestAndSet};
///
/// let mutex = Mutex::<TestAndTestAndSet, _>::new(0);
/// let _held = mutex.lock();
/// assert!(mutex.try_lock().is_none());
/// ```
pub struct TestAndTestAndSet {
    flag: TestAndSet,
}

// SAFETY: the flag excludes, and this lock is held exactly when the flag is.
unsafe impl RawMutex for TestAndTestAndSet {
    const INIT: Self = Self {
        flag: TestAndSet::INIT,
    };
    type Guard = GuardNoSend;

    #[inline]
    fn lock(&self) -> GuardNoSend {
        let mut pauses = 1;
        loop {
            if let Some(guard) = self.try_lock() {
                return guard;
            }
            super::pause(pauses);
            pauses = MAX_PAUSES.min(2 * pauses);
        }
    }

    #[inline]
    fn try_lock(&self) -> Option<GuardNoSend> {
        if self.flag.is_locked() {
            return None;
        }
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

common_traits!("TestAndTestAndSet", TestAndTestAndSet);
