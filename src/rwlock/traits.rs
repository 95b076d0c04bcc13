//! The fast paths, as `lock_api`'s traits.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use lock_api::{
    GuardNoSend as Guard, RawRwLock, RawRwLockDowngrade, RawRwLockFair, RawRwLockTimed,
    RawRwLockUpgrade, RawRwLockUpgradeDowngrade, RawRwLockUpgradeFair, RawRwLockUpgradeTimed,
};

use super::access::Access;
use super::sleepers::Sleepers;
use super::state::{
    CLOSED, FAIR, READER, READERS, State, UPGRADABLE, WAKE_WRITER, WRITER, WRITERS_TURN,
};
use super::{Refusal, RwLock};
use crate::futex::{Deadline, Futex};
use crate::wait::deadline_at;

impl RwLock {
    #[inline]
    pub(crate) fn read(&self, deadline: Option<Deadline>) -> Result<(), Refusal> {
        match self.read_fast() {
            true => Ok(()),
            false => self.read_slow(Access::Read, deadline),
        }
    }

    /// Takes a read lock, past a waiting writer if other readers are inside.
    #[inline]
    pub(crate) fn read_recursive(&self, deadline: Option<Deadline>) -> Result<(), Refusal> {
        match self.read_fast() {
            true => Ok(()),
            false => self.read_slow(Access::Recursive, deadline),
        }
    }

    /// A reader that has only raced with other readers does not wait, and so makes no system call.
    #[cold]
    fn read_slow(&self, access: Access, deadline: Option<Deadline>) -> Result<(), Refusal> {
        let enter = |word| Some(State(word).plus_reader()?.0);
        // Acquire: as in `acquire`.
        if self.word.try_update(Acquire, Relaxed, enter).is_ok() {
            return Ok(());
        }
        self.wait(access, deadline)
    }

    #[inline]
    pub(crate) fn try_read_recursive(&self) -> bool {
        self.read_fast() || self.barge(Access::Recursive)
    }

    #[inline]
    pub(crate) fn write_fast(&self) -> bool {
        self.acquire(0, WRITER)
    }

    /// Returns false if the deadline came first.
    #[cold]
    pub(crate) fn write_slow(&self, deadline: Option<Deadline>) -> bool {
        self.wait(Access::Write, deadline).is_ok()
    }

    #[cold]
    fn upgradable_slow(&self, deadline: Option<Deadline>) -> bool {
        self.wait(Access::Upgradable, deadline).is_ok()
    }

    #[cold]
    fn upgrade_slow(&self, deadline: Option<Deadline>) -> bool {
        self.wait(Access::Upgrade, deadline).is_ok()
    }

    /// One attempt at a read lock.
    #[inline]
    fn read_fast(&self) -> bool {
        let state = State(self.word.load(Relaxed));
        (state.plus_reader()).is_some_and(|entered| self.acquire(state.0, entered.0))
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
    fn lock_shared(&self) -> Guard {
        if !self.read_fast() {
            self.read_or_panic(None);
        }
        Guard::new()
    }

    #[inline]
    fn try_lock_shared(&self) -> Option<Guard> {
        guard_if(self.read_fast() || self.barge(Access::Read))
    }

    #[inline]
    unsafe fn unlock_shared(&self, _: Guard) {
        let address = self.word.address();
        // Release: pairs with `acquire` and `commit`.
        let old = State(self.word.fetch_sub(READER, Release));
        if old.awaits_last_reader() {
            super::wake_after_drain(address, old);
        }
    }

    #[inline]
    fn lock_exclusive(&self) -> Guard {
        if !self.acquire(0, WRITER) {
            self.write_slow(None);
        }
        Guard::new()
    }

    #[inline]
    fn try_lock_exclusive(&self) -> Option<Guard> {
        guard_if(self.acquire(0, WRITER) || self.barge(Access::Write))
    }

    #[inline]
    unsafe fn unlock_exclusive(&self, _: Guard) {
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
        if !self.update(grant) {
            // SAFETY: the caller holds a read lock.
            unsafe { self.unlock_shared(guard) }
        }
    }

    /// Keeps the lock for the sleeping readers, and then for one sleeping writer.
    #[inline]
    unsafe fn unlock_exclusive_fair(&self, _: Guard) {
        self.release(WRITER, |state| state.without(WRITER | CLOSED).granted());
    }
}

// SAFETY: one exchange trades the write lock for a read lock, and releases.
unsafe impl RawRwLockDowngrade for RwLock {
    #[inline]
    unsafe fn downgrade(&self, guard: Guard) -> Guard {
        self.release(WRITER, |state| state.without(WRITER | CLOSED).with(READER));
        guard
    }
}

// SAFETY: the slow paths report success only with the lock acquired.
unsafe impl RawRwLockTimed for RwLock {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    fn try_lock_shared_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(self.read_fast() || self.read_or_panic(Some(Deadline::after(timeout))))
    }

    #[inline]
    fn try_lock_shared_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.read_fast() || self.read_or_panic(Some(deadline_at(timeout))))
    }

    #[inline]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(self.acquire(0, WRITER) || self.write_slow(Some(Deadline::after(timeout))))
    }

    #[inline]
    fn try_lock_exclusive_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.acquire(0, WRITER) || self.write_slow(Some(deadline_at(timeout))))
    }
}

// SAFETY: an upgradable reader holds `UPGRADABLE`, which keeps out writers and its own
// kind. It upgrades as a writer does, acquiring from the readers' releases.
unsafe impl RawRwLockUpgrade for RwLock {
    type UpgradableGuard = Guard;

    #[inline]
    fn lock_upgradable(&self) -> Guard {
        if !self.acquire(0, UPGRADABLE) {
            self.upgradable_slow(None);
        }
        Guard::new()
    }

    #[inline]
    fn try_lock_upgradable(&self) -> Option<Guard> {
        guard_if(self.acquire(0, UPGRADABLE) || self.barge(Access::Upgradable))
    }

    #[inline]
    unsafe fn unlock_upgradable(&self, _: Guard) {
        self.release(UPGRADABLE, State::unlocked);
    }

    #[inline]
    unsafe fn upgrade(&self, guard: Guard) -> Guard {
        if !self.acquire(UPGRADABLE, WRITER) {
            self.upgrade_slow(None);
        }
        guard
    }

    #[inline]
    unsafe fn try_upgrade(&self, guard: Guard) -> Result<Guard, Guard> {
        upgraded_if(self.barge(Access::Upgrade), guard)
    }
}

// SAFETY: as for `RawRwLockFair`.
unsafe impl RawRwLockUpgradeFair for RwLock {
    #[inline]
    unsafe fn unlock_upgradable_fair(&self, _: Guard) {
        self.release(UPGRADABLE, |state| {
            state.without(UPGRADABLE | CLOSED).granted()
        });
    }
}

// SAFETY: each is one releasing exchange, so no writer comes in between.
unsafe impl RawRwLockUpgradeDowngrade for RwLock {
    #[inline]
    unsafe fn downgrade_upgradable(&self, guard: Guard) -> Guard {
        if !self.update(|state| state.without(UPGRADABLE | CLOSED).plus_reader()) {
            // SAFETY: the caller holds the upgradable guard, and `lock_api` wants it gone on a panic.
            unsafe { self.unlock_upgradable(guard) };
            too_many_readers();
        }
        guard
    }

    #[inline]
    unsafe fn downgrade_to_upgradable(&self, guard: Guard) -> Guard {
        self.release(WRITER, |state| {
            state.without(WRITER | CLOSED).with(UPGRADABLE)
        });
        guard
    }
}

// SAFETY: as for `RawRwLockTimed`; an upgrade that times out keeps its guard.
unsafe impl RawRwLockUpgradeTimed for RwLock {
    #[inline]
    fn try_lock_upgradable_for(&self, timeout: Duration) -> Option<Guard> {
        guard_if(
            self.acquire(0, UPGRADABLE) || self.upgradable_slow(Some(Deadline::after(timeout))),
        )
    }

    #[inline]
    fn try_lock_upgradable_until(&self, timeout: Instant) -> Option<Guard> {
        guard_if(self.acquire(0, UPGRADABLE) || self.upgradable_slow(Some(deadline_at(timeout))))
    }

    #[inline]
    unsafe fn try_upgrade_for(&self, guard: Guard, timeout: Duration) -> Result<Guard, Guard> {
        let slow = || self.upgrade_slow(Some(Deadline::after(timeout)));
        upgraded_if(self.acquire(UPGRADABLE, WRITER) || slow(), guard)
    }

    #[inline]
    unsafe fn try_upgrade_until(&self, guard: Guard, timeout: Instant) -> Result<Guard, Guard> {
        let slow = || self.upgrade_slow(Some(deadline_at(timeout)));
        upgraded_if(self.acquire(UPGRADABLE, WRITER) || slow(), guard)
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
