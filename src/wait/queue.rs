//! A first-in, first-out queue of waiting threads and tasks, behind a guard.
//!
//! Each node lives on its waiter's stack, or in its pinned future, and points to a [`Sleeper`].
//! Wakers race for the sleeper's fate, and the winner takes the node out of the queue. They pass
//! over a node whose fate is decided: its waiter takes that one out itself, under the guard.
//!
//! No wake-up is lost: a waiter announces its park before the guard is dropped,
//! and a waker finds it only under the guard, so the unpark is always delivered.
//! A claimed waiter never touches the queue again, and wakers drop the guard
//! before they unpark, so a woken thread may free the queue unless another is still
//! inside a wait, as one that has timed out is.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr;

use futexkit_sys::{os::sync::Cell, stamp};

use super::guard::{Guard, Summary};
pub(crate) use super::list::Pick;
use super::list::{Chain, End, Linked, Links, List};
use super::sleeper::{Sleeper, Wakers};
use crate::futex::Deadline;

/// A queue whose waiters each carry a `T` for wakers to read.
#[repr(C)]
pub(crate) struct WaitQueue<T = ()> {
    guard: Guard,
    /// This and `head` are meaningful only while the guard says `queued`. There is no padding,
    /// which would have to outlive a `&self` whose last act lets another thread free the queue.
    len: Cell<u32>,
    head: Cell<*const Node<T>>,
}

// SAFETY: `len`, `head` and the nodes' links are used only under the guard, and other
// threads get only a shared reference to a `T`.
unsafe impl<T: Sync> Sync for WaitQueue<T> {}
// SAFETY: no node points to the queue. One that can be moved has only those of forgotten futures.
unsafe impl<T: Sync> Send for WaitQueue<T> {}

// A waiter that unwinds takes its node out first, so a panic leaves nothing half done.
impl<T> UnwindSafe for WaitQueue<T> {}
impl<T> RefUnwindSafe for WaitQueue<T> {}

pub(crate) struct Node<T> {
    /// It is alive while the node is queued or claimed.
    sleeper: Cell<*const Sleeper>,
    is_claimed: Cell<bool>,
    links: Links<Self>,
    pub(crate) wish: T,
}

// SAFETY: the pointers are followed only under a queue's guard, or by the claimer.
unsafe impl<T: Send> Send for Node<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Node<T> {}

impl<T> WaitQueue<T> {
    pub(crate) const fn new() -> Self {
        Self {
            guard: Guard::new(),
            len: Cell::new(0),
            head: Cell::new(ptr::null()),
        }
    }

    /// The guard's word, for fast paths.
    #[inline]
    pub(crate) fn word(&self) -> &Guard {
        &self.guard
    }

    /// Returns false if a thread waits. Otherwise it waits until those that gave up are
    /// gone, after which nobody touches the queue. They owe it no wake-up, so it polls,
    /// asleep in case they need its CPU.
    pub(crate) fn retire(&self) -> bool {
        loop {
            let waiters = self.lock();
            if waiters.sleepers().any(Sleeper::is_waiting) {
                return false;
            } else if waiters.len() == 0 {
                return true;
            }
            drop(waiters);
            super::nap();
        }
    }

    /// Takes the guard.
    pub(crate) fn lock(&self) -> Locked<'_, T> {
        let Summary { flag, queued } = self.guard.take();
        let list = match queued {
            // SAFETY: the guard's last holder stored them, and the result holds it now.
            true => unsafe { List::from_parts(self.len.get(), self.head.get()) },
            false => List::EMPTY,
        };
        Locked {
            queue: self,
            list,
            flag,
        }
    }
}

/// The queue, with its guard held.
pub(crate) struct Locked<'a, T> {
    queue: &'a WaitQueue<T>,
    list: List<Node<T>>,
    /// The owner's bit, published when the guard is dropped.
    pub(crate) flag: bool,
}

impl<'a, T> Locked<'a, T> {
    /// Joins the queue, drops the guard and parks. Returns whether a waker claimed
    /// this thread before the deadline.
    pub(crate) fn wait(self, wish: T, deadline: Option<Deadline>) -> bool {
        self.wait_with(wish, |waiter| waiter.park(deadline))
    }

    /// Joins the queue, drops the guard and runs `body`, which parks.
    pub(crate) fn wait_with<U>(self, wish: T, body: impl FnOnce(&mut Waiter<'_, T>) -> U) -> U {
        let last = self.len();
        self.wait_at(last, wish, body)
    }

    /// `wait_with`, behind only `ahead` of the waiters.
    pub(crate) fn wait_at<U>(
        self,
        ahead: u32,
        wish: T,
        body: impl FnOnce(&mut Waiter<'_, T>) -> U,
    ) -> U {
        // Side by side, as a waker needs both.
        let (sleeper, node) = &(Sleeper::thread(), Node::new(wish));
        // SAFETY: the node is new, and `body` only borrows the waiter, which is dropped here.
        body(&mut unsafe { self.join(ahead, node, sleeper) })
    }

    /// Queues `node` behind at most `ahead` others, and drops the guard.
    ///
    /// # Safety
    ///
    /// `node` is in no queue. It and `sleeper` are neither moved nor freed unless the result has been
    /// dropped, and the queue outlives that drop, unless it has claimed the node.
    pub(crate) unsafe fn join<'n>(
        mut self,
        ahead: u32,
        node: &'n Node<T>,
        sleeper: &'n Sleeper,
    ) -> Waiter<'n, T> {
        node.sleeper.set(sleeper);
        node.is_claimed.set(false);
        // SAFETY: the caller's promise. The result's drop waits until no list or batch has the node.
        unsafe { self.list.insert(ahead, node) };
        Waiter {
            queue: self.queue,
            node,
            sleeper,
            stamp: stamp::now(),
            claimed: None,
        }
    }

    /// How many nodes are queued, those that have given up too.
    pub(crate) fn len(&self) -> u32 {
        self.list.len()
    }

    /// Their wishes, in order.
    pub(crate) fn wishes(&self) -> impl Iterator<Item = &T> {
        self.list.iter().map(|node| &node.wish)
    }

    /// How many are ahead of a place, in a queue whose order `is_ahead` respects.
    pub(crate) fn rank(&self, is_ahead: impl Fn(&T) -> bool) -> u32 {
        self.list.rank(|node| is_ahead(&node.wish))
    }

    /// Their sleepers.
    pub(crate) fn sleepers(&self) -> impl Iterator<Item = &Sleeper> {
        // SAFETY: a queued node's sleeper is alive while we hold the guard.
        self.list.iter().map(|node| unsafe { &*node.sleeper.get() })
    }

    /// Claims the thread that has waited longest, if any.
    pub(crate) fn claim_first(&mut self) -> Batch<T> {
        self.claim(|_, _| Pick::Last)
    }

    /// Offers each waiter to `pick`, oldest first, and claims those that it takes.
    /// A waiter that times out in between is not claimed after all.
    pub(crate) fn claim(&mut self, pick: impl FnMut(&T, &Sleeper) -> Pick) -> Batch<T> {
        self.claim_from(End::Front, pick)
    }

    /// Claims the newest waiter that `fits`, if any.
    pub(crate) fn claim_newest(&mut self, fits: impl Fn(&T, &Sleeper) -> bool) -> Batch<T> {
        self.claim_from(End::Back, |wish, sleeper| match fits(wish, sleeper) {
            true => Pick::Last,
            false => Pick::Skip,
        })
    }

    #[inline]
    fn claim_from(&mut self, end: End, mut pick: impl FnMut(&T, &Sleeper) -> Pick) -> Batch<T> {
        Batch(self.list.take(end, |node| {
            // SAFETY: as in `sleepers`.
            let sleeper = unsafe { &*node.sleeper.get() };
            let choice = pick(&node.wish, sleeper);
            if let Pick::Take | Pick::Last = choice {
                if !sleeper.claim() {
                    return Pick::Skip;
                }
                node.is_claimed.set(true);
            }
            choice
        }))
    }
}

impl<T> Drop for Locked<'_, T> {
    fn drop(&mut self) {
        let (len, head) = self.list.parts();
        self.queue.len.set(len);
        self.queue.head.set(head);
        self.queue.guard.release(Summary {
            flag: self.flag,
            queued: len != 0,
        });
    }
}

impl<T> Node<T> {
    pub(crate) fn new(wish: T) -> Self {
        Self {
            sleeper: Cell::new(ptr::null()),
            is_claimed: Cell::new(false),
            links: Links::new(),
            wish,
        }
    }
}

impl<T> Linked for Node<T> {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

/// A place in a queue. It keeps the node alive for as long as others can reach it, even if the
/// thread unwinds or the future is dropped.
pub(crate) struct Waiter<'a, T> {
    /// Not a reference: the queue may be freed once a waker has claimed the node.
    queue: *const WaitQueue<T>,
    node: &'a Node<T>,
    sleeper: &'a Sleeper,
    /// A future can live through a fork, after which the queue has forgotten its node.
    stamp: u32,
    /// `None` until the wait is over.
    claimed: Option<bool>,
}

// SAFETY: it stands for shared references to a queue, a node and a sleeper, which are all `Sync`.
unsafe impl<T: Sync> Send for Waiter<'_, T> {}

impl<'a, T> Waiter<'a, T> {
    /// Returns whether a waker claimed this node before the deadline.
    pub(crate) fn park(&mut self, deadline: Option<Deadline>) -> bool {
        self.finish(self.sleeper.parker.wait(deadline))
    }

    /// `park`, for a thread that has had its time awake.
    pub(crate) fn sleep(&mut self, deadline: Option<Deadline>) -> bool {
        let parker = &self.sleeper.parker;
        self.finish(parker.is_unparked() || parker.sleep(deadline))
    }

    /// Ends the wait now. Returns whether a waker has claimed this node.
    pub(crate) fn leave(&mut self) -> bool {
        self.finish(false)
    }

    pub(crate) fn wish(&self) -> &'a T {
        &self.node.wish
    }

    pub(crate) fn sleeper(&self) -> &'a Sleeper {
        self.sleeper
    }

    /// Whether it joined in a parent process.
    pub(crate) fn is_inherited(&self) -> bool {
        !stamp::is_current(self.stamp)
    }

    #[inline]
    fn finish(&mut self, is_unparked: bool) -> bool {
        let claimed = match self.claimed {
            Some(claimed) => claimed,
            None => is_unparked && self.node.is_claimed.get() || self.give_up(),
        };
        *self.claimed.insert(claimed)
    }

    /// Leaves the queue, unless a waker was first. Returns whether one was.
    #[cold]
    fn give_up(&self) -> bool {
        if self.is_inherited() {
            return self.node.is_claimed.get();
        }
        self.sleeper.give_up();
        let claimed = self.node.is_claimed.get();
        if !claimed {
            // SAFETY: no waker has claimed the node, so it is queued and the queue is alive: see `join`.
            unsafe { (*self.queue).lock().list.remove(self.node) };
        }
        claimed
    }
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        self.leave();
    }
}

/// Claimed waiters, oldest first, that are owed an unpark. Drop the guard first.
#[must_use = "the waiters sleep until they are woken"]
pub(crate) struct Batch<T>(Chain<Node<T>>);

impl<T> Batch<T> {
    pub(crate) const EMPTY: Self = Self(Chain::EMPTY);

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn len(&self) -> usize {
        self.wishes().count()
    }

    pub(crate) fn wishes(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|node| &node.wish)
    }

    /// Both batches as one. A task's waker may wait for any node that is still owed its unpark, so
    /// two must not be woken one after the other.
    pub(crate) fn and(self, other: Self) -> Self {
        Self(self.0.and(other.0))
    }

    /// Unparks every waiter, and then calls the tasks' wakers. Hold no guard or lock of a queue.
    #[inline]
    pub(crate) fn wake(self) {
        if !self.is_empty() {
            self.wake_some();
        }
    }

    fn wake_some(mut self) {
        let mut wakers = Wakers::default();
        while let Some(node) = self.0.pop() {
            // SAFETY: a claimed node and its sleeper are alive until this, their only unpark.
            unsafe { Sleeper::unpark((*node).sleeper.get(), &mut wakers) };
        }
    }
}
