//! Peterson's algorithm. `tests/loom/textbook.rs` checks this file.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

// The standard library's atomics and `sched_yield`, unless loom stands in for them.
use futexkit_sys::os::sync::{AtomicU32, fence};
use futexkit_sys::os::yield_now;

use super::two_party::{Protocol, Side};

/// With `FENCED` false this is the algorithm as the textbooks print it, which is broken.
#[derive(Default)]
pub struct Peterson<const FENCED: bool> {
    /// 1 while that party wants the lock or holds it.
    wants: [AtomicU32; 2],
    /// Who goes first if both want it.
    turn: AtomicU32,
}

impl<const FENCED: bool> Protocol for Peterson<FENCED> {
    fn enter(&self, side: &Side) {
        let (me, other) = side.indices();
        self.wants[me].store(1, Relaxed);
        if FENCED {
            // Pairs with the other party's second fence: whoever gives way last sees the
            // wish of the one who gave way first.
            fence(SeqCst);
        }
        // Release, for the load of `turn` below: giving way can let the other party in,
        // and it must see our last critical section.
        self.turn.store(other as u32, Release);
        if FENCED {
            // Or the loads below could overtake both stores, even on x86.
            fence(SeqCst);
        }
        // Acquire: these pair with the stores in `leave` and above.
        while self.wants[other].load(Acquire) == 1 && self.turn.load(Acquire) == other as u32 {
            yield_now();
        }
    }

    fn leave(&self, side: &Side) {
        let (me, _) = side.indices();
        // Release: pairs with the load of `wants` in `enter`.
        self.wants[me].store(0, Release);
    }
}
