//! Fork stamps, which say what process wrote a record. Not a stable interface.
//!
//! A forked child inherits locks that name waiters it does not have. So whoever records a thread
//! stores a stamp beside it, and whoever finds a stamp that is not current drops the record.
//!
//! The first look at the current stamp in a process makes system calls. Where the kernel cannot
//! wipe a page on fork every look makes one, so a loop looks once.

use crate::os;

/// This process's stamp, for a word of its own. It is never zero.
#[inline]
pub fn now() -> u32 {
    os::generation()
}

/// Whether `stamp` is [`now`]'s. Zero stands for no process, and costs no system call.
#[inline]
pub fn is_current(stamp: u32) -> bool {
    stamp != 0 && stamp == now()
}

/// The bits of a lock's word that hold a stamp. A stamp that is cut to fit may be zero.
#[derive(Clone, Copy, Debug)]
pub struct Field(u32);

impl Field {
    /// Six bits repeat only after 64 nested forks, which is the limit that the locks state.
    pub const fn new(mask: u32) -> Self {
        assert!((mask >> mask.trailing_zeros()).trailing_ones() >= 6);
        Self(mask)
    }

    /// This process's stamp, in those bits.
    #[inline]
    pub fn now(self) -> u32 {
        now() << self.0.trailing_zeros() & self.0
    }

    /// The stamp that `word` has.
    #[inline]
    pub fn of(self, word: u32) -> u32 {
        word & self.0
    }

    /// Whether `word` has this process's stamp.
    #[inline]
    pub fn is_current(self, word: u32) -> bool {
        self.of(word) == self.now()
    }
}
