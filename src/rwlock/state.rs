//! The reader-writer lock's word, and what can be read from it.
//!
//! "Writers" below are all who wait to write or for an upgradable guard: they share one queue.
//!
//! | Bits | Name | Meaning | Set by | Cleared by |
//! |---|---|---|---|---|
//! | 0-16 | `READERS` | How many plain read guards there are | each adds one | each subtracts one |
//! | 17 | `WRITER` | A thread writes. With `UPGRADABLE`: it sleeps until it can upgrade | that thread | that thread |
//! | 18 | `UPGRADABLE` | An upgradable guard is held | its holder | its holder |
//! | 19 | `CLOSED` | New readers wait for a writer, or give way to it once no reader is inside | a writer that finds readers; a writer that enters after sleeping for it | other writers that enter; an unlock with no writer asleep; its setter on a timeout; a thread that has given way |
//! | 20 | `WRITERS_TURN` | New writers give way to those that sleep | a starving writer; a fair unlock | the next writer in, unless it starved too; the last to leave |
//! | 21 | `STARVING` | A starving writer may sleep, and is woken first | that writer, as it sleeps and as it enters | with `WRITERS_TURN` |
//! | 22 | `READERS_TURN` | Once the lock is open, writers give way until the counted readers are in | a starving reader; a fair unlock | the last of them to leave; a writer that has given way |
//! | 23 | `FAIR` | A fair unlock gave the turns, so giving way has no time limit | that unlock | with the last turn |
//! | 24 | `WAKE_READERS` | Opening must wake all readers | a reader that sleeps | the opener; the last to leave |
//! | 25 | `WAKE_WRITER` | Whoever frees the lock must wake a writer | a writer that sleeps or enters | that thread, unless a reader; the last to leave |
//! | 26-31 | `STAMP` | Which process bits 19-25 describe; zero if they are | every slow path | |
//!
//! Only the first three rows decide who may hold the lock. Bits 19 to 22 are hints unless `FAIR`:
//! set for nobody, they cost one short sleep.

use futexkit_sys::stamp::Field;

pub(super) const READER: u32 = 1;
pub(super) const READERS: u32 = WRITER - READER;
pub(super) const WRITER: u32 = 1 << 17;
pub(super) const UPGRADABLE: u32 = 1 << 18;
pub(super) const CLOSED: u32 = 1 << 19;
pub(super) const WRITERS_TURN: u32 = 1 << 20;
pub(super) const STARVING: u32 = 1 << 21;
pub(super) const READERS_TURN: u32 = 1 << 22;
pub(super) const FAIR: u32 = 1 << 23;
pub(super) const WAKE_READERS: u32 = 1 << 24;
pub(super) const WAKE_WRITER: u32 = 1 << 25;
const STAMP: u32 = !0 << 26;
pub(super) const FORK: Field = Field::new(STAMP);

/// The bits that speak of waiting threads.
const WAITING: u32 = !(READERS | WRITER | UPGRADABLE | STAMP);

/// A value of the word.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) struct State(pub(super) u32);

/// What sleeping writers wait for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Obstacle {
    /// A writer or an upgradable reader.
    Owner,
    /// Readers inside a closed lock.
    Readers,
    ReadersTurn,
    None,
}

impl State {
    /// `word` without what it says about the waiters of a parent process.
    #[inline]
    pub(super) fn current(word: u32) -> Self {
        let state = Self(word);
        if !state.has(WAITING) || FORK.is_current(word) {
            state
        } else if state.is_upgrading() {
            state.without(WAITING | WRITER)
        } else {
            state.without(WAITING)
        }
    }

    /// The word to store. With no waiter it is one that the fast paths expect.
    #[inline]
    pub(super) fn stamped(self) -> u32 {
        let stamp = if self.has(WAITING) { FORK.now() } else { 0 };
        self.0 & !STAMP | stamp
    }

    /// Without the bits that mean nothing once a turn is over.
    pub(super) fn tidied(self) -> Self {
        match (self.has(WRITERS_TURN), self.has(READERS_TURN)) {
            (true, _) => self,
            (false, true) => self.without(STARVING),
            (false, false) => self.without(STARVING | FAIR),
        }
    }

    /// Whether any of `bits` is set.
    #[inline]
    pub(super) fn has(self, bits: u32) -> bool {
        self.0 & bits != 0
    }

    pub(super) fn with(self, bits: u32) -> Self {
        Self(self.0 | bits)
    }

    pub(super) fn without(self, bits: u32) -> Self {
        Self(self.0 & !bits)
    }

    /// With `bits` set or clear.
    pub(super) fn set(self, bits: u32, on: bool) -> Self {
        if on {
            self.with(bits)
        } else {
            self.without(bits)
        }
    }

    #[inline]
    pub(super) fn is_full(self) -> bool {
        self.0 & READERS == READERS
    }

    #[inline]
    pub(super) fn is_written(self) -> bool {
        self.0 & (WRITER | UPGRADABLE) == WRITER
    }

    /// It implies `CLOSED`.
    pub(super) fn is_upgrading(self) -> bool {
        self.has(WRITER) && self.has(UPGRADABLE)
    }

    #[inline]
    pub(super) fn is_open(self) -> bool {
        !self.has(WRITER | CLOSED)
    }

    /// Whether only `CLOSED` keeps readers out, for a writer that has yet to come.
    pub(super) fn is_drained(self) -> bool {
        self.0 & (WRITER | CLOSED | READERS) == CLOSED
    }

    /// Whether the lock is closed with just one reader inside.
    #[inline]
    pub(super) fn awaits_last_reader(self) -> bool {
        self.0 & (CLOSED | READERS) == CLOSED | READER
    }

    pub(super) fn is_readers_turn(self) -> bool {
        self.has(READERS_TURN) && self.is_open()
    }

    /// Whether a fair unlock has kept the lock for a writer that was counted then.
    pub(super) fn is_granted(self) -> bool {
        self.has(FAIR) && self.has(WRITERS_TURN)
    }

    pub(super) fn obstacle(self) -> Obstacle {
        if self.has(WRITER | UPGRADABLE) {
            Obstacle::Owner
        } else if self.has(CLOSED) && self.has(READERS) {
            Obstacle::Readers
        } else if self.is_readers_turn() {
            Obstacle::ReadersTurn
        } else {
            Obstacle::None
        }
    }

    /// With one more reader, if one may enter.
    #[inline]
    pub(super) fn plus_reader(self) -> Option<Self> {
        (self.is_open() && !self.is_full()).then(|| Self(self.0 + READER))
    }

    /// The same, but a closed lock admits it too while a reader is inside, since nobody writes then.
    #[inline]
    pub(super) fn plus_recursive_reader(self) -> Option<Self> {
        ((self.is_open() || self.has(READERS)) && !self.is_full()).then(|| Self(self.0 + READER))
    }

    /// With the writer or the upgradable reader gone. If it kept the lock closed, that holds for the
    /// next writer, or a slow reader would come between any two of a crowd.
    pub(super) fn unlocked(self) -> Self {
        let stays_closed = self.has(CLOSED) && self.has(WAKE_WRITER) && !self.has(READERS_TURN);
        self.without(WRITER | UPGRADABLE).set(CLOSED, stays_closed)
    }

    /// With the next turns kept for exactly the threads that have asked for a wake.
    pub(super) fn granted(self) -> Self {
        self.set(
            READERS_TURN,
            self.has(WAKE_READERS) || self.has(READERS_TURN) && self.has(FAIR),
        )
        .set(WRITERS_TURN, self.has(WAKE_WRITER))
        .with(FAIR)
        .tidied()
    }
}
