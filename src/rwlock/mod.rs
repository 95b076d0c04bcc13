//! The reader-writer lock.
//!
//! Readers count themselves in one word. A writer that finds readers *closes* the lock to new ones
//! and waits for it to *drain*. A waiting writer owns nothing, so readers need not wait for one that
//! is paused. An upgrader does own the lock. `state.rs` has the table of bits, `access.rs` what each guard needs, `waiter.rs` the
//! waiting loop, `sleepers.rs` the counts of waiters and `traits.rs` the fast paths.
//!
//! # Why no wake-up is lost
//!
//! A thread sleeps only on a value that keeps it out and carries its wake bit. Every
//! change that could let it in goes through `commit`, which wakes it, except for the last
//! reader's exit from a closed lock, which does so in `wake_after_drain`.
//!
//! - Opening wakes all readers. A recursive one sleeps only on a closed lock with no reader
//!   inside, and none gets inside before the opening.
//! - The end of an `Obstacle` wakes one writer, and later unlocks wake nobody while it is on its way.
//!   It ends by sleeping or entering, when it sets `WAKE_WRITER` again, or by timing out, when it
//!   wakes the next.
//! - The last counted thread of a queue clears the queue's bits, so that an idle lock
//!   makes no system call and is kept for nobody. Then it reads the count again and
//!   wakes whoever has joined. A joiner counts itself before its exchange on the word,
//!   so either it is seen, or it sets its bit after the clearing.
//!
//! # Why nobody starves
//!
//! Readers cannot keep a writer out, since it closes the lock. Only recursive readers can, which
//! `bridge` offers to the stand-ins for parking_lot. A starving writer or reader claims the next
//! *turn* for its kind, and others give way as `wait::attempt` describes.
//!
//! - The writers' turn lasts while each that enters has starved.
//! - A writer that had to sleep for readers keeps the lock closed for the next, and so on through the
//!   queue. The readers' turn ends that.
//! - That turn lasts until every counted reader is in. No reader joins the count of an open lock, so
//!   it ends. A starving reader that finds others inside joins them instead.
//! - When a closed lock drains, one sleeping reader is woken beside the writer. It gives way, and
//!   opens the lock for the others if the writer does not come.

mod access;
pub(crate) mod aliases;
mod sleepers;
mod state;
mod traits;
mod waiter;

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use self::access::Access;
use self::sleepers::Sleepers;
use self::state::{
    Obstacle, READERS_TURN, STARVING, State, UPGRADABLE, WAKE_READERS, WAKE_WRITER, WRITERS_TURN,
};
use crate::futex::{Address, Futex, Private};
use crate::wait::attempt;

/// Futex masks, so that a wake reaches the kind of sleeper that it is meant for.
mod mask {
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
    word: Futex,
    sleepers: Sleepers,
}

#[cfg(not(loom))]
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
    pub(crate) fn is_closed(&self) -> bool {
        !self.load().1.is_open()
    }

    /// Enters if no holder is in the way.
    #[cold]
    fn barge(&self, access: Access) -> bool {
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
    fn change(&self, change: impl Fn(State) -> State) {
        self.update(|state| Some(change(state)));
    }

    /// Makes a change, unless `change` declines.
    fn update(&self, change: impl Fn(State) -> Option<State>) -> bool {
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
    fn load(&self) -> (u32, State) {
        let word = self.word.load(Relaxed);
        (word, State::current(word))
    }

    /// Tries to change `word` to `next`, and wakes whoever that lets in. Returns what it
    /// stored. After the exchange it uses only the address.
    fn commit(&self, word: u32, next: State) -> Option<u32> {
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
fn wake_after_drain(address: Address<Private>, closed: State) {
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
