//! The condition variable, for guards that are passed by value and can come back poisoned.

use std::fmt;
use std::sync::{LockResult, PoisonError};
use std::time::Duration;

use super::mutex::MutexGuard;
use crate::condvar as plain;
use crate::futex::Deadline;

/// [`std::sync::Condvar`]'s interface to a [`futexkit::Condvar`](crate::Condvar).
///
/// Every wait ends with the mutex locked. If it is poisoned by then, the wait's result comes
/// inside an error.
///
/// ```
#[doc = concat!("use ", this_module!(), "::{Condvar, Mutex};")]
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// std::thread::scope(|s| {
///     s.spawn(|| {
///         *ready.lock().unwrap() = true;
///         changed.notify_one();
///     });
///     let ready = changed.wait_while(ready.lock().unwrap(), |ready| !*ready);
///     assert!(*ready.unwrap());
/// });
/// ```
#[derive(Default)]
pub struct Condvar(plain::Condvar);

impl Condvar {
    /// A condition variable with no waiters.
    #[inline]
    #[must_use]
    pub const fn new() -> Self {
        Self(plain::Condvar::new())
    }

    /// Wakes the thread that has waited longest, if there is one.
    #[inline]
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Wakes every waiting thread.
    #[inline]
    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    /// Unlocks the mutex, waits for a notification and locks the mutex again.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        map(self.wait_deadline(guard, None), |(guard, _)| guard)
    }

    /// Waits for as long as `condition` is true, or until a wait finds the mutex poisoned.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_while<'a, T, F: FnMut(&mut T) -> bool>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut condition: F,
    ) -> LockResult<MutexGuard<'a, T>> {
        while condition(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// [`wait`](Self::wait) for at most `timeout`. Locking the mutex again may take longer.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_timeout<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        timeout: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        self.wait_deadline(guard, Some(Deadline::after(timeout)))
    }

    /// [`wait_timeout`](Self::wait_timeout) in milliseconds. The `bool` is *false* after a timeout.
    #[deprecated = "use `wait_timeout`, as with std"]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_timeout_ms<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        ms: u32,
    ) -> LockResult<(MutexGuard<'a, T>, bool)> {
        let result = self.wait_timeout(guard, Duration::from_millis(ms.into()));
        map(result, |(guard, end)| (guard, !end.timed_out()))
    }

    /// [`wait_while`](Self::wait_while) for at most `timeout`. Unless it returns an error, it
    /// reports a timeout only if the condition is still true.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn wait_timeout_while<'a, T, F: FnMut(&mut T) -> bool>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: F,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let deadline = Deadline::after(timeout);
        while condition(&mut guard) {
            if deadline.has_passed() {
                return Ok((guard, WaitTimeoutResult(true)));
            }
            (guard, _) = self.wait_deadline(guard, Some(deadline))?;
        }
        Ok((guard, WaitTimeoutResult(false)))
    }

    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn wait_deadline<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        deadline: Option<Deadline>,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let result = MutexGuard::wait(guard, &self.0, deadline);
        map(result, |(guard, end)| (guard, WaitTimeoutResult(end)))
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Changes what a result holds, poisoned or not.
fn map<T, U>(result: LockResult<T>, change: impl FnOnce(T) -> U) -> LockResult<U> {
    match result {
        Ok(value) => Ok(change(value)),
        Err(error) => Err(PoisonError::new(change(error.into_inner()))),
    }
}

/// Whether a timed wait on a [`Condvar`] ran out of time.
///
/// ```
#[doc = concat!("use ", this_module!(), "::{Condvar, Mutex};")]
///
/// let (mutex, timeout) = (Mutex::new(()), std::time::Duration::ZERO);
/// let (_guard, result) = Condvar::new().wait_timeout(mutex.lock().unwrap(), timeout).unwrap();
/// assert!(result.timed_out());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WaitTimeoutResult(bool);

impl WaitTimeoutResult {
    /// True if the time ran out. No notification was spent on such a wait.
    #[inline]
    #[must_use]
    pub fn timed_out(&self) -> bool {
        self.0
    }
}
