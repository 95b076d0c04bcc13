//! The two-phase lock's word, and every change that can be made to it.
//!
//! | Bits | Name | Meaning | Set by | Cleared by |
//! |---|---|---|---|---|
//! | 0-6 | `TICKS` | Counts unlocks. All ones: the next unlock is slow | each unlock adds one; a waiter fills it | overflow |
//! | 7 | `HELD` | Owned, or being handed off | a locker | the owner |
//! | 8 | `WAKE` | The next unlock must wake a waiter | a waiter that sleeps, or leaves others behind | that unlock; the last waiter to leave |
//! | 9 | `OFFER` | The next unlock must offer the lock. With `HANDOFF`: it has | a starving waiter that sleeps, or takes an offer | whoever takes the offer; a fair unlock; the last waiter to leave |
//! | 10 | `STARVING` | A starving waiter may sleep, and is woken first. Only with `OFFER` | that waiter, as it sleeps and as it takes an offer | with `OFFER` |
//! | 11 | `HANDOFF` | The owner has gone, and the waiters may take the lock | the owner, in place of clearing `HELD` | whoever takes it |
//! | 12 | `LATE` | Threads sleep uncounted until a fair hand-off is over | such a thread | whoever takes it |
//! | 13-18 | `STAMP` | Which process the fields around it describe | every slow path | |
//! | 19-31 | `WAITERS` | How many threads are past spinning | each adds one | each subtracts one |
//!
//! `WAKE` and `OFFER` are set only with `HELD` and, unless the owner is already in
//! the slow unlock, with `TICKS` full. `OFFER` and `STARVING` are hints: set for nobody, they cost
//! one short sleep. `WAITERS` sticks at its maximum and then means
//! "perhaps some": that costs an empty wake after each spell of contention, and
//! makes a fair unlock a plain one.

use futexkit_sys::stamp::Field;

pub(super) const TICK: u32 = 1;
pub(super) const TICKS: u32 = HELD - TICK;
/// Not bit 31: LLVM makes a test-and-set of the sign bit a compare-and-swap loop.
pub(super) const HELD: u32 = 1 << 7;
const WAKE: u32 = 1 << 8;
const OFFER: u32 = 1 << 9;
const STARVING: u32 = 1 << 10;
const HANDOFF: u32 = 1 << 11;
const LATE: u32 = 1 << 12;
const STAMP: u32 = WAITER - (1 << 13);
const FORK: Field = Field::new(STAMP);
const WAITER: u32 = 1 << 19;
const WAITERS: u32 = !(WAITER - 1);

/// A value of the word.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) struct State(pub(super) u32);

impl State {
    /// `word` without what it says about the threads of a parent process.
    pub(super) fn current(word: u32) -> Self {
        let stamp = FORK.now();
        if FORK.of(word) == stamp {
            Self(word)
        } else if word & HANDOFF != 0 {
            Self(word & TICKS | stamp)
        } else {
            Self(word & (HELD | TICKS) | stamp)
        }
    }

    /// Whether the word needs no check of its stamp, which can take a
    /// system call.
    pub(super) fn names_nobody(self) -> bool {
        self.0 & !(HELD | TICKS | STAMP) == 0
    }

    pub(super) fn is_held(self) -> bool {
        self.0 & HELD != 0
    }

    pub(super) fn wants_wake(self) -> bool {
        self.0 & WAKE != 0
    }

    pub(super) fn wants_offer(self) -> bool {
        self.0 & OFFER != 0
    }

    pub(super) fn has_starving_sleeper(self) -> bool {
        self.0 & STARVING != 0
    }

    #[inline]
    pub(super) fn is_handed_off(self) -> bool {
        self.0 & HANDOFF != 0
    }

    /// Free for the waiters, and for anyone who has given way to them.
    pub(super) fn is_offered(self) -> bool {
        self.0 & (HANDOFF | OFFER) == HANDOFF | OFFER
    }

    /// Kept for the counted waiters by a fair unlock.
    pub(super) fn is_granted(self) -> bool {
        self.0 & (HANDOFF | OFFER) == HANDOFF
    }

    pub(super) fn has_latecomers(self) -> bool {
        self.0 & LATE != 0
    }

    pub(super) fn waiters(self) -> u32 {
        self.0 / WAITER
    }

    pub(super) fn surely_has_waiters(self) -> bool {
        !matches!(self.0 & WAITERS, 0 | WAITERS)
    }

    /// With a new owner, of a lock that is free or handed off.
    pub(super) fn taken(self) -> Self {
        Self(self.0 & !(OFFER | STARVING | HANDOFF | LATE) | HELD)
    }

    pub(super) fn released(self) -> Self {
        Self(self.0 & !(HELD | WAKE))
    }

    pub(super) fn offered(self) -> Self {
        Self(self.0 & !WAKE | HANDOFF)
    }

    pub(super) fn granted(self) -> Self {
        Self(self.0 & !(WAKE | OFFER | STARVING) | HANDOFF)
    }

    pub(super) fn with_wake(self) -> Self {
        Self(self.0 | WAKE | TICKS)
    }

    pub(super) fn with_offer(self) -> Self {
        Self(self.0 | OFFER | TICKS)
    }

    pub(super) fn with_starving_sleeper(self) -> Self {
        Self(self.0 | STARVING).with_offer()
    }

    pub(super) fn with_latecomer(self) -> Self {
        Self(self.0 | LATE)
    }

    pub(super) fn plus_waiter(self) -> Self {
        Self(self.0.checked_add(WAITER).unwrap_or(self.0))
    }

    /// Counts a waiter out of a held lock. It may have used up a wake, so it asks
    /// for one on behalf of any that remain.
    pub(super) fn minus_waiter(self) -> Self {
        match self.0 & WAITERS {
            WAITER => Self((self.0 - WAITER) & !(WAKE | OFFER | STARVING)),
            WAITERS => self.with_wake(),
            _ => Self(self.0 - WAITER).with_wake(),
        }
    }
}
