//! **This is futexkit, not the original parking_lot.** It has the names, features and behaviour
//! of parking_lot 0.12, so that `[patch.crates-io]` can move a whole dependency tree to
//! futexkit's locks. futexkit's `docs/migrating.md` shows how, and lists what differs.

mod condvar;
mod raw;
mod shared;

/// Finds threads that wait for each other.
#[cfg(feature = "deadlock_detection")]
pub mod deadlock {
    pub use crate::shared::deadlock::check_deadlock;
}

pub use condvar::{Condvar, WaitTimeoutResult};
pub use lock_api;
pub use raw::RawRwLock;
pub use shared::aliases::*;
pub use shared::mutex::{RawFairMutex, RawMutex};
pub use shared::once::{Once, OnceState};
pub use shared::thread_id::RawThreadId;

/// The same as `Mutex::new`.
pub const fn const_mutex<T>(value: T) -> Mutex<T> {
    Mutex::new(value)
}

/// The same as `FairMutex::new`.
pub const fn const_fair_mutex<T>(value: T) -> FairMutex<T> {
    FairMutex::new(value)
}

/// The same as `ReentrantMutex::new`.
pub const fn const_reentrant_mutex<T>(value: T) -> ReentrantMutex<T> {
    ReentrantMutex::new(value)
}

/// The same as `RwLock::new`.
pub const fn const_rwlock<T>(value: T) -> RwLock<T> {
    RwLock::new(value)
}

impl OnceState {
    /// Whether this is [`Poisoned`](Self::Poisoned).
    #[inline]
    pub fn poisoned(self) -> bool {
        self == Self::Poisoned
    }

    /// Whether this is [`Done`](Self::Done).
    #[inline]
    pub fn done(self) -> bool {
        self == Self::Done
    }
}
