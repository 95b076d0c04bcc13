//! The counting semaphore and its permits. `raw.rs` has the algorithm.

pub(crate) mod raw;
#[cfg(feature = "async")]
mod task;

use std::fmt;
use std::time::{Duration, Instant};

use self::raw::Raw;
use crate::cancel::{Cancel, WaitError};
use crate::futex::Deadline;
use crate::observe::hooks::{self, Kind, Noted};
use crate::wait::deadline_at;
use crate::wait::until::Until;

/// A counting semaphore. Any thread may release permits, whether or not it took any.
///
/// The `acquire` methods take permits for good, and the `permit` methods return a
/// [`SemaphorePermit`] that gives them back.
///
/// Waiters are woken in order of arrival, and running threads may overtake one for as long
/// as it takes to wake up, which has no bound on a busy machine. If it finds that it has lost,
/// it keeps its place, and once it has waited about a millisecond in all, other threads give way
/// to it: for about 0.2 ms, so that a waiter that cannot run holds nobody up. The try calls do so too.
///
/// Permits that are too few for a request that has waited that long are saved for it. So a large
/// request does not starve, and smaller ones wait behind it even if there is enough for them.
///
/// ```
/// use futexkit::Semaphore;
///
/// let (connections, finished) = (Semaphore::new(2), Semaphore::new(0));
/// std::thread::scope(|s| {
///     for _ in 0..5 {
///         s.spawn(|| {
///             let _connection = connections.permit(); // two threads at a time
///             finished.release();
///         });
///     }
///     finished.acquire_many(5);
/// });
/// assert_eq!(connections.available_permits(), 2);
/// ```
pub struct Semaphore {
    raw: Raw,
}

/// A count in the word's terms. One that is too large stays so.
#[inline]
fn narrow(permits: usize) -> u32 {
    permits.try_into().unwrap_or(u32::MAX)
}

impl Semaphore {
    /// The most permits that a semaphore can hold: 2<sup>30</sup> - 1.
    pub const MAX_PERMITS: usize = raw::PERMITS as usize;

    /// A semaphore that holds `permits`.
    ///
    /// # Panics
    ///
    /// If that is more than [`MAX_PERMITS`](Self::MAX_PERMITS).
    #[inline]
    #[track_caller]
    pub const fn new(permits: usize) -> Self {
        assert!(
            permits <= Self::MAX_PERMITS,
            "a semaphore cannot start with more than Semaphore::MAX_PERMITS permits"
        );
        Self {
            raw: Raw::new(permits as u32),
        }
    }

    /// How many permits it holds now, counting any that are saved for a waiter.
    #[inline]
    pub fn available_permits(&self) -> usize {
        self.raw.permits() as usize
    }

    /// Waits for a permit and takes it.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn acquire(&self) {
        self.acquire_many(1);
    }

    /// Waits for `permits` and takes them all at once. Zero never waits.
    ///
    /// # Panics
    ///
    /// If that is more than [`MAX_PERMITS`](Self::MAX_PERMITS), as does every method
    /// that could wait for so many.
    #[inline]
    #[track_caller]
    pub fn acquire_many(&self, permits: usize) {
        self.acquire_deadline(permits, None);
    }

    /// Takes a permit if that needs no wait. Returns whether it did.
    #[inline]
    #[must_use]
    pub fn try_acquire(&self) -> bool {
        self.try_acquire_many(1)
    }

    /// [`acquire`](Self::acquire) for at most `timeout`. Returns whether it took one.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_acquire_for(&self, timeout: Duration) -> bool {
        self.try_acquire_many_for(1, timeout)
    }

    /// [`acquire`](Self::acquire) until `timeout`. Returns whether it took one.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_acquire_until(&self, timeout: Instant) -> bool {
        self.try_acquire_many_until(1, timeout)
    }

    /// Takes all of `permits` if that needs no wait, or else none and returns false.
    #[inline]
    #[must_use]
    pub fn try_acquire_many(&self, permits: usize) -> bool {
        self.raw.try_acquire(narrow(permits))
    }

    /// [`acquire_many`](Self::acquire_many) for at most `timeout`. False means that it
    /// took none.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn try_acquire_many_for(&self, permits: usize, timeout: Duration) -> bool {
        self.raw.take(narrow(permits))
            || self.acquire_slow(permits, Some(Deadline::after(timeout)).into())
    }

    /// [`acquire_many`](Self::acquire_many) until `timeout`. False means that it took
    /// none.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn try_acquire_many_until(&self, permits: usize, timeout: Instant) -> bool {
        self.raw.take(narrow(permits))
            || self.acquire_slow(permits, Some(deadline_at(timeout)).into())
    }

    /// Adds a permit.
    ///
    /// # Panics
    ///
    /// As [`release_many`](Self::release_many) does.
    #[inline]
    #[track_caller]
    pub fn release(&self) {
        self.release_many(1);
    }

    /// Adds `permits`.
    ///
    /// # Panics
    ///
    /// If the count would pass [`MAX_PERMITS`](Self::MAX_PERMITS). It stays as it was.
    #[inline]
    #[track_caller]
    pub fn release_many(&self, permits: usize) {
        assert!(
            self.checked_release(permits),
            "releasing {permits} would take the semaphore past Semaphore::MAX_PERMITS"
        );
    }

    /// [`acquire`](Self::acquire), undone when the result is dropped.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn permit(&self) -> SemaphorePermit<'_> {
        self.permit_many(1)
    }

    /// [`acquire_many`](Self::acquire_many), undone when the result is dropped.
    #[inline]
    #[track_caller]
    pub fn permit_many(&self, permits: usize) -> SemaphorePermit<'_> {
        self.acquire_many(permits);
        self.held(permits)
    }

    /// [`permit`](Self::permit), if that needs no wait.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_permit(&self) -> Option<SemaphorePermit<'_>> {
        self.try_permit_many(1)
    }

    /// [`permit`](Self::permit) for at most `timeout`.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_permit_for(&self, timeout: Duration) -> Option<SemaphorePermit<'_>> {
        self.try_permit_many_for(1, timeout)
    }

    /// [`permit`](Self::permit) until `timeout`.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_permit_until(&self, timeout: Instant) -> Option<SemaphorePermit<'_>> {
        self.try_permit_many_until(1, timeout)
    }

    /// [`permit_many`](Self::permit_many), if that needs no wait.
    #[inline]
    #[must_use]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn try_permit_many(&self, permits: usize) -> Option<SemaphorePermit<'_>> {
        self.try_acquire_many(permits).then_some(())?;
        Some(self.held(permits))
    }

    /// [`permit_many`](Self::permit_many) for at most `timeout`.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn try_permit_many_for(
        &self,
        permits: usize,
        timeout: Duration,
    ) -> Option<SemaphorePermit<'_>> {
        self.try_acquire_many_for(permits, timeout).then_some(())?;
        Some(self.held(permits))
    }

    /// [`permit_many`](Self::permit_many) until `timeout`.
    #[inline]
    #[must_use]
    #[track_caller]
    pub fn try_permit_many_until(
        &self,
        permits: usize,
        timeout: Instant,
    ) -> Option<SemaphorePermit<'_>> {
        self.try_acquire_many_until(permits, timeout)
            .then_some(())?;
        Some(self.held(permits))
    }

    /// [`permit`](Self::permit) until `cancel` is cancelled or `deadline` comes.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn permit_cancellable(
        &self,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<SemaphorePermit<'_>, WaitError> {
        self.permit_many_cancellable(1, cancel, deadline)
    }

    /// [`permit_many`](Self::permit_many) until `cancel` is cancelled or `deadline` comes. A wait
    /// that fails takes none.
    #[track_caller]
    pub fn permit_many_cancellable(
        &self,
        permits: usize,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<SemaphorePermit<'_>, WaitError> {
        let until = cancel.until(deadline)?;
        match self.raw.take(narrow(permits)) || self.acquire_slow(permits, until) {
            true => Ok(self.held(permits)),
            false => Err(cancel.error()),
        }
    }

    /// [`permit`](Self::permit) for a task, on any executor. Dropping the future takes no permit.
    ///
    /// A woken future that is never polled again holds nobody up, since the newest waiter is woken
    /// with it. If that is such a future too, the rest wait until the semaphore is next released.
    #[cfg(feature = "async")]
    pub async fn permit_async(&self) -> SemaphorePermit<'_> {
        if !self.raw.take(1) {
            self.raw.acquire_async().await;
        }
        SemaphorePermit {
            semaphore: self,
            permits: 1,
            noted: Noted::NONE,
        }
    }

    /// Returns whether it took `permits` before the deadline.
    #[inline]
    #[track_caller]
    #[doc(hidden)]
    pub fn acquire_deadline(&self, permits: usize, deadline: Option<Deadline>) -> bool {
        self.raw.take(narrow(permits)) || self.acquire_slow(permits, deadline.into())
    }

    /// Adds `permits`, or none and returns false if the count would overflow.
    #[inline]
    #[doc(hidden)]
    pub fn checked_release(&self, permits: usize) -> bool {
        self.raw.release(narrow(permits))
    }

    #[cold]
    #[track_caller]
    fn acquire_slow(&self, permits: usize, until: Until<'_>) -> bool {
        assert!(
            permits <= Self::MAX_PERMITS,
            "a request for {permits} permits, more than Semaphore::MAX_PERMITS, can never be met"
        );
        let wait = || self.raw.acquire_slow(narrow(permits), until);
        hooks::waiting(self, Kind::Permit, until.can_end(), wait)
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn held(&self, permits: usize) -> SemaphorePermit<'_> {
        SemaphorePermit {
            semaphore: self,
            permits,
            noted: Noted::taken(self, Kind::Permit),
        }
    }
}

/// A semaphore with no permits.
impl Default for Semaphore {
    fn default() -> Self {
        Self::new(0)
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("permits", &self.available_permits())
            .finish_non_exhaustive()
    }
}

/// Permits that go back to their [`Semaphore`] when this is dropped, on any thread.
///
/// ```
/// let pool = futexkit::Semaphore::new(3);
/// drop(pool.permit_many(2));
/// pool.permit().forget();
/// assert_eq!(pool.available_permits(), 2);
/// ```
#[must_use = "the permits go back at once if this is not kept"]
pub struct SemaphorePermit<'a> {
    semaphore: &'a Semaphore,
    permits: usize,
    noted: Noted,
}

impl<'a> fmt::Debug for SemaphorePermit<'a> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SemaphorePermit")
            .field("semaphore", self.semaphore)
            .field("permits", &self.permits)
            .finish()
    }
}

impl SemaphorePermit<'_> {
    /// How many permits this holds.
    #[inline]
    pub fn count(&self) -> usize {
        self.permits
    }

    /// Keeps the permits out of the semaphore.
    #[inline]
    pub fn forget(self) {
        self.noted.releasing(self.semaphore, Kind::Permit);
        std::mem::forget(self);
    }
}

impl Drop for SemaphorePermit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.noted.releasing(self.semaphore, Kind::Permit);
        self.semaphore.release_many(self.permits);
    }
}
