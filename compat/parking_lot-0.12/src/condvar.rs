//! The condition variable, which in this version is a type of its own.

use std::fmt;
use std::time::{Duration, Instant};

use crate::shared::aliases::MutexGuard;
use crate::shared::condvar::Waiters;
use crate::shared::request::Wait;

/// The algorithm of [`futexkit::Condvar`], which never wakes spuriously.
///
/// A wait panics if other threads are waiting under a different mutex.
pub struct Condvar(Waiters);

impl Condvar {
    /// A condition variable with no waiters.
    #[inline]
    pub const fn new() -> Condvar {
        Self(Waiters::new())
    }

    /// Wakes the thread that has waited longest. Returns whether there was one.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.0.queue.notify_one()
    }

    /// Wakes every waiting thread and returns how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        self.0.queue.notify_all()
    }

    /// Unlocks the mutex, waits for a notification and locks the mutex again.
    #[track_caller]
    pub fn wait<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T>) {
        self.once(guard, Wait::Forever);
    }

    /// [`wait`](Self::wait) for at most `timeout`.
    #[track_caller]
    pub fn wait_for<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.once(guard, Wait::For(timeout))
    }

    /// [`wait`](Self::wait) until `timeout` at the latest.
    #[track_caller]
    pub fn wait_until<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        timeout: Instant,
    ) -> WaitTimeoutResult {
        self.once(guard, Wait::Until(timeout))
    }

    /// Waits for as long as `condition` is true.
    #[track_caller]
    pub fn wait_while<T, F>(&self, guard: &mut MutexGuard<'_, T>, condition: F)
    where
        T: ?Sized,
        F: FnMut(&mut T) -> bool,
    {
        self.repeat(guard, condition, Wait::Forever);
    }

    /// [`wait_while_until`](Self::wait_while_until), for at most `timeout`.
    #[track_caller]
    pub fn wait_while_for<T: ?Sized, F>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        condition: F,
        timeout: Duration,
    ) -> WaitTimeoutResult
    where
        F: FnMut(&mut T) -> bool,
    {
        let end = Instant::now().checked_add(timeout);
        self.repeat(guard, condition, end.map_or(Wait::Forever, Wait::Until))
    }

    /// [`wait_while`](Self::wait_while) until `timeout` at the latest. Unlike 0.13, it does not
    /// look at the condition again after a timeout.
    #[track_caller]
    pub fn wait_while_until<T, F>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        condition: F,
        timeout: Instant,
    ) -> WaitTimeoutResult
    where
        T: ?Sized,
        F: FnMut(&mut T) -> bool,
    {
        self.repeat(guard, condition, Wait::Until(timeout))
    }

    #[track_caller]
    fn once<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T>, wait: Wait) -> WaitTimeoutResult {
        // SAFETY: the guard holds the mutex, and its borrow keeps the data out of reach.
        WaitTimeoutResult(unsafe { self.0.wait(MutexGuard::mutex(guard).raw(), wait) })
    }

    #[track_caller]
    fn repeat<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T>,
        mut condition: impl FnMut(&mut T) -> bool,
        wait: Wait,
    ) -> WaitTimeoutResult {
        while condition(guard) {
            if self.once(guard, wait).timed_out() {
                return WaitTimeoutResult(true);
            }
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out.
    #[inline]
    pub fn timed_out(self) -> bool {
        self.0
    }
}
