//! `lock_api`'s reader-writer traits for [`Checked`]. For lock order, every kind of guard counts
//! alike: a waiting writer makes even readers wait for each other.

use std::panic::Location;
use std::time::{Duration, Instant};

use lock_api::{
    GuardNoSend as Guard, RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed,
    RawRwLockUpgrade, RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};

use super::watcher::Access::{Exclusive, Shared};
use super::watcher::{Checked, relocked};
use crate::raw::RwLock;

macro_rules! locks {
    ($access:ident: $lock:ident, $try:ident) => {
        #[inline]
        #[track_caller]
        fn $lock(&self) -> Guard {
            self.acquire($access, RwLock::$try, RwLock::$lock)
        }

        #[inline]
        #[track_caller]
        fn $try(&self) -> Option<Guard> {
            self.try_acquire($access, RwLock::$try)
        }
    };
}

macro_rules! timed_locks {
    ($access:ident, $try:ident: $($lock:ident($time:ty)),+) => {$(
        #[track_caller]
        fn $lock(&self, timeout: $time) -> Option<Guard> {
            self.acquire_timed($access, RwLock::$try, |raw| raw.$lock(timeout))
        }
    )+};
}

macro_rules! unlocks {
    ($($access:ident: $unlock:ident),+) => {$(
        #[inline]
        #[track_caller]
        unsafe fn $unlock(&self, guard: Guard) {
            // SAFETY: the caller holds this lock in this way, and so the inner one.
            self.release($access, |raw| unsafe { raw.$unlock(guard) });
        }
    )+};
}

macro_rules! downgrades {
    ($($downgrade:ident),+) => {$(
        #[cfg_attr(feature = "observe", track_caller)]
        unsafe fn $downgrade(&self, guard: Guard) -> Guard {
            self.downgrading();
            // SAFETY: the caller is the writer of this lock, and so of the inner one.
            unsafe { self.inner.$downgrade(guard) }
        }
    )+};
}

macro_rules! timed_upgrades {
    ($($upgrade:ident($time:ty)),+) => {$(
        #[track_caller]
        unsafe fn $upgrade(&self, guard: Guard, timeout: $time) -> Result<Guard, Guard> {
            // SAFETY: the caller holds the upgradable lock, and still does after a failed attempt.
            unsafe { self.upgrade_or(guard, true, |guard| self.inner.$upgrade(guard, timeout)) }
        }
    )+};
}

impl Checked<RwLock> {
    /// # Safety
    ///
    /// The caller holds the upgradable lock.
    #[track_caller]
    unsafe fn upgrade_or<E>(
        &self,
        guard: Guard,
        timed: bool,
        wait: impl FnOnce(Guard) -> Result<Guard, E>,
    ) -> Result<Guard, E> {
        // SAFETY: the caller holds the upgradable lock.
        let attempt = || unsafe { self.inner.try_upgrade(guard) };
        self.acquire_upgrade(timed, attempt, wait)
    }
}

// SAFETY: a guard is returned only if the inner lock gave it, and every change goes to it once.
unsafe impl RawRwLock for Checked<RwLock> {
    const INIT: Self = Self::new(RwLock::INIT, None, None);
    type SharedGuard = Guard;
    type ExclusiveGuard = Guard;

    locks!(Shared: lock_shared, try_lock_shared);
    locks!(Exclusive: lock_exclusive, try_lock_exclusive);
    unlocks!(Shared: unlock_shared, Exclusive: unlock_exclusive);

    fn is_locked(&self) -> bool {
        self.inner.is_locked()
    }

    fn is_locked_exclusive(&self) -> bool {
        self.inner.is_locked_exclusive()
    }
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockFair for Checked<RwLock> {
    unlocks!(Shared: unlock_shared_fair, Exclusive: unlock_exclusive_fair);
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockDowngrade for Checked<RwLock> {
    downgrades!(downgrade);
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockTimed for Checked<RwLock> {
    type Duration = Duration;
    type Instant = Instant;

    timed_locks!(Shared, try_lock_shared:
        try_lock_shared_for(Duration), try_lock_shared_until(Instant));
    timed_locks!(Exclusive, try_lock_exclusive:
        try_lock_exclusive_for(Duration), try_lock_exclusive_until(Instant));
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockUpgrade for Checked<RwLock> {
    type UpgradableGuard = Guard;

    locks!(Shared: lock_upgradable, try_lock_upgradable);
    unlocks!(Shared: unlock_upgradable);

    #[track_caller]
    unsafe fn upgrade(&self, guard: Guard) -> Guard {
        if let Some(other) = self.check_upgrade() {
            // SAFETY: the caller holds the upgradable lock and has given up its guard, which
            // `lock_api` neither uses nor drops after a panic here.
            unsafe { self.unlock_upgradable(guard) };
            relocked(&self.name(), other, Location::caller());
        }
        // SAFETY: the caller holds the upgradable lock, and still does after a failed attempt.
        let Ok(guard) = unsafe {
            self.upgrade_or::<std::convert::Infallible>(guard, false, |guard| {
                Ok(self.inner.upgrade(guard))
            })
        };
        guard
    }

    #[track_caller]
    unsafe fn try_upgrade(&self, guard: Guard) -> Result<Guard, Guard> {
        // SAFETY: the caller holds the upgradable lock.
        let guard = unsafe { self.inner.try_upgrade(guard) }?;
        self.upgraded_at_once();
        Ok(guard)
    }
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockUpgradeFair for Checked<RwLock> {
    unlocks!(Shared: unlock_upgradable_fair);
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockUpgradeDowngrade for Checked<RwLock> {
    downgrades!(downgrade_to_upgradable);

    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn downgrade_upgradable(&self, guard: Guard) -> Guard {
        // SAFETY: the caller holds the upgradable lock, and so the inner one.
        unsafe { self.inner.downgrade_upgradable(guard) }
    }
}

// SAFETY: as for `RawRwLock`.
unsafe impl RawRwLockUpgradeTimed for Checked<RwLock> {
    timed_locks!(Shared, try_lock_upgradable:
        try_lock_upgradable_for(Duration), try_lock_upgradable_until(Instant));
    timed_upgrades!(try_upgrade_for(Duration), try_upgrade_until(Instant));
}
