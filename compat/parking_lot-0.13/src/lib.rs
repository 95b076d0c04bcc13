//! **This is futexkit, not the original parking_lot.** It has the names, features and behaviour
//! of parking_lot 0.13, so that `[patch.crates-io]` can move a whole dependency tree to
//! futexkit's locks. futexkit's `docs/migrating.md` shows how, and lists what differs.

mod condvar;
mod once;
mod raw;
mod shared;

/// Finds threads that wait for each other.
#[cfg(feature = "deadlock_detection")]
pub mod deadlock {
    pub use crate::shared::deadlock::check_deadlock;
}

pub use condvar::{Condvar, RawCondvar};
pub use lock_api;
pub use lock_api::WaitTimeoutResult;
pub use raw::RawRwLock;
pub use shared::aliases::*;
pub use shared::mutex::{RawFairMutex, RawMutex};
pub use shared::once::{Once, OnceState};
pub use shared::thread_id::RawThreadId;

/// The raw lock of [`RecursiveRwLock`].
pub type RawRwLockRecursive = RawRwLock<true>;

/// An [`RwLock`] whose readers pass a waiting writer while any reader is inside. So a thread may
/// read it twice, and readers can starve a writer.
pub type RecursiveRwLock<T> = lock_api::RwLock<RawRwLockRecursive, T>;
/// Shares a [`RecursiveRwLock`] until it is dropped.
pub type RecursiveRwLockReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, RawRwLockRecursive, T>;
/// Holds a [`RecursiveRwLock`] alone until it is dropped.
pub type RecursiveRwLockWriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, RawRwLockRecursive, T>;
/// Shares a [`RecursiveRwLock`] with plain readers only, and can become its writer.
pub type RecursiveRwLockUpgradableReadGuard<'a, T> =
    lock_api::RwLockUpgradableReadGuard<'a, RawRwLockRecursive, T>;
/// A [`RecursiveRwLockReadGuard`] narrowed to a part of the data.
pub type MappedRecursiveRwLockReadGuard<'a, T> =
    lock_api::MappedRwLockReadGuard<'a, RawRwLockRecursive, T>;
/// A [`RecursiveRwLockWriteGuard`] narrowed to a part of the data.
pub type MappedRecursiveRwLockWriteGuard<'a, T> =
    lock_api::MappedRwLockWriteGuard<'a, RawRwLockRecursive, T>;
