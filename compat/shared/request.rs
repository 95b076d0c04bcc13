//! What a thread asks of a lock.

use std::time::{Duration, Instant};

use futexkit::futex::Deadline;
use futexkit::raw;

/// A lock and a way to take it. A closure would lose the caller's line.
#[cfg_attr(not(feature = "deadlock_detection"), expect(dead_code))]
pub trait Request: Copy {
    /// Returns whether it took the lock.
    fn attempt(self, wait: Wait) -> bool;

    fn claim(self) -> Claim;

    /// `None` for a mutex.
    fn rwlock(&self) -> Option<&raw::RwLock>;
}

/// A lock's address, and a way to hold it.
pub type Claim = (usize, Mode);

/// A way to hold a lock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Read,
    /// A read that passes a waiting writer.
    Recursive,
    Upgradable,
    /// Also the only way to hold a mutex.
    Write,
}

/// How long to wait.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    No,
    For(Duration),
    Until(Instant),
    Forever,
}

impl Wait {
    /// It reads the clock, so try the lock first.
    #[inline]
    pub fn deadline(self) -> Option<Deadline> {
        Some(Deadline::after(match self {
            Self::No => Duration::ZERO,
            Self::For(time) => time,
            Self::Until(end) => end.saturating_duration_since(Instant::now()),
            Self::Forever => return None,
        }))
    }
}
