//! The mutexes: one file an algorithm.

pub(crate) mod aliases;
pub(crate) mod asymmetric;
pub(crate) mod bit31;
pub(crate) mod pi;
pub(crate) mod queue;
pub(crate) mod two_phase;

use lock_api::{GuardNoSend, RawMutex};

use crate::futex::Deadline;

/// A mutex that takes the kernel's deadlines, on either clock.
#[doc(hidden)]
pub trait Lock: RawMutex<Guard = GuardNoSend> {
    /// The rest of a call that has found the lock held. Returns whether it acquired it.
    fn lock_contended(&self, deadline: Option<Deadline>) -> bool;
}

/// Implements `RawMutexTimed` and [`Lock`] over a lock's `try_lock` and
/// `lock_slow(Option<Deadline>) -> bool`. A free lock is taken without a look at
/// the clock.
macro_rules! timed_forms {
    ($lock:ty $(, $parameter:ident: $bound:path)?) => {
        impl$(<$parameter: $bound>)? $crate::mutex::Lock for $lock {
            #[cfg_attr(not(feature = "observe"), inline)]
            #[cfg_attr(feature = "observe", inline(always), track_caller)]
            fn lock_contended(&self, deadline: Option<$crate::futex::Deadline>) -> bool {
                hooks::contended(self, Kind::Mutex, deadline.is_some(), move || self.lock_slow(deadline))
            }
        }

        // SAFETY: `lock_slow` returns true only with the lock acquired.
        unsafe impl$(<$parameter: $bound>)? lock_api::RawMutexTimed for $lock {
            type Duration = std::time::Duration;
            type Instant = std::time::Instant;

            #[inline]
            #[cfg_attr(feature = "observe", track_caller)]
            fn try_lock_for(&self, timeout: Self::Duration) -> Option<Self::Guard> {
                let end = || Some($crate::futex::Deadline::after(timeout));
                (self.try_lock().is_some() || self.lock_contended(end())).then(Self::Guard::new)
            }

            #[inline]
            #[cfg_attr(feature = "observe", track_caller)]
            fn try_lock_until(&self, timeout: Self::Instant) -> Option<Self::Guard> {
                let end = || Some($crate::wait::deadline_at(timeout));
                (self.try_lock().is_some() || self.lock_contended(end())).then(Self::Guard::new)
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
