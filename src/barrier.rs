//! The barrier: a wait queue that the last thread to arrive empties.
//!
//! The queue's length is the count of arrivals. There is no round number to wrap, and a
//! forked child starts with nobody waiting. A waiter watches only its own node, so any
//! thread that returns may free the barrier.
//!
//! To be woken by one call, waiters must sleep on one word, and it must outlive the
//! barrier. That is a [`Bell`], from a table that the process keeps for ever. Two
//! barriers that share a bell cost each other needless wake-ups and nothing more.
//!
//! No wake-up is lost: a sleeper arms the bell and then looks at its node, and the leader
//! unparks the nodes and then looks at the bell. Each has a fence in between, so one sees
//! the other.

use std::fmt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use futexkit_sys::os::sync::{fence, hint::AtomicUsize};

use crate::futex::Futex;
use crate::wait::queue::{Pick, WaitQueue};
use crate::wait::{self, spin};

/// Makes a fixed number of threads wait for each other, round after round.
///
/// ```
/// use futexkit::Barrier;
///
/// let barrier = Barrier::new(3);
/// let leaders = std::thread::scope(|s| {
///     let threads = [(); 3].map(|()| s.spawn(|| barrier.wait().is_leader()));
///     threads.map(|thread| u32::from(thread.join().unwrap()))
/// });
/// assert_eq!(leaders.iter().sum::<u32>(), 1);
/// ```
pub struct Barrier {
    waiters: WaitQueue,
    /// Never changes. Plain data would have to outlive every `&self`.
    threads: AtomicUsize,
    /// The model's atomics cannot be statics. This one is never dropped, like them.
    #[cfg(loom)]
    bell: std::mem::ManuallyDrop<Futex>,
}

impl Barrier {
    /// A barrier that lets threads go in groups of `n`. With 0 or 1, nobody waits.
    #[inline]
    pub const fn new(n: usize) -> Self {
        Self {
            waiters: WaitQueue::new(),
            threads: AtomicUsize::new(n),
            #[cfg(loom)]
            bell: std::mem::ManuallyDrop::new(Futex::new(0)),
        }
    }

    /// Waits until the group is complete. What each of its threads did before is
    /// visible to all of them afterwards, and exactly one is the leader.
    pub fn wait(&self) -> BarrierWaitResult {
        let threads = self.threads();
        if threads <= 1 {
            return BarrierWaitResult(true);
        }
        let bell = self.bell();
        let mut waiters = self.waiters.lock();
        let missing = threads - 1 - waiters.len() as usize;
        if missing == 0 {
            let group = waiters.claim(|_| Pick::Take);
            drop(waiters);
            group.wake();
            bell.ring();
        } else {
            waiters.wait_with((), |waiter| {
                if !spin::for_signal(None, || waiter.is_unparked()) {
                    bell.sleep_until(|| waiter.is_unparked());
                }
                waiter.park(None)
            });
        }
        BarrierWaitResult(missing == 0)
    }

    pub(crate) fn threads(&self) -> usize {
        self.threads.load(Relaxed)
    }

    /// See `bridge::retire_barrier`.
    pub(crate) fn retire(&self) -> bool {
        self.waiters.retire()
    }

    #[cfg(not(loom))]
    fn bell(&self) -> Bell<'static> {
        Bell(futexkit_sys::os::bell(std::ptr::from_ref(self).addr()))
    }

    #[cfg(loom)]
    fn bell(&self) -> Bell<'_> {
        Bell(&self.bell)
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier")
            .field("threads", &self.threads)
            .finish_non_exhaustive()
    }
}

/// A word to sleep on: `ARMED`, and above it a count of rings. Barriers that share one
/// wake each other's sleepers, who look and go back to sleep.
struct Bell<'a>(&'a Futex);

impl Bell<'_> {
    const ARMED: u32 = 1;

    fn sleep_until(&self, done: impl Fn() -> bool) {
        while !done() {
            let armed = self.0.fetch_or(Self::ARMED, Relaxed) | Self::ARMED;
            fence(SeqCst); // Pairs with the fence in `ring`.
            if !done() {
                wait::sleep(self.0, armed, None, None);
            }
        }
    }

    fn ring(&self) {
        fence(SeqCst); // Pairs with the fence in `sleep_until`.
        // The carry out of `ARMED` counts the ring.
        let disarm = |word: u32| (word & Self::ARMED != 0).then(|| word.wrapping_add(1));
        if self.0.try_update(Relaxed, Relaxed, disarm).is_ok() {
            self.0.wake(u32::MAX);
        }
    }
}

/// What [`Barrier::wait`] returns.
///
/// ```
/// assert!(futexkit::Barrier::new(1).wait().is_leader());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BarrierWaitResult(bool);

impl BarrierWaitResult {
    /// True for one thread of each round.
    #[inline]
    #[must_use]
    pub const fn is_leader(&self) -> bool {
        self.0
    }
}
