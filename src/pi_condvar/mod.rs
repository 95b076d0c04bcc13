//! The condition variable for priority-inheritance mutexes. `queue.rs` has the algorithm.

mod queue;

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::{Duration, Instant};

use lock_api::{MutexGuard, RawMutex};

use self::queue::Queue;
use crate::condvar::WaitTimeoutResult;
use crate::futex::Deadline;
use crate::mutex::pi::Pi;
use crate::observe::hooks;
use crate::wait::deadline_at;

/// [`Pi`], plain or checked. Other crates cannot name this trait.
pub trait Inherits: RawMutex {
    /// Gives `wait` the plain lock, which the caller holds, to unlock and take back.
    fn lend(&self, wait: impl FnOnce(&Pi) -> bool) -> bool;
}

impl Inherits for Pi {
    fn lend(&self, wait: impl FnOnce(&Pi) -> bool) -> bool {
        wait(self)
    }
}

/// A condition variable for the guard of a [`PiMutex`](crate::PiMutex), plain or checked,
/// that serves waiters by priority and has no priority inversion of its own.
///
/// The kernel moves a notified waiter straight to the mutex, where it lends its priority to the
/// owner. A waiter that gets the mutex before the notifier has notified all lends its priority to
/// the notifier, which therefore need not hold the mutex.
///
/// As with [`Condvar`](crate::Condvar), a wait returns only for a notification or its timeout and
/// never takes a notification sent before it began; the counts are exact; and one `PiCondvar` may
/// serve several mutexes at once. The order differs: `SCHED_DEADLINE` threads come first, then
/// real-time threads by priority, then the rest, and equals in order of arrival. So urgent waiters
/// can starve the others. What counts is a thread's own priority, not an inherited one, when its
/// wait begins. A thread that is refused `sched_getattr` counts as an ordinary one.
///
/// A wait whose timeout passes after its notification counts as notified, and returns once it has
/// the mutex. If the mutex's owner has exited, no wait returns, timed or not.
///
/// # Panics
///
/// A wait panics, with the mutex held, if the kernel refuses `FUTEX_WAIT_REQUEUE_PI`. The process
/// aborts if it refuses `FUTEX_CMP_REQUEUE_PI`, or if taking the mutex back would close a cycle of
/// `PiMutex`es. A wait or a notification that meets another can also panic or abort where
/// `FUTEX_LOCK_PI` is refused.
///
/// ```
/// use futexkit::{PiCondvar, PiMutex};
///
/// let (ready, changed) = (PiMutex::new(false), PiCondvar::new());
/// std::thread::scope(|s| {
///     s.spawn(|| {
///         *ready.lock() = true;
///         changed.notify_one();
///     });
///     changed.wait_while(&mut ready.lock(), |ready| !*ready);
/// });
/// ```
pub struct PiCondvar {
    waiters: Queue,
}

impl UnwindSafe for PiCondvar {}
impl RefUnwindSafe for PiCondvar {}

impl PiCondvar {
    /// A condition variable with no waiters.
    #[inline]
    pub const fn new() -> Self {
        Self {
            waiters: Queue::new(),
        }
    }

    /// Wakes the most urgent waiter. Returns whether there was one.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.waiters.has_waiters() && self.waiters.notify(1) == 1
    }

    /// Wakes every waiting thread and returns how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        if self.waiters.has_waiters() {
            self.waiters.notify(usize::MAX)
        } else {
            0
        }
    }

    /// Unlocks the mutex, waits for a notification and locks the mutex again.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait<R: Inherits, T: ?Sized>(&self, guard: &mut MutexGuard<'_, R, T>) {
        self.wait_deadline(guard, None);
    }

    /// [`wait`](Self::wait) for at most `timeout`. Locking the mutex again may
    /// take longer.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_for<R: Inherits, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.wait_deadline(guard, Some(Deadline::after(timeout)))
    }

    /// [`wait`](Self::wait) until `timeout` at the latest. The mutex is let go
    /// even if that time has passed.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_until<R: Inherits, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        timeout: Instant,
    ) -> WaitTimeoutResult {
        self.wait_deadline(guard, Some(deadline_at(timeout)))
    }

    /// Waits for as long as `condition` is true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while<R: Inherits, T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        condition: F,
    ) {
        self.wait_while_deadline(guard, condition, None);
    }

    /// [`wait_while`](Self::wait_while) for at most `timeout`. It reports a
    /// timeout only if the condition is still true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while_for<R: Inherits, T: ?Sized, F: FnMut(&mut T) -> bool>(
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
    pub fn wait_while_until<R: Inherits, T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        condition: F,
        timeout: Instant,
    ) -> WaitTimeoutResult {
        self.wait_while_deadline(guard, condition, Some(deadline_at(timeout)))
    }

    /// As `Condvar::retire`.
    #[doc(hidden)]
    pub fn retire(&self) -> bool {
        self.waiters.retire()
    }

    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    #[doc(hidden)]
    pub fn wait_deadline<R: Inherits, T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, R, T>,
        deadline: Option<Deadline>,
    ) -> WaitTimeoutResult {
        // SAFETY: the lock is held again before `guard`, which is borrowed, can be used.
        let raw = unsafe { MutexGuard::mutex(guard).raw() };
        let _caller = hooks::caller();
        // SAFETY: `guard` holds the mutex.
        let notified = raw.lend(|mutex| unsafe { self.waiters.wait(mutex, deadline) });
        WaitTimeoutResult(!notified)
    }

    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn wait_while_deadline<R: Inherits, T: ?Sized>(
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

impl Default for PiCondvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for PiCondvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PiCondvar").finish_non_exhaustive()
    }
}
