//! The two-phase lock's word, and every change that can be made to it.
//!
//! | Bits | Name | Meaning | Set by | Cleared by |
//! |---|---|---|---|---|
//! | 0-7 | `TICKS` | Counts unlocks. All ones: the next unlock is slow | each unlock adds one; a waiter fills it | overflow |
//! | 8 | `HELD` | Owned, or being handed over | a locker | the owner |
//! | 9 | `WAKE` | The next unlock must wake a waiter | a waiter that sleeps, or leaves others behind | that unlock; the last waiter to leave |
//! | 10 | `HEIR` | A starving waiter is served next | that waiter | that waiter |
//! | 11 | `GRANTED` | The lock belongs to the heir, or else to any waiter | the owner, in place of clearing `HELD` | the waiter that accepts |
//! | 12 | `LATE` | Threads sleep uncounted until the grant is accepted | such a thread | the waiter that accepts |
//! | 13-18 | `GENERATION` | Which process the fields around it describe | every slow path | |
//! | 19-31 | `WAITERS` | How many threads are past spinning | each adds one | each subtracts one |
//!
//! `WAKE` and `HEIR` are set only with `HELD` and, unless the owner is already in
//! the slow unlock, with `TICKS` full. `WAITERS` sticks at its maximum and then means
//! "perhaps some": that costs an empty wake after each spell of contention, and
//! makes a fair unlock a plain one.

use futexkit_sys::os;

pub(super) const TICK: u32 = 1;
pub(super) const TICKS: u32 = HELD - TICK;
/// Not bit 31: LLVM makes a test-and-set of the sign bit a compare-and-swap loop.
pub(super) const HELD: u32 = 1 << 8;
const WAKE: u32 = 1 << 9;
const HEIR: u32 = 1 << 10;
const GRANTED: u32 = 1 << 11;
const LATE: u32 = 1 << 12;
const GENERATION: u32 = WAITER - (1 << 13);
const WAITER: u32 = 1 << 19;
const WAITERS: u32 = !(WAITER - 1);

/// A value of the word.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) struct State(pub(super) u32);

impl State {
    /// `word` without what it says about the threads of a parent process.
    pub(super) fn current(word: u32) -> Self {
        let generation = os::generation() << GENERATION.trailing_zeros() & GENERATION;
        if word & GENERATION == generation {
            Self(word)
        } else {
            Self(word & (HELD | TICKS) | generation)
        }
    }

    /// Whether the word needs no check against the generation, which can take a
    /// system call.
    pub(super) fn names_nobody(self) -> bool {
        self.0 & !(HELD | TICKS | GENERATION) == 0
    }

    pub(super) fn is_held(self) -> bool {
        self.0 & HELD != 0
    }

    pub(super) fn wants_wake(self) -> bool {
        self.0 & WAKE != 0
    }

    pub(super) fn has_heir(self) -> bool {
        self.0 & HEIR != 0
    }

    pub(super) fn is_granted(self) -> bool {
        self.0 & GRANTED != 0
    }

    /// Granted to whichever counted waiter looks first.
    pub(super) fn is_granted_to_any(self) -> bool {
        self.0 & (GRANTED | HEIR) == GRANTED
    }

    pub(super) fn has_latecomers(self) -> bool {
        self.0 & LATE != 0
    }

    pub(super) fn surely_has_waiters(self) -> bool {
        !matches!(self.0 & WAITERS, 0 | WAITERS)
    }

    pub(super) fn ticks(self) -> u8 {
        (self.0 & TICKS) as u8
    }

    pub(super) fn held(self) -> Self {
        Self(self.0 | HELD)
    }

    pub(super) fn released(self) -> Self {
        Self(self.0 & !(HELD | WAKE))
    }

    pub(super) fn granted(self) -> Self {
        Self(self.0 & !WAKE | GRANTED)
    }

    pub(super) fn accepted(self) -> Self {
        Self(self.0 & !(GRANTED | HEIR | LATE))
    }

    pub(super) fn with_wake(self) -> Self {
        Self(self.0 | WAKE | TICKS)
    }

    pub(super) fn with_heir(self) -> Self {
        Self(self.0 | HEIR | TICKS)
    }

    pub(super) fn without_heir(self) -> Self {
        Self(self.0 & !HEIR)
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
            WAITER => Self((self.0 - WAITER) & !WAKE),
            WAITERS => self.with_wake(),
            _ => Self(self.0 - WAITER).with_wake(),
        }
    }
}
