//! The second word: how many threads are past spinning.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 0-12 | Counted readers |
//! | 13-25 | Counted writers |
//! | 26-31 | Which process the counts describe |
//!
//! The counts are exact, since the lock is kept for counted threads. A thread that
//! finds its count full sleeps on this word until there is room. A departure from a full count
//! wakes one such thread, and that one wakes the next once it has joined or stopped waiting.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::state::FORK;
use crate::futex::Futex;

const FULL: u32 = (1 << 13) - 1;

/// One of the two counts. Its value is what one thread adds.
#[derive(Clone, Copy, PartialEq)]
#[repr(u32)]
pub(super) enum Queue {
    Readers = 1,
    Writers = FULL + 1,
}

impl Queue {
    /// For the threads that wait for room.
    pub(super) fn mask(self) -> NonZeroU32 {
        NonZeroU32::new(self as u32).unwrap()
    }

    fn length(self, word: u32) -> u32 {
        (word / self as u32) & FULL
    }
}

#[repr(transparent)]
pub(super) struct Sleepers {
    pub(super) word: Futex,
}

impl Sleepers {
    pub(super) const fn new() -> Self {
        Self {
            word: Futex::new(0),
        }
    }

    /// Counts the caller, or returns the word to sleep on if the count is full.
    pub(super) fn join(&self, queue: Queue) -> Result<u32, u32> {
        let stamp = FORK.now();
        self.word.try_update(Relaxed, Relaxed, |word| {
            let word = if FORK.of(word) == stamp { word } else { stamp };
            (queue.length(word) < FULL).then(|| word + queue as u32)
        })
    }

    /// Counts the caller out, and returns whether it was the last.
    pub(super) fn leave(&self, queue: Queue) -> bool {
        // AcqRel: pairs with itself, so that the last sees the bits that the others set.
        let length = queue.length(self.word.fetch_sub(queue as u32, AcqRel));
        if length == FULL {
            self.wake_overflow(queue);
        }
        length == 1
    }

    pub(super) fn total(&self) -> u32 {
        self.length(Queue::Readers) + self.length(Queue::Writers)
    }

    pub(super) fn wake_overflow(&self, queue: Queue) {
        self.word.wake_bitset(1, queue.mask());
    }

    pub(super) fn length(&self, queue: Queue) -> u32 {
        match self.word.load(Relaxed) {
            word if FORK.is_current(word) => queue.length(word),
            _ => 0,
        }
    }
}
