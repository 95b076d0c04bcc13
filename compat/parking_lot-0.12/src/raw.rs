//! The traits of `lock_api` 0.4, for the raw locks.
//!
//! Every method is the like-named one of a futexkit lock, which keeps the trait's promises.
#![expect(
    unsafe_op_in_unsafe_fn,
    reason = "each unsafe method only passes on its caller's promise to hold the lock"
)]

use std::time::{Duration, Instant};

use crate::shared::mutex::{RawFairMutex, RawMutex};
use crate::shared::request::Mode::{Read, Recursive, Upgradable, Write};
use crate::shared::request::Wait::{For, Forever, No, Until};
use crate::shared::rwlock::Watched;
use crate::shared::{Guard, inlined};

macro_rules! mutexes {
    ($($lock:ty),+) => {$(
        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutex for $lock {
            const INIT: Self = Self::new();
            type GuardMarker = Guard;

            inlined! {
                fn lock(&self) { self.inner().acquire(Forever); }
                fn try_lock(&self) -> bool { self.inner().acquire(No) }
                unsafe fn unlock(&self) { self.inner().release(false) }
                fn is_locked(&self) -> bool { self.inner().is_held() }
            }
        }

        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutexFair for $lock {
            inlined! {
                unsafe fn unlock_fair(&self) { self.inner().release(true) }
            }
        }

        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutexTimed for $lock {
            type Duration = Duration;
            type Instant = Instant;

            inlined! {
                fn try_lock_for(&self, time: Duration) -> bool { self.inner().acquire(For(time)) }
                fn try_lock_until(&self, end: Instant) -> bool { self.inner().acquire(Until(end)) }
            }
        }
    )+};
}

mutexes!(RawMutex, RawFairMutex);

/// The raw lock of [`RwLock`](crate::RwLock): futexkit's reader-writer lock.
pub struct RawRwLock(Watched);

/// For the calls that panic at too many readers, and that `lock_api` 0.4 makes on behalf of a live
/// guard. Unwinding would drop that guard, which holds nothing then.
macro_rules! or_abort {
    ($call:expr) => {{
        let on_panic = Abort;
        $call;
        std::mem::forget(on_panic);
    }};
}

struct Abort;

impl Drop for Abort {
    fn drop(&mut self) {
        std::process::abort();
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLock for RawRwLock {
    const INIT: Self = Self(Watched::new());
    type GuardMarker = Guard;

    inlined! {
        fn lock_shared(&self) { or_abort!(self.0.acquire(Read, Forever)) }
        fn try_lock_shared(&self) -> bool { self.0.acquire(Read, No) }
        unsafe fn unlock_shared(&self) { self.0.release(Read, false) }
        fn lock_exclusive(&self) { self.0.acquire(Write, Forever); }
        fn try_lock_exclusive(&self) -> bool { self.0.acquire(Write, No) }
        unsafe fn unlock_exclusive(&self) { self.0.release(Write, false) }
        fn is_locked(&self) -> bool { self.0.is_held() }
        /// In this version a writer counts while it still waits for readers.
        fn is_locked_exclusive(&self) -> bool { self.0.0.is_closed() }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockFair for RawRwLock {
    inlined! {
        unsafe fn unlock_shared_fair(&self) { self.0.release(Read, true) }
        unsafe fn unlock_exclusive_fair(&self) { self.0.release(Write, true) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockDowngrade for RawRwLock {
    inlined! {
        unsafe fn downgrade(&self) { self.0.downgrade(Write, Read) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockTimed for RawRwLock {
    type Duration = Duration;
    type Instant = Instant;

    inlined! {
        fn try_lock_shared_for(&self, time: Duration) -> bool { self.0.acquire(Read, For(time)) }
        fn try_lock_shared_until(&self, end: Instant) -> bool { self.0.acquire(Read, Until(end)) }
        fn try_lock_exclusive_for(&self, time: Duration) -> bool {
            self.0.acquire(Write, For(time))
        }
        fn try_lock_exclusive_until(&self, end: Instant) -> bool {
            self.0.acquire(Write, Until(end))
        }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockRecursive for RawRwLock {
    inlined! {
        fn lock_shared_recursive(&self) { self.0.acquire(Recursive, Forever); }
        fn try_lock_shared_recursive(&self) -> bool { self.0.acquire(Recursive, No) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockRecursiveTimed for RawRwLock {
    inlined! {
        fn try_lock_shared_recursive_for(&self, time: Duration) -> bool {
            self.0.acquire(Recursive, For(time))
        }
        fn try_lock_shared_recursive_until(&self, end: Instant) -> bool {
            self.0.acquire(Recursive, Until(end))
        }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockUpgrade for RawRwLock {
    inlined! {
        fn lock_upgradable(&self) { self.0.acquire(Upgradable, Forever); }
        fn try_lock_upgradable(&self) -> bool { self.0.acquire(Upgradable, No) }
        unsafe fn unlock_upgradable(&self) { self.0.release(Upgradable, false) }
        unsafe fn upgrade(&self) { self.0.upgrade(Forever); }
        unsafe fn try_upgrade(&self) -> bool { self.0.upgrade(No) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockUpgradeFair for RawRwLock {
    inlined! {
        unsafe fn unlock_upgradable_fair(&self) { self.0.release(Upgradable, true) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockUpgradeDowngrade for RawRwLock {
    inlined! {
        unsafe fn downgrade_upgradable(&self) { or_abort!(self.0.downgrade(Upgradable, Read)) }
        unsafe fn downgrade_to_upgradable(&self) { self.0.downgrade(Write, Upgradable) }
    }
}

// SAFETY: see the top of the file.
unsafe impl lock_api::RawRwLockUpgradeTimed for RawRwLock {
    inlined! {
        fn try_lock_upgradable_for(&self, time: Duration) -> bool {
            self.0.acquire(Upgradable, For(time))
        }
        fn try_lock_upgradable_until(&self, end: Instant) -> bool {
            self.0.acquire(Upgradable, Until(end))
        }
        unsafe fn try_upgrade_for(&self, time: Duration) -> bool { self.0.upgrade(For(time)) }
        unsafe fn try_upgrade_until(&self, end: Instant) -> bool { self.0.upgrade(Until(end)) }
    }
}
