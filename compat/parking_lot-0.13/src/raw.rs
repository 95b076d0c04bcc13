//! The traits of `lock_api` 0.5, for the raw locks.
//!
//! Every method is the like-named one of a futexkit lock, which keeps the trait's promises.
#![expect(
    unsafe_op_in_unsafe_fn,
    reason = "each unsafe method only passes on its caller's promise to hold the lock"
)]

use std::time::{Duration, Instant};

use crate::shared::mutex::{RawFairMutex, RawMutex};
use crate::shared::request::Mode::{self, Read, Recursive, Upgradable, Write};
use crate::shared::request::Wait::{self, For, Forever, No, Until};
use crate::shared::rwlock::Watched;
use crate::shared::{Guard, inlined};

macro_rules! mutexes {
    ($($lock:ty),+) => {$(
        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutex for $lock {
            const INIT: Self = Self::new();
            type Guard = Guard;

            inlined! {
                fn lock(&self) -> Guard { self.inner().acquire(Forever); Guard::new() }
                fn try_lock(&self) -> Option<Guard> { self.inner().acquire(No).then(Guard::new) }
                unsafe fn unlock(&self, _: Guard) { self.inner().release(false) }
                fn is_locked(&self) -> bool { self.inner().is_held() }
            }
        }

        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutexFair for $lock {
            inlined! {
                unsafe fn unlock_fair(&self, _: Guard) { self.inner().release(true) }
            }
        }

        // SAFETY: see the top of the file.
        unsafe impl lock_api::RawMutexTimed for $lock {
            type Duration = Duration;
            type Instant = Instant;

            inlined! {
                fn try_lock_for(&self, time: Duration) -> Option<Guard> {
                    self.inner().acquire(For(time)).then(Guard::new)
                }
                fn try_lock_until(&self, end: Instant) -> Option<Guard> {
                    self.inner().acquire(Until(end)).then(Guard::new)
                }
            }
        }
    )+};
}

mutexes!(RawMutex, RawFairMutex);

/// The raw lock of [`RwLock`](crate::RwLock), or with `RECURSIVE` of
/// [`RecursiveRwLock`](crate::RecursiveRwLock): futexkit's reader-writer lock.
pub struct RawRwLock<const RECURSIVE: bool = false>(Watched);

impl<const RECURSIVE: bool> RawRwLock<RECURSIVE> {
    const READ: Mode = if RECURSIVE { Recursive } else { Read };

    #[inline(always)]
    #[track_caller]
    fn take(&self, mode: Mode, wait: Wait) -> Option<Guard> {
        self.0.acquire(mode, wait).then(Guard::new)
    }

    #[inline(always)]
    #[track_caller]
    unsafe fn raise(&self, guard: Guard, wait: Wait) -> Result<Guard, Guard> {
        if self.0.upgrade(wait) {
            Ok(guard)
        } else {
            Err(guard)
        }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLock for RawRwLock<RECURSIVE> {
    const INIT: Self = Self(Watched::new());
    type SharedGuard = Guard;
    type ExclusiveGuard = Guard;

    inlined! {
        fn lock_shared(&self) -> Guard { self.0.acquire(Self::READ, Forever); Guard::new() }
        fn try_lock_shared(&self) -> Option<Guard> { self.take(Self::READ, No) }
        unsafe fn unlock_shared(&self, _: Guard) { self.0.release(Read, false) }
        fn lock_exclusive(&self) -> Guard { self.0.acquire(Write, Forever); Guard::new() }
        fn try_lock_exclusive(&self) -> Option<Guard> { self.take(Write, No) }
        unsafe fn unlock_exclusive(&self, _: Guard) { self.0.release(Write, false) }
        fn is_locked(&self) -> bool { self.0.is_held() }
        fn is_locked_exclusive(&self) -> bool { self.0.0.is_locked_exclusive() }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockFair for RawRwLock<RECURSIVE> {
    inlined! {
        unsafe fn unlock_shared_fair(&self, _: Guard) { self.0.release(Read, true) }
        unsafe fn unlock_exclusive_fair(&self, _: Guard) { self.0.release(Write, true) }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockDowngrade for RawRwLock<RECURSIVE> {
    inlined! {
        unsafe fn downgrade(&self, guard: Guard) -> Guard { self.0.downgrade(Write, Read); guard }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockTimed for RawRwLock<RECURSIVE> {
    type Duration = Duration;
    type Instant = Instant;

    inlined! {
        fn try_lock_shared_for(&self, time: Duration) -> Option<Guard> {
            self.take(Self::READ, For(time))
        }
        fn try_lock_shared_until(&self, end: Instant) -> Option<Guard> {
            self.take(Self::READ, Until(end))
        }
        fn try_lock_exclusive_for(&self, time: Duration) -> Option<Guard> {
            self.take(Write, For(time))
        }
        fn try_lock_exclusive_until(&self, end: Instant) -> Option<Guard> {
            self.take(Write, Until(end))
        }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockUpgrade for RawRwLock<RECURSIVE> {
    type UpgradableGuard = Guard;

    inlined! {
        fn lock_upgradable(&self) -> Guard { self.0.acquire(Upgradable, Forever); Guard::new() }
        fn try_lock_upgradable(&self) -> Option<Guard> { self.take(Upgradable, No) }
        unsafe fn unlock_upgradable(&self, _: Guard) { self.0.release(Upgradable, false) }
        unsafe fn upgrade(&self, guard: Guard) -> Guard { self.0.upgrade(Forever); guard }
        unsafe fn try_upgrade(&self, guard: Guard) -> Result<Guard, Guard> { self.raise(guard, No) }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockUpgradeFair for RawRwLock<RECURSIVE> {
    inlined! {
        unsafe fn unlock_upgradable_fair(&self, _: Guard) { self.0.release(Upgradable, true) }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockUpgradeDowngrade for RawRwLock<RECURSIVE> {
    inlined! {
        unsafe fn downgrade_upgradable(&self, guard: Guard) -> Guard {
            self.0.downgrade(Upgradable, Read);
            guard
        }
        unsafe fn downgrade_to_upgradable(&self, guard: Guard) -> Guard {
            self.0.downgrade(Write, Upgradable);
            guard
        }
    }
}

// SAFETY: see the top of the file.
unsafe impl<const RECURSIVE: bool> lock_api::RawRwLockUpgradeTimed for RawRwLock<RECURSIVE> {
    inlined! {
        fn try_lock_upgradable_for(&self, time: Duration) -> Option<Guard> {
            self.take(Upgradable, For(time))
        }
        fn try_lock_upgradable_until(&self, end: Instant) -> Option<Guard> {
            self.take(Upgradable, Until(end))
        }
        unsafe fn try_upgrade_for(&self, guard: Guard, time: Duration) -> Result<Guard, Guard> {
            self.raise(guard, For(time))
        }
        unsafe fn try_upgrade_until(&self, guard: Guard, end: Instant) -> Result<Guard, Guard> {
            self.raise(guard, Until(end))
        }
    }
}
