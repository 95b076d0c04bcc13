//! The mutexes: one file an algorithm.

pub(crate) mod aliases;
pub(crate) mod asymmetric;
pub(crate) mod bit31;
pub(crate) mod pi;
pub(crate) mod queue;
pub(crate) mod two_phase;

/// Implements `RawMutexTimed` over a lock's `try_lock` and
/// `lock_slow(Option<Deadline>) -> bool`. A free lock is taken without a look at
/// the clock.
macro_rules! timed_forms {
    ($lock:ty $(, $parameter:ident: $bound:path)?) => {
        // SAFETY: `lock_slow` returns true only with the lock acquired.
        unsafe impl$(<$parameter: $bound>)? lock_api::RawMutexTimed for $lock {
            type Duration = std::time::Duration;
            type Instant = std::time::Instant;

            #[inline]
            fn try_lock_for(&self, timeout: Self::Duration) -> Option<Self::Guard> {
                let slow = || self.lock_slow(Some($crate::futex::Deadline::after(timeout)));
                self.try_lock().or_else(|| slow().then(Self::Guard::new))
            }

            #[inline]
            fn try_lock_until(&self, timeout: Self::Instant) -> Option<Self::Guard> {
                let slow = || self.lock_slow(Some($crate::wait::deadline_at(timeout)));
                self.try_lock().or_else(|| slow().then(Self::Guard::new))
            }
        }
    };
}

/// Implements `Default` and a `Debug` that never blocks.
macro_rules! common_traits {
    ($name:literal, $lock:ty $(, $parameter:ident: $bound:path)?) => {
        impl$(<$parameter: $bound>)? Default for $lock {
            fn default() -> Self {
                Self::INIT
            }
        }

        impl$(<$parameter: $bound>)? std::fmt::Debug for $lock {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct($name).field("locked", &self.is_locked()).finish()
            }
        }
    };
}

pub(crate) use {common_traits, timed_forms};
