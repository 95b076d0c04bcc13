//! A semaphore that keeps no record of its waiters.
//!
//! | Word | Meaning |
//! |---|---|
//! | 2n | n permits; nobody sleeps |
//! | 1 | No permits; somebody may sleep |
//! | 2n + 1, n > 0 | n permits; the sleepers have just been woken |
//!
//! Threads sleep only on 1, and only the kernel changes a 1, waking them all in the same
//! step. So nobody sleeps beside a permit, whichever releaser or woken waiter is killed.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use futexkit_sys::os::shared::{add_and_wake_all, clear_and_wake_all};

use super::deserted::is_deserted;
use crate::futex::{Deadline, Futex, Shared};
use crate::wait::{deadline_at, sleep};

const ASLEEP: u32 = 1;
const PERMIT: u32 = 2;

/// A [`Segment`](super::Segment)'s counting semaphore. It survives killed waiters and releasers.
///
/// Permits have no owner: one that a process took before it was killed is gone. Waiters are
/// served in no particular order.
///
/// ```
/// let segment = futexkit::shared::Segment::anonymous(&())?;
/// let posted = segment.semaphore();
/// std::thread::scope(|s| {
///     s.spawn(|| posted.release());
///     posted.acquire();
/// });
/// assert!(!posted.try_acquire());
/// # Ok::<(), futexkit::shared::Error>(())
/// ```
#[repr(transparent)]
pub struct Semaphore {
    word: Futex<Shared>,
}

impl Semaphore {
    /// The count at which [`release`](Self::release) panics.
    // The kernel adds without a check, so half of the range is left for releases that race.
    pub const MAX_PERMITS: usize = 1 << 30;

    pub(super) fn init(&self, permits: usize) {
        self.word.store(permits as u32 * PERMIT, Relaxed);
    }

    /// How many permits there are at this moment.
    pub fn available_permits(&self) -> usize {
        (self.word.load(Relaxed) / PERMIT) as usize
    }

    /// Waits for a permit and takes it.
    #[inline]
    pub fn acquire(&self) {
        if !self.try_acquire() {
            self.acquire_slow(None);
        }
    }

    /// Takes a permit if there is one.
    #[inline]
    #[must_use]
    pub fn try_acquire(&self) -> bool {
        let take = |word: u32| (word & !ASLEEP).checked_sub(PERMIT);
        // Acquire: pairs with `release`.
        self.word.try_update(Acquire, Relaxed, take).is_ok()
    }

    /// Waits for a permit for at most `timeout`, and returns whether it took one.
    #[must_use]
    pub fn try_acquire_for(&self, timeout: Duration) -> bool {
        self.try_acquire() || self.acquire_slow(Some(Deadline::after(timeout)))
    }

    /// Waits for a permit until `timeout` at the latest, and returns whether it took one.
    #[must_use]
    pub fn try_acquire_until(&self, timeout: Instant) -> bool {
        self.try_acquire() || self.acquire_slow(Some(deadline_at(timeout)))
    }

    /// Adds a permit.
    ///
    /// # Panics
    ///
    /// If there are [`MAX_PERMITS`](Self::MAX_PERMITS) already. The count stays as it was.
    #[inline]
    pub fn release(&self) {
        assert!(
            self.checked_release(),
            "too many permits in a shared semaphore"
        );
    }

    /// Returns false, having changed nothing, if the count is full.
    #[inline]
    pub(super) fn checked_release(&self) -> bool {
        let has_room = |word| ((word / PERMIT) as usize) < Self::MAX_PERMITS;
        let add = |word| (word != ASLEEP && has_room(word)).then(|| (word & !ASLEEP) + PERMIT);
        // Release, both: pair with `try_acquire`.
        if let Err(word) = self.word.try_update(Release, Relaxed, add) {
            if word != ASLEEP {
                return false;
            }
            // A fence would do for the kernel's addition, but ThreadSanitizer cannot see one.
            self.word.fetch_or(0, Release);
            add_and_wake_all(&self.word, PERMIT as u16);
        }
        true
    }

    #[cold]
    pub(super) fn acquire_slow(&self, deadline: Option<Deadline>) -> bool {
        while !self.try_acquire() {
            // If this fails the bit is set already, or the sleep finds a permit.
            let _ = self.word.compare_exchange(0, ASLEEP, Relaxed, Relaxed);
            if !sleep(&self.word, ASLEEP, None, deadline) {
                if is_deserted(&self.word, ASLEEP) {
                    // The last to leave spares the next releaser its system call.
                    clear_and_wake_all(&self.word, ASLEEP as u16);
                }
                return self.try_acquire();
            }
        }
        true
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("permits", &self.available_permits())
            .finish()
    }
}
