//! State that a forked child must clear before it uses it, since its parent's threads are gone.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::stamp;

/// The stamp of the process that has begun to clear the state, and the one that has done so.
pub(crate) struct Reset {
    claimed: AtomicU32,
    done: AtomicU32,
}

impl Reset {
    pub(crate) const fn new() -> Self {
        Self {
            claimed: AtomicU32::new(0),
            done: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        // Acquire: pairs with `ensure`.
        stamp::is_current(self.done.load(Acquire))
    }

    /// Runs `clear` once in each process. Returns false while another thread does so.
    #[inline]
    pub(crate) fn ensure(&self, clear: impl FnOnce()) -> bool {
        if self.is_done() {
            return true;
        }
        let now = stamp::now();
        let is_first = self.claimed.swap(now, Relaxed) != now;
        if is_first {
            clear();
            self.done.store(now, Release);
        }
        is_first
    }
}
