//! Conditional critical sections. `raw.rs` has the lock; this file adds the data, and
//! carries a condition's panic back to the thread that owns the condition.

mod raw;

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use self::raw::{Condition, Raw};
use crate::cancel::{Cancel, WaitError};
use crate::futex::Deadline;
use crate::wait::deadline_at;
use crate::wait::until::Until;

/// A mutex whose users wait for a condition on its data, with nothing to notify.
///
/// Each unlock tests the waiters' conditions, oldest first, and hands the lock to the
/// first whose condition holds. Nobody can make the condition false in between. Nobody
/// else is woken, except that a busy monitor may wake the next few whose conditions hold, so
/// that they are running when their turns come.
///
/// So a condition runs any number of times, on any thread that unlocks. It should be
/// quick, because even timed and try calls may wait for it; it should depend on the data
/// alone, because only an unlock tests it; and it must not lock this monitor. If it
/// panics, the panic goes on in the thread that passed it in.
///
/// ```
/// use futexkit::Monitor;
///
/// let jobs = Monitor::new(Vec::new());
/// std::thread::scope(|s| {
///     s.spawn(|| jobs.lock().push(7));
///     assert_eq!(jobs.lock_when(|jobs| !jobs.is_empty()).pop(), Some(7));
/// });
/// ```
pub struct Monitor<T: ?Sized> {
    raw: Raw,
    data: UnsafeCell<T>,
}

// SAFETY: only the thread that holds the lock reaches the data, conditions included.
unsafe impl<T: ?Sized + Send> Sync for Monitor<T> {}

impl<T> Monitor<T> {
    /// An unlocked monitor around `value`.
    #[inline]
    pub const fn new(value: T) -> Self {
        Self {
            raw: Raw::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Takes the data out.
    #[inline]
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> Monitor<T> {
    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> MonitorGuard<'_, T> {
        self.raw.lock_when(&mut || true, Until::NEVER);
        self.guard()
    }

    /// Takes the lock if it is free.
    #[inline]
    #[must_use]
    pub fn try_lock(&self) -> Option<MonitorGuard<'_, T>> {
        self.raw.try_lock().then(|| self.guard())
    }

    /// [`lock`](Self::lock) for at most `timeout`.
    #[must_use]
    pub fn try_lock_for(&self, timeout: Duration) -> Option<MonitorGuard<'_, T>> {
        self.try_lock()
            .or_else(|| self.try_lock_when_for(|_| true, timeout))
    }

    /// [`lock`](Self::lock) until `timeout`.
    #[must_use]
    pub fn try_lock_until(&self, timeout: Instant) -> Option<MonitorGuard<'_, T>> {
        self.try_lock()
            .or_else(|| self.try_lock_when_until(|_| true, timeout))
    }

    /// Waits until it can return with the lock held and `condition` true.
    ///
    /// Other threads call the condition, so what it captures must be `Send`:
    ///
    /// ```compile_fail,E0277
    /// let limit = std::rc::Rc::new(0);
    /// drop(futexkit::Monitor::new(1).lock_when(|n| *n > *limit));
    /// ```
    pub fn lock_when<F: FnMut(&T) -> bool + Send>(&self, condition: F) -> MonitorGuard<'_, T> {
        self.lock_deadline(condition, Until::NEVER)
            .expect("a wait without a deadline does not time out")
    }

    /// Takes the lock if it is free and `condition` is true.
    #[must_use]
    pub fn try_lock_when<F: FnOnce(&T) -> bool>(
        &self,
        condition: F,
    ) -> Option<MonitorGuard<'_, T>> {
        self.try_lock().filter(|data| condition(data))
    }

    /// [`lock_when`](Self::lock_when) for at most `timeout`.
    #[must_use]
    pub fn try_lock_when_for<F: FnMut(&T) -> bool + Send>(
        &self,
        condition: F,
        timeout: Duration,
    ) -> Option<MonitorGuard<'_, T>> {
        self.lock_deadline(condition, Some(Deadline::after(timeout)).into())
    }

    /// [`lock_when`](Self::lock_when) until `timeout`.
    #[must_use]
    pub fn try_lock_when_until<F: FnMut(&T) -> bool + Send>(
        &self,
        condition: F,
        timeout: Instant,
    ) -> Option<MonitorGuard<'_, T>> {
        self.lock_deadline(condition, Some(deadline_at(timeout)).into())
    }

    /// [`lock_when`](Self::lock_when) until `cancel` is cancelled or `deadline` comes.
    pub fn lock_when_cancellable<F: FnMut(&T) -> bool + Send>(
        &self,
        condition: F,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<MonitorGuard<'_, T>, WaitError> {
        let guard = self.lock_deadline(condition, cancel.until(deadline)?);
        guard.ok_or_else(|| cancel.error())
    }

    /// Whether the lock is held at this moment.
    #[inline]
    pub fn is_locked(&self) -> bool {
        self.raw.is_locked()
    }

    /// The data, which an exclusive borrow needs no lock to reach.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }

    fn lock_deadline(
        &self,
        condition: impl FnMut(&T) -> bool + Send,
        until: Until<'_>,
    ) -> Option<MonitorGuard<'_, T>> {
        self.lend(condition, |condition| {
            self.raw.lock_when(condition, until).then(|| self.guard())
        })
    }

    /// Lends `condition` to `wait`, in a form that any owner of the lock can call. One
    /// that panics counts as true from then on, which ends the wait; then the panic goes
    /// on here, and drops the result of `wait`.
    fn lend<U>(
        &self,
        mut condition: impl FnMut(&T) -> bool + Send,
        wait: impl FnOnce(&mut Condition<'_>) -> U,
    ) -> U {
        let data = Data(self.data.get());
        let mut panic = None;
        let result = wait(&mut || {
            // SAFETY: a `Condition` is called only by the lock's owner, at a point where
            // its guard lends the data to nobody.
            let test = AssertUnwindSafe(|| condition(unsafe { data.get() }));
            panic.is_some()
                || catch_unwind(test).unwrap_or_else(|payload| {
                    panic = Some(payload);
                    true
                })
        });
        // Here, so that a panic in its destructor still drops `result`.
        drop(condition);
        match panic {
            Some(payload) => resume_unwind(payload),
            None => result,
        }
    }

    /// For a caller that has just taken the lock.
    #[inline]
    fn guard(&self) -> MonitorGuard<'_, T> {
        MonitorGuard {
            monitor: self,
            not_send: PhantomData,
        }
    }
}

/// The way from a lent condition to the data.
struct Data<T: ?Sized>(*const T);

// SAFETY: only a thread that unlocks the monitor follows the pointer. If that is another
// thread, the monitor is shared, and so `T` is `Send`.
unsafe impl<T: ?Sized> Sync for Data<T> {}

impl<T: ?Sized> Data<T> {
    /// # Safety
    ///
    /// The caller holds the lock, and has no other reference to the data.
    unsafe fn get(&self) -> &T {
        // SAFETY: the caller's promise.
        unsafe { &*self.0 }
    }
}

impl<T: Default> Default for Monitor<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Monitor<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Monitor<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Monitor");
        match self.try_lock() {
            Some(data) => fields.field("data", &data),
            None => fields.field("data", &format_args!("<locked>")),
        }
        .finish()
    }
}

/// The lock of a [`Monitor`], held until this is dropped.
///
/// ```
/// let turn = futexkit::Monitor::new(0);
/// std::thread::scope(|s| {
///     s.spawn(|| *turn.lock_when(|&turn| turn == 1) = 2);
///     let mut guard = turn.lock();
///     *guard = 1;
///     guard.wait_until(|&turn| turn == 2);
/// });
/// ```
#[must_use = "the monitor is unlocked at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct MonitorGuard<'a, T: ?Sized> {
    monitor: &'a Monitor<T>,
    not_send: PhantomData<*const ()>,
}

// SAFETY: a shared guard gives out nothing but `&T`.
unsafe impl<T: ?Sized + Sync> Sync for MonitorGuard<'_, T> {}

impl<T: ?Sized> MonitorGuard<'_, T> {
    /// Unless `condition` is true, lets the lock go and gets it back when it is.
    pub fn wait_until<F: FnMut(&T) -> bool + Send>(&mut self, condition: F) {
        self.wait_deadline(condition, Until::NEVER);
    }

    /// [`wait_until`](Self::wait_until) for at most `timeout`; getting the lock back may
    /// take longer. Returns whether the condition is true.
    #[must_use]
    pub fn wait_until_for<F: FnMut(&T) -> bool + Send>(
        &mut self,
        condition: F,
        timeout: Duration,
    ) -> bool {
        self.wait_deadline(condition, Some(Deadline::after(timeout)).into())
    }

    /// [`wait_until_for`](Self::wait_until_for) with a deadline. If the condition is false,
    /// the lock is let go even if that time has passed.
    #[must_use]
    pub fn wait_until_until<F: FnMut(&T) -> bool + Send>(
        &mut self,
        condition: F,
        timeout: Instant,
    ) -> bool {
        self.wait_deadline(condition, Some(deadline_at(timeout)).into())
    }

    /// [`wait_until`](Self::wait_until), unless `cancel` is cancelled or `deadline` comes first. The
    /// lock is held again either way.
    pub fn wait_until_cancellable<F: FnMut(&T) -> bool + Send>(
        &mut self,
        condition: F,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<(), WaitError> {
        let holds = self.wait_deadline(condition, cancel.until(deadline)?);
        holds.then_some(()).ok_or_else(|| cancel.error())
    }

    /// The lock is held again however this ends, a panic of `condition` included.
    fn wait_deadline(
        &mut self,
        condition: impl FnMut(&T) -> bool + Send,
        until: Until<'_>,
    ) -> bool {
        let raw = &self.monitor.raw;
        self.monitor.lend(condition, |condition| {
            // SAFETY: this guard holds the lock.
            condition() || unsafe { raw.unlock_and_wait(condition, until) } || {
                raw.lock_when(&mut || true, Until::NEVER);
                condition()
            }
        })
    }
}

impl<T: ?Sized> Deref for MonitorGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the lock.
        unsafe { &*self.monitor.data.get() }
    }
}

impl<T: ?Sized> DerefMut for MonitorGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.monitor.data.get() }
    }
}

impl<T: ?Sized> Drop for MonitorGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this guard holds the lock.
        unsafe { self.monitor.raw.unlock() }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for MonitorGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for MonitorGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&**self, f)
    }
}
