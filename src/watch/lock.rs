//! The mutex that guards the watcher's own state.

use lock_api::RawMutex;

use crate::{Mutex, MutexGuard};

/// A mutex that a forked child can free.
#[derive(Debug, Default)]
pub struct Lock<T>(Mutex<T>);

/// A hold of a [`Lock`].
pub type Guard<'a, T> = MutexGuard<'a, T>;

impl<T> Lock<T> {
    /// A free lock.
    pub const fn new(value: T) -> Self {
        Self(Mutex::new(value))
    }

    /// Waits for the lock.
    pub fn lock(&self) -> Guard<'_, T> {
        self.0.lock()
    }

    /// Frees and refills the lock in a forked child, if the fork caught a thread holding it.
    ///
    /// # Safety
    ///
    /// No thread of this process holds the lock or is taking it.
    pub(crate) unsafe fn reset_if_held(&self, value: T) {
        if self.0.is_locked() {
            // SAFETY: the caller's promise.
            unsafe { self.reset(value) };
        }
    }

    /// Frees a lock that a forked child has inherited, and replaces its contents. Whoever held
    /// it may have left them half changed, so they are not dropped.
    ///
    /// # Safety
    ///
    /// No thread of this process holds the lock or is taking it.
    pub(super) unsafe fn reset(&self, value: T) {
        // SAFETY: any holder stayed in the parent, so no guard of it is ever used here.
        unsafe {
            self.0.data_ptr().write(value);
            if self.0.is_locked() {
                self.0.raw().unlock(lock_api::GuardNoSend::new());
            }
        }
    }
}
