//! The reader-writer lock with a poison flag.

use std::cell::UnsafeCell;
use std::fmt;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::sync::{LockResult, TryLockResult};

use lock_api::{GuardNoSend, RawRwLock, RawRwLockDowngrade};

use super::raw::{self, RwLock as Raw};
use crate::poison::flag::{Flag, Tenure};

/// [`std::sync::RwLock`]'s interface to a [`futexkit::RwLock`](crate::RwLock). Only a writer's
/// panic poisons it.
///
/// As with std's, a thread that takes a second read guard deadlocks if a writer waits in between.
/// In `checked` it panics.
///
/// ```
#[doc = concat!("use ", this_module!(), "::RwLock;")]
///
/// let limit = RwLock::new(1);
/// *limit.write().unwrap() += 1;
/// assert_eq!(*limit.read().unwrap(), 2);
/// ```
pub struct RwLock<T: ?Sized> {
    raw: Raw,
    poison: Flag,
    data: UnsafeCell<T>,
}

// SAFETY: `raw` gives `&mut T` to one thread at a time, or `&T` to several.
unsafe impl<T: ?Sized + Send + Sync> Sync for RwLock<T> {}

// The flag tells whoever comes after a panic.
impl<T: ?Sized> UnwindSafe for RwLock<T> {}
impl<T: ?Sized> RefUnwindSafe for RwLock<T> {}

impl<T> RwLock<T> {
    /// An unlocked lock that holds `value`.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub const fn new(value: T) -> Self {
        Self {
            raw: raw::rwlock(),
            poison: Flag::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Takes the data out; inside an error if the lock is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.wrap(self.data.into_inner())
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits to share the lock. If it is poisoned, the guard comes inside an error.
    ///
    /// # Panics
    ///
    /// If 131,071 read guards exist already.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn read(&self) -> LockResult<RwLockReadGuard<'_, T>> {
        self.poison.wrap(self.reader(self.raw.lock_shared()))
    }

    /// [`read`](Self::read), but it returns `WouldBlock` where that would wait or panic.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn try_read(&self) -> TryLockResult<RwLockReadGuard<'_, T>> {
        self.poison.wrap_try(self.try_reader())
    }

    /// Waits to hold the lock alone. If it is poisoned, the guard comes inside an error.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn write(&self) -> LockResult<RwLockWriteGuard<'_, T>> {
        self.poison.wrap(self.writer(self.raw.lock_exclusive()))
    }

    /// [`write`](Self::write), but it returns `WouldBlock` where that would wait.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn try_write(&self) -> TryLockResult<RwLockWriteGuard<'_, T>> {
        let held = self.raw.try_lock_exclusive();
        self.poison.wrap_try(held.map(|held| self.writer(held)))
    }

    /// Whether the lock is [poisoned](crate::poison#poisoning). Other threads can change that at any time.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.poison.is_set()
    }

    /// Declares that the data is in order again.
    #[inline]
    pub fn clear_poison(&self) {
        self.poison.clear();
    }

    /// The data, without locking; inside an error if the lock is poisoned.
    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        self.poison.wrap(self.data.get_mut())
    }

    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn try_reader(&self) -> Option<RwLockReadGuard<'_, T>> {
        self.raw.try_lock_shared().map(|held| self.reader(held))
    }

    /// The guard for a read lock that `self.raw` has just granted.
    #[inline]
    fn reader(&self, _held: GuardNoSend) -> RwLockReadGuard<'_, T> {
        RwLockReadGuard {
            raw: &self.raw,
            // SAFETY: a read lock is held, so nobody has `&mut T`.
            data: NonNull::from(unsafe { &*self.data.get() }),
        }
    }

    /// The guard for a write lock that `self.raw` has just granted.
    #[inline]
    fn writer(&self, _held: GuardNoSend) -> RwLockWriteGuard<'_, T> {
        RwLockWriteGuard {
            lock: self,
            tenure: Tenure::begin(),
        }
    }
}

impl<T: Default> Default for RwLock<T> {
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for RwLock<T> {
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLock<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.poison
            .describe(f, "RwLock", self.try_reader(), "<locked>")
    }
}

/// Shares an [`RwLock`] until it is dropped.
#[must_use = "the lock is released as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockReadGuard<'a, T: ?Sized + 'a> {
    raw: &'a Raw,
    /// Not `&RwLock<T>`, because std's guard is covariant in `T`. Not `&T`, which would have to stay
    /// unchanged until a function that was given the guard returns, even if it drops it sooner.
    data: NonNull<T>,
}

// SAFETY: the guard gives only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for RwLockReadGuard<'_, T> {}

impl<T: ?Sized> Deref for RwLockReadGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds a read lock, and `raw` borrows the lock that the data is in.
        unsafe { self.data.as_ref() }
    }
}

impl<T: ?Sized> Drop for RwLockReadGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the guard holds a read lock.
        unsafe { self.raw.unlock_shared(GuardNoSend::new()) }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLockReadGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for RwLockReadGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

/// Holds an [`RwLock`] alone until it is dropped, and poisons it if a panic is the cause.
#[must_use = "the lock is released as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    lock: &'a RwLock<T>,
    tenure: Tenure,
}

// SAFETY: a shared guard gives only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for RwLockWriteGuard<'_, T> {}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    /// Turns the guard into a read guard, with no other writer in between. This never poisons.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        let lock = guard.lock;
        std::mem::forget(guard);
        // SAFETY: the forgotten guard held the write lock.
        lock.reader(unsafe { lock.raw.downgrade(GuardNoSend::new()) })
    }
}

impl<T: ?Sized> Deref for RwLockWriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the write lock.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T: ?Sized> DerefMut for RwLockWriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the write lock, and is borrowed exclusively.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T: ?Sized> Drop for RwLockWriteGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.tenure.end(&self.lock.poison);
        // SAFETY: the guard holds the write lock.
        unsafe { self.lock.raw.unlock_exclusive(GuardNoSend::new()) }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for RwLockWriteGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for RwLockWriteGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
