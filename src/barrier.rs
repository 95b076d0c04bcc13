//! The barrier: a stack of waiters, which a thread joins without a lock, and a count of them.
//!
//! A thread pushes its node and then counts itself. Each `threads`th takes the guard, cuts the
//! oldest `threads` nodes off the stack and lets them go. They are there, since no thread counts
//! before it has pushed. With more threads than that, its own node may stay for the next group.
//!
//! | Fate of a node | Meaning | Leaves it |
//! |---|---|---|
//! | `WAITING` | On the stack, or cut off and owed its fate. The node stays alive | whoever cut it off |
//! | `LEADS` | Let go, as the newest of its group | |
//! | `FOLLOWS` | Let go, as one of the others | |
//!
//! A waiter watches only its own node, and the guard is dropped before any is let go. A group that
//! empties the stack has all been counted. So any thread of the last round may free the barrier.
//! There is no round number to wrap, and a forked child starts with nobody waiting.
//!
//! To be woken by one call, waiters must sleep on one word, and it must outlive the
//! barrier. That is a [`Bell`], from a table that the process keeps for ever. Two
//! barriers that share a bell cost each other needless wake-ups, and one's sleepers may be left to the
//! other's ringer, if that has just disarmed it.
//!
//! The kernel wakes a word's sleepers one after another, so a large group is spread over several
//! bells, and the first to arrive each wake one of those when they are up. That only adds wake-ups:
//! the thread that cut the group off rings every bell, so none depends on a woken one being run.
//!
//! No wake-up is lost: a sleeper arms the bell and then looks at its node, and whoever lets it go
//! sets the fate and then looks at the bell. Each has a fence in between, so one sees the other.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::{fmt, iter, ptr};

use futexkit_sys::os::sync::{AtomicU32, AtomicUsize, Cell, fence, hint};
use futexkit_sys::stamp;

use crate::futex::Futex;
use crate::wait::guard::Guard;
use crate::wait::{self, spin};

const WAITING: u32 = 0;
const LEADS: u32 = 1;
const FOLLOWS: u32 = 2;

/// How many threads share a bell: about as many as can be woken before the first of them runs.
/// Trades system calls against waking in parallel. The model has too few threads for that.
const ROW: u32 = if cfg!(futexkit_loom) { 1 } else { 8 };
/// Trades waking in parallel against sharing bells with other barriers.
const MOST_BELLS: u32 = if cfg!(futexkit_loom) { 3 } else { 32 };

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
    /// The address of the newest node, or zero.
    top: AtomicUsize,
    /// Threads that have pushed, less the groups that have been cut off.
    counted: AtomicU32,
    /// The stamp of the process that those two are from.
    stamp: AtomicU32,
    /// Held to take nodes off the stack.
    guard: Guard,
    /// Never changes. Plain data would have to outlive every `&self`, and so would padding.
    threads: hint::AtomicU32,
    /// The model's atomics cannot be statics. These are never dropped, like them.
    #[cfg(futexkit_loom)]
    bells: std::mem::ManuallyDrop<[Futex; MOST_BELLS as usize]>,
}

impl Barrier {
    /// A barrier that lets threads go in groups of `n`. With 0 or 1, nobody waits.
    #[inline]
    pub const fn new(n: usize) -> Self {
        Self {
            top: AtomicUsize::new(0),
            counted: AtomicU32::new(0),
            stamp: AtomicU32::new(0),
            guard: Guard::new(),
            // No process has so many threads, so such a group is never complete either way.
            threads: hint::AtomicU32::new(if n < u32::MAX as usize {
                n as u32
            } else {
                u32::MAX
            }),
            #[cfg(futexkit_loom)]
            bells: std::mem::ManuallyDrop::new([const { Futex::new(0) }; _]),
        }
    }

    /// Waits until the group is complete. What each of its threads did before is
    /// visible to all of them afterwards, and exactly one is the leader.
    pub fn wait(&self) -> BarrierWaitResult {
        let threads = self.threads.load(Relaxed);
        if threads <= 1 {
            return BarrierWaitResult(true);
        }
        let row = ROW.max(threads.div_ceil(MOST_BELLS));
        let (bell, bells) = (self.bells(), threads.div_ceil(row));
        let node = Node {
            fate: AtomicU32::new(WAITING),
            below: Cell::new(0),
        };
        // Acquire: pairs with `guarded`.
        if !stamp::is_current(self.stamp.load(Acquire)) {
            self.guarded(|| ());
        }
        // Nothing from here on unwinds, so the node stays until it has its fate.
        self.push(&node);
        // AcqRel: pairs with itself, so that a thread sees the pushes of all that counted before it.
        let seat = self.counted.fetch_add(1, AcqRel) % threads;
        if seat == threads - 1 {
            let group = self.guarded(|| self.cut(threads));
            // SAFETY: this thread has just cut the group off.
            unsafe { Node::let_go(group) };
            fence(SeqCst); // Pairs with the fence in `sleep_until`.
            let mut rings = [None; MOST_BELLS as usize];
            (0..bells).for_each(|index| rings[index as usize] = bell(index).disarm());
            for (index, ring) in (0..bells).zip(rings) {
                if let Some(armed) = ring {
                    bell(index).wake(armed);
                }
            }
        }
        // Acquire: pairs with `let_go`.
        let is_free = || node.fate.load(Acquire) != WAITING;
        if !is_free() && !spin::for_signal(None, is_free) {
            bell(seat / row).sleep_until(is_free);
            // The first two bells are rung, or being rung, by the time that anybody is up.
            if seat + 2 < bells {
                bell(seat + 2).wake_early();
            }
        }
        BarrierWaitResult(node.fate.load(Relaxed) == LEADS)
    }

    fn push(&self, node: &Node) {
        let address = ptr::from_ref(node).expose_provenance();
        let mut top = self.top.load(Relaxed);
        node.below.set(top);
        // Release: pairs with `cut`.
        while let Err(now) = self.top.compare_exchange(top, address, Release, Relaxed) {
            top = now;
            node.below.set(top);
        }
    }

    /// Takes the oldest nodes off the stack, and returns the newest of them. Call it under the guard.
    fn cut(&self, threads: u32) -> usize {
        self.counted.fetch_sub(threads, Relaxed);
        loop {
            // Acquire: pairs with `push`.
            let top = self.top.load(Acquire);
            // SAFETY: nodes on the stack are alive while we hold the guard.
            let at = |address| unsafe { Node::at(address) };
            let nodes = || iter::successors(at(top), |node| at(node.below.get()));
            let others = nodes().count() - threads as usize;
            if let Some(last) = nodes().take(others).last() {
                return last.below.replace(0);
            } else if self.top.compare_exchange(top, 0, Relaxed, Relaxed).is_ok() {
                return top;
            }
        }
    }

    /// Runs `body` under the guard, having forgotten the waiters of a parent process.
    fn guarded<T>(&self, body: impl FnOnce() -> T) -> T {
        let summary = self.guard.take();
        if !stamp::is_current(self.stamp.load(Relaxed)) {
            self.top.store(0, Relaxed);
            self.counted.store(0, Relaxed);
            // Release: pairs with `wait`.
            self.stamp.store(stamp::now(), Release);
        }
        let result = body();
        self.guard.release(summary);
        result
    }

    #[doc(hidden)]
    pub fn threads(&self) -> usize {
        self.threads.load(Relaxed) as usize
    }

    /// As `Condvar::retire`.
    #[doc(hidden)]
    pub fn retire(&self) -> bool {
        self.guarded(|| self.top.load(Relaxed) == 0)
    }

    /// Finds a bell by its index, even once the barrier has been freed.
    #[cfg(not(futexkit_loom))]
    fn bells(&self) -> impl Fn(u32) -> Bell<'static> + use<> {
        let address = ptr::from_ref(self).addr();
        // A cache line apart.
        move |index| {
            Bell(futexkit_sys::os::bell(
                address.wrapping_add(16 * index as usize),
            ))
        }
    }

    #[cfg(futexkit_loom)]
    fn bells<'a>(&'a self) -> impl Fn(u32) -> Bell<'a> {
        |index| Bell(&self.bells[index as usize])
    }
}

impl fmt::Debug for Barrier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Barrier")
            .field("threads", &self.threads)
            .finish_non_exhaustive()
    }
}

/// A waiter. It lives on its thread's stack.
struct Node {
    fate: AtomicU32,
    /// The address of the next older node, or zero.
    below: Cell<usize>,
}

impl Node {
    /// # Safety
    ///
    /// `address` is zero, or that of a node which is alive while the result is used.
    unsafe fn at<'a>(address: usize) -> Option<&'a Self> {
        // SAFETY: the caller's promise. `push` exposed the address.
        unsafe { ptr::with_exposed_provenance::<Self>(address).as_ref() }
    }

    /// # Safety
    ///
    /// `newest` comes from `cut`, and is used only once.
    unsafe fn let_go(newest: usize) {
        let (mut next, mut fate) = (newest, LEADS);
        // SAFETY: a node that was cut off is alive until it has its fate, which is the last access.
        while let Some(node) = unsafe { Self::at(next) } {
            next = node.below.get();
            // Release: pairs with `wait`.
            node.fate.store(fate, Release);
            fate = FOLLOWS;
        }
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
            fence(SeqCst); // Pairs with the fence in `wait`.
            if !done() {
                wait::sleep(self.0, armed, Some(Self::mask(armed)), None);
            }
        }
    }

    /// Returns the value that it had, if it was armed. The caller owes that a `wake`.
    fn disarm(&self) -> Option<u32> {
        // The carry out of `ARMED` counts the ring.
        let disarm = |word: u32| (word & Self::ARMED != 0).then(|| word.wrapping_add(1));
        self.0.try_update(Relaxed, Relaxed, disarm).ok()
    }

    fn wake(&self, armed: u32) {
        self.0.wake_bitset(u32::MAX, Self::mask(armed));
    }

    /// Does the wake that the last ring is owed, in case it has not been done yet.
    fn wake_early(&self) {
        self.wake(self.0.load(Relaxed).wrapping_sub(2));
    }

    /// Keeps a late wake from those who already sleep for a later ring.
    fn mask(word: u32) -> NonZeroU32 {
        NonZeroU32::new(1 << (word / 2 % u32::BITS)).unwrap_or(NonZeroU32::MAX)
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
