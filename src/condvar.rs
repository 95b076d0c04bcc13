//! The condition variable: a wait queue and nothing else.
//!
//! No notification is lost, because a waiter joins the queue before it lets the
//! mutex go. None is stolen or made up, because a notifier takes particular
//! waiters out of the queue, and only those return as notified.
//!
//! The notifier wakes each waiter itself, so none depends on another being run. Threads that then
//! find the mutex held sleep on it, and its unlocks let them go one by one.

pub(crate) mod awake;

use std::fmt;
use std::time::{Duration, Instant};

use lock_api::{MutexGuard, RawMutex};

use crate::cancel::{Cancel, WaitError};
use crate::futex::Deadline;
use crate::observe::hooks;
use crate::wait::deadline_at;
use crate::wait::queue::{Pick, WaitQueue};
use crate::wait::until::Until;

/// A condition variable for the guard of any [`lock_api`] mutex.
///
/// Waiters are notified in the order in which they began to wait. A wait returns
/// only for a notification or its timeout, and never takes a notification sent
/// before it began. Another thread can still change the condition before the
/// waiter has the mutex back, so wait in a loop or use
/// [`wait_while`](Self::wait_while).
///
/// One `Condvar` may serve several mutexes, even at once. It knows nothing of priorities, and a
/// notifier that is preempted can keep an urgent waiter asleep: real-time threads need
/// [`PiCondvar`](crate::PiCondvar).
///
/// ```
/// use futexkit::{Condvar, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// std::thread::scope(|s| {
///     s.spawn(|| {
///         *ready.lock() = true;
///         changed.notify_one();
///     });
///     changed.wait_while(&mut ready.lock(), |ready| !*ready);
/// });
/// ```
pub struct Condvar {
    waiters: WaitQueue<()>,
}

impl Condvar {
    /// A condition variable with no waiters.
    #[inline]
    pub const fn new() -> Self {
        Self {
            waiters: WaitQueue::new(),
        }
    }

    /// Wakes the thread that has waited longest. Returns whether there was one.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.has_waiters() && self.notify_one_slow()
    }

    /// Wakes every waiting thread and returns how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        if self.has_waiters() {
            self.notify_all_slow()
        } else {
            0
        }
    }

    /// Unlocks the mutex, waits for a notification and locks the mutex again.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait<R: RawMutex, T: ?Sized>(&self, guard: &mut MutexGuard<'_, R, T>) {
        self.wait_deadline(guard, None);
    }

    /// [`wait`](Self::wait) for at most `timeout`. Locking the mutex again may
    /// take longer.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_for<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.wait_deadline(guard, Some(Deadline::after(timeout)))
    }

    /// [`wait`](Self::wait) until `timeout` at the latest. The mutex is let go
    /// even if that time has passed.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_until<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        timeout: Instant,
    ) -> WaitTimeoutResult {
        self.wait_deadline(guard, Some(deadline_at(timeout)))
    }

    /// [`wait`](Self::wait) until `cancel` is cancelled or `deadline` comes. The mutex is held again
    /// either way, and no notification is spent on a wait that fails.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_cancellable<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<(), WaitError> {
        let notified = self.is_notified(guard, cancel.until(deadline)?);
        notified.then_some(()).ok_or_else(|| cancel.error())
    }

    /// Waits for as long as `condition` is true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while<R: RawMutex, T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        condition: F,
    ) {
        self.wait_while_deadline(guard, condition, None);
    }

    /// [`wait_while`](Self::wait_while) for at most `timeout`. It reports a
    /// timeout only if the condition is still true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while_for<R: RawMutex, T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        condition: F,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.wait_while_deadline(guard, condition, Some(Deadline::after(timeout)))
    }

    /// [`wait_while`](Self::wait_while) until `timeout` at the latest. It reports
    /// a timeout only if the condition is still true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while_until<R: RawMutex, T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        condition: F,
        timeout: Instant,
    ) -> WaitTimeoutResult {
        self.wait_while_deadline(guard, condition, Some(deadline_at(timeout)))
    }

    /// The mutex orders this after the arrival of any waiter that it must see.
    #[inline]
    fn has_waiters(&self) -> bool {
        self.waiters.word().peek().queued
    }

    fn notify_one_slow(&self) -> bool {
        let first = self.waiters.lock().claim_first();
        let found = !first.is_empty();
        first.wake();
        found
    }

    fn notify_all_slow(&self) -> usize {
        let all = self.waiters.lock().claim(|_, _| Pick::Take);
        let count = all.len();
        all.wake();
        count
    }

    /// Returns false if a thread waits. Otherwise it returns once no thread will touch it again, which
    /// a waiter that has just timed out still does.
    #[doc(hidden)]
    pub fn retire(&self) -> bool {
        self.waiters.retire()
    }

    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    #[doc(hidden)]
    pub fn wait_deadline<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        deadline: Option<Deadline>,
    ) -> WaitTimeoutResult {
        WaitTimeoutResult(!self.is_notified(guard, deadline.into()))
    }

    /// Not inlined, so that `futexkit stuck` can name the wait without debug information.
    #[inline(never)]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn is_notified<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        until: Until<'_>,
    ) -> bool {
        #[cfg(all(feature = "checked", not(futexkit_loom)))]
        let _caller = crate::caller::Caller::relocks();
        let _observed = hooks::caller();
        self.waiters.lock().wait_with((), |waiter| {
            MutexGuard::unlocked(guard, || until.park(waiter))
        })
    }

    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn wait_while_deadline<R: RawMutex, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        deadline: Option<Deadline>,
    ) -> WaitTimeoutResult {
        let mut last = WaitTimeoutResult(false);
        while condition(guard) {
            if last.timed_out() {
                return last;
            }
            last = self.wait_deadline(guard, deadline);
        }
        WaitTimeoutResult(false)
    }
}

impl Default for Condvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}

/// Whether a timed wait on a [`Condvar`] ran out of time.
///
/// ```
/// use futexkit::{Condvar, Mutex};
///
/// let mutex = Mutex::new(());
/// let result = Condvar::new().wait_for(&mut mutex.lock(), std::time::Duration::ZERO);
/// assert!(result.timed_out());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(pub(crate) bool);

impl WaitTimeoutResult {
    /// True if the time ran out. No notification was spent on such a wait.
    #[inline]
    #[must_use]
    pub const fn timed_out(self) -> bool {
        self.0
    }
}
