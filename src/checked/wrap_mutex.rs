//! `lock_api`'s mutex traits for [`Checked`]. Guards stay on their thread, which keeps the books.

use std::thread::sleep;
use std::time::{Duration, Instant};

use lock_api::{GuardNoSend, RawMutex, RawMutexFair, RawMutexTimed};

use super::watcher::{Access::Exclusive, Checked};

// SAFETY: a guard is returned only if `R` gave it, and every unlock goes to `R` once.
unsafe impl<R: RawMutex<Guard = GuardNoSend>> RawMutex for Checked<R> {
    const INIT: Self = Self::new(R::INIT, None, None);
    type Guard = GuardNoSend;

    #[inline]
    #[track_caller]
    fn lock(&self) -> GuardNoSend {
        self.acquire(Exclusive, R::try_lock, R::lock)
    }

    #[inline]
    #[track_caller]
    fn try_lock(&self) -> Option<GuardNoSend> {
        self.try_acquire(Exclusive, R::try_lock)
    }

    #[inline]
    #[track_caller]
    unsafe fn unlock(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds this lock, and so `R`.
        self.release(Exclusive, |raw| unsafe { raw.unlock(guard) });
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }
}

// SAFETY: as for `RawMutex`.
unsafe impl<R: RawMutexFair<Guard = GuardNoSend>> RawMutexFair for Checked<R> {
    #[inline]
    #[track_caller]
    unsafe fn unlock_fair(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds this lock, and so `R`.
        self.release(Exclusive, |raw| unsafe { raw.unlock_fair(guard) });
    }
}

// SAFETY: as for `RawMutex`.
unsafe impl<R> RawMutexTimed for Checked<R>
where
    R: RawMutexTimed<Guard = GuardNoSend, Duration = Duration, Instant = Instant>,
{
    type Duration = Duration;
    type Instant = Instant;

    #[track_caller]
    fn try_lock_for(&self, timeout: Duration) -> Option<GuardNoSend> {
        self.acquire_timed(Exclusive, R::try_lock, |raw| {
            self.sleep_if_held(timeout)?;
            raw.try_lock_for(timeout)
        })
    }

    #[track_caller]
    fn try_lock_until(&self, timeout: Instant) -> Option<GuardNoSend> {
        self.acquire_timed(Exclusive, R::try_lock, |raw| {
            self.sleep_if_held(timeout.saturating_duration_since(Instant::now()))?;
            raw.try_lock_until(timeout)
        })
    }
}

impl<R> Checked<R> {
    /// The owner's timed call runs out here, because a priority-inheritance lock would panic.
    fn sleep_if_held(&self, timeout: Duration) -> Option<()> {
        if self.is_held_here() {
            sleep(timeout);
            return None;
        }
        Some(())
    }
}
