//! The lock's two words, and the wakes that follow from each change of the first.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::access::Access;
use super::sleepers::Sleepers;
use super::state::{
    Obstacle, READERS_TURN, STARVING, State, UPGRADABLE, WAKE_READERS, WAKE_WRITER, WRITERS_TURN,
};
use crate::futex::{Address, Futex, Private};
use crate::wait::attempt;

/// Futex masks, so that a wake reaches the kind of sleeper that it is meant for.
pub(super) mod mask {
    use std::num::NonZeroU32;

    pub const READER: NonZeroU32 = NonZeroU32::new(1).unwrap();
    pub const WRITER: NonZeroU32 = NonZeroU32::new(2).unwrap();
    pub const STARVING: NonZeroU32 = NonZeroU32::new(4).unwrap();
    /// Starving, and not for an upgradable guard, which would waste a drain.
    pub const STARVING_TO_WRITE: NonZeroU32 = NonZeroU32::new(8).unwrap();
    pub const UPGRADER: NonZeroU32 = NonZeroU32::new(16).unwrap();
    pub const LATECOMER: NonZeroU32 = NonZeroU32::new(32).unwrap();
}

/// The raw lock of [`RwLock`](crate::RwLock): two 32-bit words.
///
/// ```
/// use futexkit::{lock_api, raw};
///
/// let lock = lock_api::RwLock::<raw::RwLock, _>::new(0);
/// let guard = lock.write();
/// lock_api::RwLockWriteGuard::unlock_fair(guard);
/// ```
#[repr(C)]
pub struct RwLock {
    pub(super) word: Futex,
    pub(super) sleepers: Sleepers,
}

#[cfg(not(futexkit_loom))]
static_assertions::assert_eq_size!(RwLock, [Futex; 2]);

/// Why a wait ended without the lock.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// The deadline came.
    TimedOut,
    /// The count of read guards is full.
    TooManyReaders,
}

impl RwLock {
    /// Whether a writer has the lock, or waits for the readers to leave.
    #[doc(hidden)]
    pub fn is_closed(&self) -> bool {
        !self.load().1.is_open()
    }

    /// Enters if no holder is in the way.
    #[cold]
    pub(super) fn barge(&self, access: Access) -> bool {
        let claims_turn = |state: State| state.has(WRITERS_TURN | READERS_TURN);
        attempt::give_way_while(|| {
            let (_, state) = self.load();
            claims_turn(state)
                && access.others_turn(state, false) != 0
                && access.barged(state).is_some()
        });
        self.update(|state| access.barged(state))
    }

    /// Makes a change that is always possible.
    #[cold]
    pub(super) fn change(&self, change: impl Fn(State) -> State) {
        self.update(|state| Some(change(state)));
    }

    /// Makes a change, unless `change` declines.
    pub(super) fn update(&self, change: impl Fn(State) -> Option<State>) -> bool {
        loop {
            let (word, state) = self.load();
            let Some(next) = change(state) else {
                return false;
            };
            if self.commit(word, next).is_some() {
                return true;
            }
        }
    }

    #[inline]
    pub(super) fn load(&self) -> (u32, State) {
        let word = self.word.load(Relaxed);
        (word, State::current(word))
    }

    /// Tries to change `word` to `next`, and wakes whoever that lets in. Returns what it
    /// stored. After the exchange it uses only the address.
    pub(super) fn commit(&self, word: u32, next: State) -> Option<u32> {
        let (old, mut next, address) = (State::current(word), next.tidied(), self.word.address());
        let readers = next.has(WAKE_READERS) && next.is_open();
        let one_reader = next.has(WAKE_READERS) && next.is_drained() && !old.is_drained();
        let writer = next.has(WAKE_WRITER)
            && matches!(next.obstacle(), Obstacle::ReadersTurn | Obstacle::None)
            && next.obstacle() != old.obstacle();
        let upgrader = next.has(UPGRADABLE) && old.is_readers_turn() && !next.has(READERS_TURN);
        let latecomers = old.is_granted() && !next.is_granted();
        if readers {
            next = next.without(WAKE_READERS);
        }
        if writer {
            next = next.without(WAKE_WRITER);
        }

        let stored = next.stamped();
        // AcqRel: pairs with the fast paths and with itself, for the guarded data and
        // for the counts in `sleepers`.
        (self.word.compare_exchange(word, stored, AcqRel, Relaxed)).ok()?;
        if writer {
            wake_writer(address, next, mask::STARVING);
        }
        let wake_if = |due, count, mask| due && address.wake_bitset(count, mask) != 0;
        wake_if(readers, u32::MAX, mask::READER);
        wake_if(one_reader, 1, mask::READER);
        wake_if(upgrader, 1, mask::UPGRADER);
        wake_if(latecomers, u32::MAX, mask::LATECOMER);
        Some(stored)
    }
}

/// The last reader has left a lock that was in the `closed` state.
#[cold]
pub(super) fn wake_after_drain(address: Address<Private>, closed: State) {
    if closed.is_upgrading() {
        address.wake_bitset(1, mask::UPGRADER);
        return;
    }
    if closed.has(WAKE_WRITER) && !closed.has(UPGRADABLE) {
        wake_writer(address, closed, mask::STARVING_TO_WRITE);
    }
    if closed.has(WAKE_READERS) {
        address.wake_bitset(1, mask::READER);
    }
}

fn wake_writer(address: Address<Private>, state: State, first_choice: NonZeroU32) {
    if !state.has(STARVING) || address.wake_bitset(1, first_choice) == 0 {
        address.wake_bitset(1, mask::WRITER);
    }
}
