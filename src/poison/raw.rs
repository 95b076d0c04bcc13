//! The locks under this module's. `checked::poison` compiles the other files over its own.

use lock_api::{RawMutex, RawRwLock};

pub(super) use crate::mutex::two_phase::TwoPhase as Mutex;
pub(super) use crate::rwlock::RwLock;

#[inline]
pub(super) const fn mutex() -> Mutex {
    Mutex::INIT
}

#[inline]
pub(super) const fn rwlock() -> RwLock {
    RwLock::INIT
}
