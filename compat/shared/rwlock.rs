//! The reader-writer lock, apart from either `lock_api`'s traits.

use futexkit::bridge::{self, Refusal};
use futexkit::lock_api::{
    GuardNoSend, RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed, RawRwLockUpgrade,
    RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};
use futexkit::raw;

use super::request::{Mode, Wait};
use super::watch;

const HELD: GuardNoSend = GuardNoSend::new();

/// A futexkit lock that the deadlock detector sees. Callers pass constants, so that inlining
/// leaves one arm of each `match`.
pub(crate) struct Watched(pub raw::RwLock);

impl Watched {
    pub const fn new() -> Self {
        Self(raw::RwLock::INIT)
    }

    #[inline(always)]
    pub fn acquire(&self, mode: Mode, wait: Wait) -> bool {
        let attempt = |wait| self.attempt(mode, wait).is_some();
        watch::acquire(self, mode, wait, attempt, || bridge::is_closed(&self.0))
    }

    #[inline(always)]
    fn attempt(&self, mode: Mode, wait: Wait) -> Option<GuardNoSend> {
        let lock = &self.0;
        match (mode, wait) {
            (Mode::Read, Wait::No) => lock.try_lock_shared(),
            (Mode::Read, Wait::For(time)) => lock.try_lock_shared_for(time),
            (Mode::Read, Wait::Until(end)) => lock.try_lock_shared_until(end),
            (Mode::Read, Wait::Forever) => Some(lock.lock_shared()),
            (Mode::Upgradable, Wait::No) => lock.try_lock_upgradable(),
            (Mode::Upgradable, Wait::For(time)) => lock.try_lock_upgradable_for(time),
            (Mode::Upgradable, Wait::Until(end)) => lock.try_lock_upgradable_until(end),
            (Mode::Upgradable, Wait::Forever) => Some(lock.lock_upgradable()),
            (Mode::Write, Wait::No) => lock.try_lock_exclusive(),
            (Mode::Write, Wait::For(time)) => lock.try_lock_exclusive_for(time),
            (Mode::Write, Wait::Until(end)) => lock.try_lock_exclusive_until(end),
            (Mode::Write, Wait::Forever) => Some(lock.lock_exclusive()),
            (Mode::Recursive, Wait::No) => bridge::try_read_recursive(lock).then_some(HELD),
            (Mode::Recursive, _) => match bridge::read_recursive(lock, wait.deadline()) {
                Ok(()) => Some(HELD),
                Err(Refusal::TimedOut) => None,
                Err(Refusal::TooManyReaders) => panic!("futexkit: too many read guards"),
            },
        }
    }

    /// # Safety
    ///
    /// The caller holds the lock in that mode.
    #[inline(always)]
    pub unsafe fn release(&self, mode: Mode, fair: bool) {
        watch::release(self, mode);
        // SAFETY: the caller's promise.
        unsafe {
            match mode {
                Mode::Read | Mode::Recursive if fair => self.0.unlock_shared_fair(HELD),
                Mode::Read | Mode::Recursive => self.0.unlock_shared(HELD),
                Mode::Upgradable if fair => self.0.unlock_upgradable_fair(HELD),
                Mode::Upgradable => self.0.unlock_upgradable(HELD),
                Mode::Write if fair => self.0.unlock_exclusive_fair(HELD),
                Mode::Write => self.0.unlock_exclusive(HELD),
            }
        }
    }

    /// # Safety
    ///
    /// The caller holds the upgradable lock.
    #[inline(always)]
    pub unsafe fn upgrade(&self, wait: Wait) -> bool {
        // SAFETY: the caller's promise. A failed attempt keeps the upgradable lock.
        let attempt = |wait| unsafe {
            match wait {
                Wait::No => self.0.try_upgrade(HELD),
                Wait::For(time) => self.0.try_upgrade_for(HELD, time),
                Wait::Until(end) => self.0.try_upgrade_until(HELD, end),
                Wait::Forever => Ok(self.0.upgrade(HELD)),
            }
            .is_ok()
        };
        // To the detector this is a plain writer, which must not seem to wait for itself.
        watch::release(self, Mode::Upgradable);
        let upgraded = watch::acquire(self, Mode::Write, wait, attempt, || false);
        if !upgraded {
            watch::hold(self, Mode::Upgradable);
        }
        upgraded
    }

    /// # Safety
    ///
    /// The caller holds the lock in the mode `from`, and `to` is a weaker one.
    #[inline(always)]
    pub unsafe fn downgrade(&self, from: Mode, to: Mode) {
        watch::release(self, from);
        // SAFETY: the caller's promise.
        unsafe {
            match (from, to) {
                (Mode::Write, Mode::Upgradable) => self.0.downgrade_to_upgradable(HELD),
                (Mode::Write, _) => self.0.downgrade(HELD),
                _ => self.0.downgrade_upgradable(HELD),
            }
        };
        watch::hold(self, to);
    }

    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.is_locked()
    }
}
