//! Dekker's algorithm. `tests/loom/textbook.rs` checks this file.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

// The standard library's atomics and `sched_yield`, unless loom stands in for them.
use futexkit_sys::os::sync::{AtomicU32, fence};
use futexkit_sys::os::yield_now;

use super::two_party::{Protocol, Side};

/// With `FENCED` false this is the algorithm as the textbooks print it, which is broken.
#[derive(Default)]
pub struct Dekker<const FENCED: bool> {
    /// 1 while that party claims the lock or holds it. These alone give exclusion.
    claims: [AtomicU32; 2],
    /// Who may keep its claim if both have one.
    turn: AtomicU32,
}

impl<const FENCED: bool> Dekker<FENCED> {
    fn claim(&self, me: usize) {
        self.claims[me].store(1, Relaxed);
        if FENCED {
            // Pairs with the other party's fence: at least one sees the other's claim.
            fence(SeqCst);
        }
    }

    fn withdraw(&self, me: usize) {
        // Release, for the load of `claims` in `enter`: any withdrawal can let the other
        // party in, and it must see our last critical section.
        self.claims[me].store(0, Release);
    }
}

impl<const FENCED: bool> Protocol for Dekker<FENCED> {
    fn enter(&self, side: &Side) {
        let (me, other) = side.indices();
        let is_my_turn = || self.turn.load(Relaxed) == me as u32;
        self.claim(me);
        // Acquire: pairs with `withdraw`.
        while self.claims[other].load(Acquire) == 1 {
            if is_my_turn() {
                yield_now();
            } else {
                self.withdraw(me);
                while !is_my_turn() {
                    yield_now();
                }
                self.claim(me);
            }
        }
    }

    fn leave(&self, side: &Side) {
        let (me, other) = side.indices();
        self.turn.store(other as u32, Relaxed);
        self.withdraw(me);
    }
}
