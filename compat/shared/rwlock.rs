//! The reader-writer lock, apart from either `lock_api`'s traits.

use futexkit::internal::Refusal;
use futexkit::lock_api::{
    GuardNoSend, RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed, RawRwLockUpgrade,
    RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};
use futexkit::raw;

use super::request::{Claim, Mode, Request, Wait};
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
    #[track_caller]
    pub fn acquire(&self, mode: Mode, wait: Wait) -> bool {
        watch::acquire(Take(self, mode), wait)
    }

    #[inline(always)]
    #[track_caller]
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
            (Mode::Recursive, Wait::No) => lock.try_read_recursive().then_some(HELD),
            (Mode::Recursive, _) => match lock.read_recursive(wait.deadline()) {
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
    #[track_caller]
    pub unsafe fn upgrade(&self, wait: Wait) -> bool {
        // To the detector this is a plain writer, which must not seem to wait for itself.
        watch::release(self, Mode::Upgradable);
        let upgraded = watch::acquire(Upgrade(self), wait);
        if !upgraded {
            watch::hold(self, Mode::Upgradable);
        }
        upgraded
    }

    /// # Safety
    ///
    /// The caller holds the lock in the mode `from`, and `to` is a weaker one.
    #[inline(always)]
    #[track_caller]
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

#[derive(Clone, Copy)]
struct Take<'a>(&'a Watched, Mode);

impl Request for Take<'_> {
    #[inline(always)]
    #[track_caller]
    fn attempt(self, wait: Wait) -> bool {
        self.0.attempt(self.1, wait).is_some()
    }

    fn claim(self) -> Claim {
        (std::ptr::from_ref(self.0).addr(), self.1)
    }

    fn rwlock(&self) -> Option<&raw::RwLock> {
        Some(&self.0.0)
    }
}

/// Made only by a thread that holds the upgradable lock, and not used again after it succeeds.
#[derive(Clone, Copy)]
struct Upgrade<'a>(&'a Watched);

impl Request for Upgrade<'_> {
    #[inline(always)]
    #[track_caller]
    fn attempt(self, wait: Wait) -> bool {
        let lock = &self.0.0;
        // SAFETY: this thread holds the upgradable lock, and a failed attempt keeps it.
        unsafe {
            match wait {
                Wait::No => lock.try_upgrade(HELD),
                Wait::For(time) => lock.try_upgrade_for(HELD, time),
                Wait::Until(end) => lock.try_upgrade_until(HELD, end),
                Wait::Forever => Ok(lock.upgrade(HELD)),
            }
            .is_ok()
        }
    }

    fn claim(self) -> Claim {
        Take(self.0, Mode::Write).claim()
    }

    fn rwlock(&self) -> Option<&raw::RwLock> {
        Some(&self.0.0)
    }
}
