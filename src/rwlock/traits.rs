//! The fast paths, as `lock_api`'s traits.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use futexkit_sys::os;
use lock_api::{
    GuardNoSend as Guard, RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed,
    RawRwLockUpgrade, RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};

use super::access::Access;
use super::raw::{Refusal, RwLock, wake_after_drain};
use super::sleepers::Sleepers;
use super::state::{
    CLOSED, FAIR, READER, READERS, State, UPGRADABLE, WAKE_WRITER, WRITER, WRITERS_TURN,
};
use crate::futex::{Deadline, Futex};
use crate::observe::hooks::{self, Kind};
use crate::wait::{deadline_at, spin};

impl RwLock {
    /// Takes a read lock. Too many readers are refused, without a panic.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    #[doc(hidden)]
    pub fn read(&self, deadline: Option<Deadline>) -> Result<(), Refusal> {
        match self.read_fast() {
            true => Ok(()),
            false => self.read_slow(Access::Read, deadline),
        }
    }

    /// Takes a read lock, past a waiting writer if other readers are inside. That can starve it.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    #[doc(hidden)]
    pub fn read_recursive(&self, deadline: Option<Deadline>) -> Result<(), Refusal> {
        match self.read_fast() {
            true => Ok(()),
            false => self.read_slow(Access::Recursive, deadline),
        }
    }

    /// A reader that has only raced with other readers does not wait, and so makes no system call.
    #[cold]
    #[cfg_attr(feature = "observe", track_caller)]
    fn read_slow(&self, access: Access, deadline: Option<Deadline>) -> Result<(), Refusal> {
        let mut lost = 0;
        while State(self.word.load(Relaxed)).plus_reader().is_some() {
            spin::after_lost_race(&mut lost);
            if self.read_fast() {
                return Ok(());
            }
        }
        self.contend(access, deadline)
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn contend(&self, access: Access, deadline: Option<Deadline>) -> Result<(), Refusal> {
        let wait = || self.wait(access, deadline);
        let outcome = hooks::waiting(self, access.kind(), deadline.is_some(), wait);
        self.taken(access, outcome.is_ok());
        outcome
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_take(&self, access: Access) -> bool {
        self.taken(access, self.barge(access))
    }

    #[inline(always)]
    #[cfg_attr(feature = "observe", track_caller)]
    fn taken(&self, access: Access, acquired: bool) -> bool {
        match access.kind() {
            Kind::Upgrade if acquired => self.traded(Kind::Upgradable, Kind::Write),
            kind => _ = hooks::taken(self, kind, acquired),
        }
        acquired
    }

    #[inline(always)]
    #[cfg_attr(feature = "observe", track_caller)]
    fn traded(&self, old: Kind, new: Kind) {
        hooks::releasing(self, old);
        hooks::taken(self, new, true);
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    #[doc(hidden)]
    pub fn try_read_recursive(&self) -> bool {
        self.read_fast() || self.try_take(Access::Recursive)
    }

    /// Returns whether it took the write lock before `deadline`.
    #[cfg_attr(feature = "observe", track_caller)]
    #[doc(hidden)]
    pub fn write_deadline(&self, deadline: Deadline) -> bool {
        self.write_fast() || self.write_slow(Some(deadline))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    pub(crate) fn write_fast(&self) -> bool {
        self.taken(Access::Write, self.acquire(0, WRITER))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn upgradable_fast(&self) -> bool {
        self.taken(Access::Upgradable, self.acquire(0, UPGRADABLE))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn upgrade_fast(&self) -> bool {
        self.taken(Access::Upgrade, self.acquire(UPGRADABLE, WRITER))
    }

    /// Returns false if the deadline came first.
    #[cold]
    #[cfg_attr(feature = "observe", track_caller)]
    pub(crate) fn write_slow(&self, deadline: Option<Deadline>) -> bool {
        self.contend(Access::Write, deadline).is_ok()
    }

    #[cold]
    #[cfg_attr(feature = "observe", track_caller)]
    fn upgradable_slow(&self, deadline: Option<Deadline>) -> bool {
        self.contend(Access::Upgradable, deadline).is_ok()
    }

    #[cold]
    #[cfg_attr(feature = "observe", track_caller)]
    fn upgrade_slow(&self, deadline: Option<Deadline>) -> bool {
        self.contend(Access::Upgrade, deadline).is_ok()
    }

    /// One attempt at a read lock.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn read_fast(&self) -> bool {
        os::prefetch_for_update(&self.word);
        let state = State(self.word.load(Relaxed));
        let acquired =
            (state.plus_reader()).is_some_and(|entered| self.acquire(state.0, entered.0));
        self.taken(Access::Read, acquired)
    }

    #[inline]
    fn acquire(&self, from: u32, to: u32) -> bool {
        // Acquire: pairs with `release`, `unlock_shared` and `commit`.
        (self.word.compare_exchange(from, to, Acquire, Relaxed)).is_ok()
    }

    /// Applies `change` to a word that is `alone` if no other thread is about.
    #[inline]
    fn release(&self, alone: u32, change: impl Fn(State) -> State) {
        let next = change(State(alone)).0;
        // Release: pairs with `acquire` and `commit`.
        if (self.word.compare_exchange(alone, next, Release, Relaxed)).is_err() {
            self.change(change);
        }
    }

    #[cold]
    #[cfg_attr(feature = "observe", track_caller)]
    fn read_or_panic(&self, deadline: Option<Deadline>) -> bool {
        match self.read_slow(Access::Read, deadline) {
            Err(Refusal::TooManyReaders) => too_many_readers(),
            outcome => outcome.is_ok(),
        }
    }
}

#[cold]
fn too_many_readers() -> ! {
    panic!("futexkit: too many read guards: an RwLock admits {READERS} at once")
}

#[inline]
fn guard_if(acquired: bool) -> Option<Guard> {
    acquired.then(Guard::new)
}

#[inline]
fn upgraded_if(upgraded: bool, guard: Guard) -> Result<Guard, Guard> {
    if upgraded { Ok(guard) } else { Err(guard) }
}

// SAFETY: a thread writes only by setting `WRITER` in a word with no other holder, and nobody enters
// until it is cleared. Each acquires what the last holder released.
unsafe impl RawRwLock for RwLock {
    const INIT: Self = Self {
        word: Futex::new(0),
        sleepers: Sleepers::new(),
    };
    type SharedGuard = Guard;
    type ExclusiveGuard = Guard;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock_shared(&self) -> Guard {
        if !self.read_fast() {
            self.read_or_panic(None);
        }
        Guard::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared(&self) -> Option<Guard> {
        guard_if(self.read_fast() || self.try_take(Access::Read))
    }

    #[inline]
    unsafe fn unlock_shared(&self, _: Guard) {
        hooks::releasing(self, Kind::Read);
        let address = self.word.address();
        // Release: pairs with `acquire` and `commit`.
        let old = State(self.word.fetch_sub(READER, Release));
        if old.awaits_last_reader() {
            wake_after_drain(address, old);
        }
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock_exclusive(&self) -> Guard {
        if !self.write_fast() {
            self.write_slow(None);
        }
        Guard::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive(&self) -> Option<Guard> {
        guard_if(self.write_fast() || self.try_take(Access::Write))
    }

    #[inline]
    unsafe fn unlock_exclusive(&self, _: Guard) {
        hooks::releasing(self, Kind::Write);
        self.release(WRITER, State::unlocked);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.load().1.has(READERS | WRITER | UPGRADABLE)
    }

    /// A writer that still waits for readers does not count. So a thread that holds the
    /// lock learns exactly whether it is the writer.
    #[inline]
    fn is_locked_exclusive(&self) -> bool {
        State(self.word.load(Relaxed)).is_written()
    }
}

// SAFETY: the same releases; the turn bits only keep threads out.
unsafe impl RawRwLockFair for RwLock {
    /// The last reader keeps the lock for a sleeping writer.
    #[inline]
    unsafe fn unlock_shared_fair(&self, guard: Guard) {
        let grant = |state: State| {
            let is_awaited = state.awaits_last_reader() && state.has(WAKE_WRITER);
            (is_awaited && !state.has(UPGRADABLE))
                .then(|| State(state.0 - READER).with(WRITERS_TURN | FAIR))
        };
        hooks::releasing(self, Kind::Read);
        if !self.update(grant) {
            hooks::taken(self, Kind::Read, true);
            // SAFETY: the caller holds a read lock.
            unsafe { self.unlock_shared(guard) }
        }
    }

    /// Keeps the lock for the sleeping readers, and then for one sleeping writer.
    #[inline]
    unsafe fn unlock_exclusive_fair(&self, _: Guard) {
        hooks::releasing(self, Kind::Write);
        self.release(WRITER, |state| state.without(WRITER | CLOSED).granted());
    }
}

// SAFETY: one exchange trades the write lock for a read lock, and releases.
unsafe impl RawRwLockDowngrade for RwLock {
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn downgrade(&self, guard: Guard) -> Guard {
        self.traded(Kind::Write, Kind::Read);
        self.release(WRITER, |state| state.without(WRITER | CLOSED).with(READER));
        guard
    }
}

// SAFETY: the slow paths report success only with the lock acquired.
unsafe impl RawRwLockTimed for RwLock {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(self.read_fast() || self.read_or_panic(Some(Deadline::after(timeout))))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.read_fast() || self.read_or_panic(Some(deadline_at(timeout))))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(self.write_fast() || self.write_slow(Some(Deadline::after(timeout))))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.write_fast() || self.write_slow(Some(deadline_at(timeout))))
    }
}

// SAFETY: an upgradable reader holds `UPGRADABLE`, which keeps out writers and its own
// kind. It upgrades as a writer does, acquiring from the readers' releases.
unsafe impl RawRwLockUpgrade for RwLock {
    type UpgradableGuard = Guard;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock_upgradable(&self) -> Guard {
        if !self.upgradable_fast() {
            self.upgradable_slow(None);
        }
        Guard::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_upgradable(&self) -> Option<Guard> {
        guard_if(self.upgradable_fast() || self.try_take(Access::Upgradable))
    }

    #[inline]
    unsafe fn unlock_upgradable(&self, _: Guard) {
        hooks::releasing(self, Kind::Upgradable);
        self.release(UPGRADABLE, State::unlocked);
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn upgrade(&self, guard: Guard) -> Guard {
        if !self.upgrade_fast() {
            self.upgrade_slow(None);
        }
        guard
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn try_upgrade(&self, guard: Guard) -> Result<Guard, Guard> {
        upgraded_if(self.try_take(Access::Upgrade), guard)
    }
}

// SAFETY: as for `RawRwLockFair`.
unsafe impl RawRwLockUpgradeFair for RwLock {
    #[inline]
    unsafe fn unlock_upgradable_fair(&self, _: Guard) {
        hooks::releasing(self, Kind::Upgradable);
        self.release(UPGRADABLE, |state| {
            state.without(UPGRADABLE | CLOSED).granted()
        });
    }
}

// SAFETY: each is one releasing exchange, so no writer comes in between.
unsafe impl RawRwLockUpgradeDowngrade for RwLock {
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn downgrade_upgradable(&self, guard: Guard) -> Guard {
        if !self.update(|state| state.without(UPGRADABLE | CLOSED).plus_reader()) {
            // SAFETY: the caller holds the upgradable guard, and `lock_api` wants it gone on a panic.
            unsafe { self.unlock_upgradable(guard) };
            too_many_readers();
        }
        self.traded(Kind::Upgradable, Kind::Read);
        guard
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn downgrade_to_upgradable(&self, guard: Guard) -> Guard {
        self.traded(Kind::Write, Kind::Upgradable);
        self.release(WRITER, |state| {
            state.without(WRITER | CLOSED).with(UPGRADABLE)
        });
        guard
    }
}

// SAFETY: as for `RawRwLockTimed`; an upgrade that times out keeps its guard.
unsafe impl RawRwLockUpgradeTimed for RwLock {
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_upgradable_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(self.upgradable_fast() || self.upgradable_slow(Some(Deadline::after(timeout))))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_upgradable_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.upgradable_fast() || self.upgradable_slow(Some(deadline_at(timeout))))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn try_upgrade_for(&self, guard: Guard, timeout: Duration) -> Result<Guard, Guard> {
        upgraded_if(
            self.upgrade_fast() || self.upgrade_slow(Some(Deadline::after(timeout))),
            guard,
        )
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    unsafe fn try_upgrade_until(&self, guard: Guard, timeout: Instant) -> Result<Guard, Guard> {
        upgraded_if(
            self.upgrade_fast() || self.upgrade_slow(Some(deadline_at(timeout))),
            guard,
        )
    }
}

impl Default for RwLock {
    fn default() -> Self {
        Self::INIT
    }
}

impl fmt::Debug for RwLock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (_, state) = self.load();
        f.debug_struct("RwLock")
            .field("readers", &(state.0 & READERS))
            .field("upgradable", &state.has(UPGRADABLE))
            .field("writer", &state.is_written())
            .finish()
    }
}
