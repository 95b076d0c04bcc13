//! The mutex for threads and tasks: a semaphore with one permit, and the data.

use std::cell::UnsafeCell;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use crate::semaphore::raw::Raw;
use crate::wait::until::Until;

/// A mutex that threads lock by blocking and tasks by awaiting, on any executor. Its guard may be
/// held across an `.await`. Where none is, [`Mutex`](crate::Mutex) is faster, in tasks too.
///
/// It is as fair as a [`Semaphore`](crate::Semaphore), and like that is never handed to a task. So
/// a woken future that is not polled again [holds nobody up](crate::Semaphore::permit_async).
///
/// ```
/// use futexkit::AsyncMutex;
///
/// static LOG: AsyncMutex<Vec<&str>> = AsyncMutex::new(Vec::new());
///
/// async fn in_a_task() {
///     LOG.lock_async().await.push("from a task");
/// }
/// LOG.lock().push("from a thread");
/// assert_eq!(LOG.lock().len(), 1);
/// ```
pub struct AsyncMutex<T: ?Sized> {
    raw: Raw,
    data: UnsafeCell<T>,
}

// SAFETY: only the holder of the one permit reaches the data.
unsafe impl<T: ?Sized + Send> Sync for AsyncMutex<T> {}

impl<T> AsyncMutex<T> {
    /// An unlocked mutex around `value`. Unlike the other locks, it is not all-zero bytes.
    #[inline]
    pub const fn new(value: T) -> Self {
        Self {
            raw: Raw::new(1),
            data: UnsafeCell::new(value),
        }
    }

    /// Takes the data out.
    #[inline]
    pub fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> AsyncMutex<T> {
    /// Blocks until it has the lock. In a task, that can deadlock with another on the same thread.
    #[inline]
    pub fn lock(&self) -> AsyncMutexGuard<'_, T> {
        if !self.raw.take(1) {
            self.lock_slow();
        }
        self.guard()
    }

    /// Waits for the lock. Dropping the future gives up the wait.
    pub async fn lock_async(&self) -> AsyncMutexGuard<'_, T> {
        if !self.raw.take(1) {
            self.raw.acquire_async().await;
        }
        self.guard()
    }

    /// Takes the lock if it is free. If it is on offer to a starving waiter, this may first sleep
    /// for about 0.2 ms.
    #[inline]
    #[must_use]
    pub fn try_lock(&self) -> Option<AsyncMutexGuard<'_, T>> {
        self.raw.try_acquire(1).then(|| self.guard())
    }

    /// The data, which an exclusive borrow needs no lock to reach.
    #[inline]
    pub fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }

    #[cold]
    #[inline(never)]
    fn lock_slow(&self) {
        let locked = self.raw.acquire_slow(1, Until::NEVER);
        assert!(locked, "a wait without a deadline does not time out");
    }

    /// For a caller that has just taken the permit.
    #[inline]
    fn guard(&self) -> AsyncMutexGuard<'_, T> {
        AsyncMutexGuard {
            mutex: self,
            data: PhantomData,
        }
    }
}

impl<T: Default> Default for AsyncMutex<T> {
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for AsyncMutex<T> {
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for AsyncMutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("AsyncMutex");
        match self.try_lock() {
            Some(data) => fields.field("data", &data),
            None => fields.field("data", &format_args!("<locked>")),
        }
        .finish()
    }
}

/// The lock of an [`AsyncMutex`], held until this is dropped, on any thread.
///
/// It is `Sync` only if the data is:
///
/// ```compile_fail,E0277
/// fn share(_: impl Sync) {}
/// share(futexkit::AsyncMutex::new(std::cell::Cell::new(0)).lock());
/// ```
#[must_use = "the mutex is unlocked at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct AsyncMutexGuard<'a, T: ?Sized> {
    mutex: &'a AsyncMutex<T>,
    data: PhantomData<&'a mut T>,
}

impl<T: ?Sized> Deref for AsyncMutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this guard holds the permit.
        unsafe { &*self.mutex.data.get() }
    }
}

impl<T: ?Sized> DerefMut for AsyncMutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this guard holds the permit, and is borrowed exclusively.
        unsafe { &mut *self.mutex.data.get() }
    }
}

impl<T: ?Sized> Drop for AsyncMutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.mutex.raw.release(1);
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for AsyncMutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&**self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for AsyncMutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&**self, f)
    }
}
