//! The two-phase mutex with a poison flag.
//!
//! The flag and the data lie beside a plain mutex of no data, not around or inside one, so that
//! the flag can use the padding after the lock's word.

use std::cell::UnsafeCell;
use std::fmt;
use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::{LockResult, TryLockResult};

use lock_api::GuardNoSend;

use super::raw;
use crate::condvar::Condvar;
use crate::futex::Deadline;
use crate::poison::flag::{Flag, Tenure};

/// [`std::sync::Mutex`]'s interface to a [`futexkit::Mutex`](crate::Mutex).
///
/// ```
#[doc = concat!("use ", this_module!(), "::Mutex;")]
///
/// let names = Mutex::new(Vec::new());
/// names.lock().unwrap().push("first");
/// assert_eq!(names.into_inner().unwrap(), ["first"]);
/// ```
pub struct Mutex<T: ?Sized> {
    plain: lock_api::Mutex<raw::Mutex, ()>,
    poison: Flag,
    data: UnsafeCell<T>,
}

// SAFETY: `plain` gives the data to one thread at a time.
unsafe impl<T: ?Sized + Send> Sync for Mutex<T> {}

// The flag tells whoever comes after a panic.
impl<T: ?Sized> UnwindSafe for Mutex<T> {}
impl<T: ?Sized> RefUnwindSafe for Mutex<T> {}

impl<T> Mutex<T> {
    /// An unlocked mutex that holds `value`.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub const fn new(value: T) -> Self {
        Self {
            plain: lock_api::Mutex::from_raw(raw::mutex(), ()),
            poison: Flag::new(),
            data: UnsafeCell::new(value),
        }
    }

    /// Takes the data out; inside an error if the mutex is poisoned.
    pub fn into_inner(self) -> LockResult<T> {
        self.poison.wrap(self.data.into_inner())
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the mutex. If it is poisoned, the guard comes inside an error.
    ///
    /// A thread that already holds it waits for ever, or in `checked` panics.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        self.poison.wrap(self.adopt(self.plain.lock()))
    }

    /// [`lock`](Self::lock), but it returns `WouldBlock` where that would wait.
    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        self.poison.wrap_try(self.try_guard())
    }

    /// Whether the mutex is [poisoned](crate::poison#poisoning). Other threads can change that at any time.
    #[inline]
    pub fn is_poisoned(&self) -> bool {
        self.poison.is_set()
    }

    /// Declares that the data is in order again.
    #[inline]
    pub fn clear_poison(&self) {
        self.poison.clear();
    }

    /// The data, without locking; inside an error if the mutex is poisoned.
    pub fn get_mut(&mut self) -> LockResult<&mut T> {
        self.poison.wrap(self.data.get_mut())
    }

    #[inline]
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn try_guard(&self) -> Option<MutexGuard<'_, T>> {
        self.plain.try_lock().map(|held| self.adopt(held))
    }

    /// Takes over the guard of `self.plain`.
    #[inline]
    fn adopt(&self, held: lock_api::MutexGuard<'_, raw::Mutex, ()>) -> MutexGuard<'_, T> {
        std::mem::forget(held);
        MutexGuard {
            mutex: self,
            tenure: Tenure::begin(),
        }
    }
}

impl<T: Default> Default for Mutex<T> {
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn default() -> Self {
        Self::new(T::default())
    }
}

impl<T> From<T> for Mutex<T> {
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    fn from(value: T) -> Self {
        Self::new(value)
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for Mutex<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // std has the quotes here, and none for its `RwLock`.
        self.poison
            .describe(f, "Mutex", self.try_guard(), r#""<locked>""#)
    }
}

/// Holds a [`Mutex`] until it is dropped, and poisons it if a panic is the cause.
#[must_use = "the mutex is unlocked as soon as its guard is dropped"]
#[clippy::has_significant_drop]
pub struct MutexGuard<'a, T: ?Sized> {
    mutex: &'a Mutex<T>,
    tenure: Tenure,
}

// SAFETY: a shared guard gives only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for MutexGuard<'_, T> {}

impl<T: ?Sized> MutexGuard<'_, T> {
    /// Waits on `condvar`. The mutex may have been poisoned meanwhile, so the guard comes back as
    /// from `lock`, with whether the wait timed out.
    #[cfg_attr(any(feature = "checked", feature = "observe"), track_caller)]
    pub(super) fn wait(
        guard: Self,
        condvar: &Condvar,
        deadline: Option<Deadline>,
    ) -> LockResult<(Self, bool)> {
        let mutex = guard.mutex;
        // SAFETY: `guard` holds the lock, and its plain guard was forgotten. This one is not
        // dropped either, and holds the lock again when the wait returns or unwinds.
        let held = unsafe { mutex.plain.make_guard_unchecked(GuardNoSend::new()) };
        let end = condvar.wait_deadline(&mut ManuallyDrop::new(held), deadline);
        mutex.poison.wrap((guard, end.timed_out()))
    }
}

impl<T: ?Sized> Deref for MutexGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: the guard holds the lock.
        unsafe { &*self.mutex.data.get() }
    }
}

impl<T: ?Sized> DerefMut for MutexGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: the guard holds the lock, and is borrowed exclusively.
        unsafe { &mut *self.mutex.data.get() }
    }
}

impl<T: ?Sized> Drop for MutexGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.tenure.end(&self.mutex.poison);
        // SAFETY: this thread holds the lock, and `adopt` forgot the plain guard.
        unsafe { self.mutex.plain.force_unlock(GuardNoSend::new()) }
    }
}

impl<T: ?Sized + fmt::Debug> fmt::Debug for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T: ?Sized + fmt::Display> fmt::Display for MutexGuard<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
