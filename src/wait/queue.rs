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

use futexkit_sys::os::{self, sync::Cell};

use super::guard::{Guard, Summary};
use super::sleeper::{Sleeper, Wakers};
use crate::futex::Deadline;

/// A queue whose waiters each carry a `T` for wakers to read.
#[repr(C)]
pub(crate) struct WaitQueue<T = ()> {
    guard: Guard,
    /// This and `head` are meaningful only while the guard says `queued`. There is no padding,
    /// which would have to outlive a `&self` whose last act lets another thread free the queue.
    len: Cell<u32>,
    /// The first node of a ring.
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
    /// Ring links while queued. Once claimed, `next` is the rest of its batch.
    next: Cell<*const Node<T>>,
    previous: Cell<*const Node<T>>,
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
            } else if waiters.len == 0 {
                return true;
            }
            drop(waiters);
            super::nap();
        }
    }

    /// Takes the guard.
    pub(crate) fn lock(&self) -> Locked<'_, T> {
        let Summary { flag, queued } = self.guard.take();
        let (len, head) = match queued {
            true => (self.len.get(), self.head.get()),
            false => (0, ptr::null()),
        };
        Locked {
            queue: self,
            len,
            head,
            flag,
        }
    }
}

/// The queue, with its guard held.
pub(crate) struct Locked<'a, T> {
    queue: &'a WaitQueue<T>,
    len: u32,
    head: *const Node<T>,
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
        let last = self.len;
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
        self.insert(ahead.min(self.len), node);
        Waiter {
            queue: self.queue,
            node,
            sleeper,
            generation: os::generation(),
            claimed: None,
        }
    }

    /// How many nodes are queued, those that have given up too.
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    /// Their wishes, in order.
    pub(crate) fn wishes(&self) -> impl Iterator<Item = &T> {
        self.nodes().map(|node| &node.wish)
    }

    /// How many are ahead of a place, in a queue whose order `is_ahead` respects. It searches from
    /// both ends, since waiters that come back belong near one of them.
    pub(crate) fn rank(&self, is_ahead: impl Fn(&T) -> bool) -> u32 {
        let ends = self.newest_first().zip(self.nodes()).zip(0..);
        let mut found = ends.filter_map(|((back, front), steps)| match is_ahead(&back.wish) {
            true => Some(self.len - steps),
            false => (!is_ahead(&front.wish)).then_some(steps),
        });
        found.next().unwrap_or(0)
    }

    fn newest_first(&self) -> impl Iterator<Item = &Node<T>> {
        // SAFETY: queued nodes are alive while we hold the guard.
        let previous = |node: &&Node<T>| unsafe { node.previous.get().as_ref() };
        let newest = self.nodes().next().as_ref().and_then(previous);
        std::iter::successors(newest, previous).take(self.len as usize)
    }

    fn nodes(&self) -> impl Iterator<Item = &Node<T>> {
        // SAFETY: queued nodes are alive while we hold the guard.
        unsafe { Node::chain(self.head) }.take(self.len as usize)
    }

    /// Their sleepers.
    pub(crate) fn sleepers(&self) -> impl Iterator<Item = &Sleeper> {
        // SAFETY: as in `nodes`.
        self.nodes().map(|node| unsafe { &*node.sleeper.get() })
    }

    /// Claims the thread that has waited longest, if any.
    pub(crate) fn claim_first(&mut self) -> Batch<T> {
        self.claim(|_, _| Pick::Last)
    }

    /// Offers each waiter to `pick`, oldest first, and claims those that it takes.
    /// A waiter that times out in between is not claimed after all.
    pub(crate) fn claim(&mut self, pick: impl FnMut(&T, &Sleeper) -> Pick) -> Batch<T> {
        self.claim_from(self.head, |node| node.next.get(), pick)
    }

    /// Claims the newest waiter that `fits`, if any.
    pub(crate) fn claim_newest(&mut self, fits: impl Fn(&T, &Sleeper) -> bool) -> Batch<T> {
        let newest = self.nodes().next().map(|head| head.previous.get());
        let pick = |wish: &T, sleeper: &Sleeper| match fits(wish, sleeper) {
            true => Pick::Last,
            false => Pick::Skip,
        };
        self.claim_from(newest.unwrap_or(ptr::null()), |it| it.previous.get(), pick)
    }

    #[inline]
    fn claim_from(
        &mut self,
        mut cursor: *const Node<T>,
        step: impl Fn(&Node<T>) -> *const Node<T>,
        mut pick: impl FnMut(&T, &Sleeper) -> Pick,
    ) -> Batch<T> {
        let mut batch = Batch::EMPTY;
        let mut batch_tail: *const Node<T> = ptr::null();
        // SAFETY: queued nodes and their sleepers are alive while we hold the guard, and claimed
        // ones until the batch unparks them.
        unsafe {
            for _ in 0..self.len {
                let (this, node) = (cursor, &*cursor);
                let sleeper = &*node.sleeper.get();
                cursor = step(node);
                let choice = pick(&node.wish, sleeper);
                if choice == Pick::Stop {
                    return batch;
                }
                if choice != Pick::Skip && sleeper.claim() {
                    self.unlink(node);
                    node.is_claimed.set(true);
                    node.next.set(ptr::null());
                    match batch_tail.as_ref() {
                        Some(last) => last.next.set(this),
                        None => batch.first = this,
                    }
                    batch_tail = this;
                    if choice == Pick::Last {
                        return batch;
                    }
                }
            }
        }
        batch
    }

    fn insert(&mut self, ahead: u32, node: &Node<T>) {
        // In a ring, the place behind all nodes is the one before the first.
        let next = match self.len - ahead {
            0 => self.nodes().next(),
            behind if behind < ahead => self.newest_first().nth(behind as usize - 1),
            _ => self.nodes().nth(ahead as usize),
        };
        if let Some(next) = next {
            let previous = next.previous.replace(node);
            node.next.set(next);
            node.previous.set(previous);
            // SAFETY: queued nodes are alive while we hold the guard.
            unsafe { (*previous).next.set(node) };
        } else {
            node.next.set(node);
            node.previous.set(node);
        }
        if ahead == 0 {
            self.head = node;
        }
        self.len += 1;
    }

    fn unlink(&mut self, node: &Node<T>) {
        let (previous, next) = (node.previous.get(), node.next.get());
        // SAFETY: `node` is queued, so its neighbours are, and we hold the guard.
        unsafe {
            (*previous).next.set(next);
            (*next).previous.set(previous);
        }
        self.len -= 1;
        if self.len == 0 {
            self.head = ptr::null();
        } else if ptr::eq(self.head, node) {
            self.head = next;
        }
    }
}

impl<T> Drop for Locked<'_, T> {
    fn drop(&mut self) {
        self.queue.len.set(self.len);
        self.queue.head.set(self.head);
        self.queue.guard.release(Summary {
            flag: self.flag,
            queued: self.len != 0,
        });
    }
}

/// What `claim` does with one waiter.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Take,
    /// Take it and stop.
    Last,
    Skip,
    /// Skip it and all behind it.
    Stop,
}

impl<T> Node<T> {
    pub(crate) fn new(wish: T) -> Self {
        Self {
            sleeper: Cell::new(ptr::null()),
            is_claimed: Cell::new(false),
            next: Cell::new(ptr::null()),
            previous: Cell::new(ptr::null()),
            wish,
        }
    }

    /// Follows `next` from `first`, which may be null.
    ///
    /// # Safety
    ///
    /// Each node that is asked for is alive for `'a`.
    unsafe fn chain<'a>(first: *const Self) -> impl Iterator<Item = &'a Self>
    where
        T: 'a,
    {
        let mut last: Option<&Self> = None;
        std::iter::from_fn(move || {
            // SAFETY: the caller's promise.
            let node = unsafe { last.map_or(first, |last| last.next.get()).as_ref() }?;
            Some(*last.insert(node))
        })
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
    generation: u32,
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
        self.generation != os::generation()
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
            // SAFETY: no waker has claimed the node, so the queue is alive: see `join`.
            unsafe { &*self.queue }.lock().unlink(self.node);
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
pub(crate) struct Batch<T> {
    first: *const Node<T>,
}

impl<T> Batch<T> {
    pub(crate) const EMPTY: Self = Self { first: ptr::null() };

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_null()
    }

    pub(crate) fn len(&self) -> usize {
        self.wishes().count()
    }

    pub(crate) fn wishes(&self) -> impl Iterator<Item = &T> {
        // SAFETY: claimed nodes are alive until this batch unparks them.
        unsafe { Node::chain(self.first) }.map(|node| &node.wish)
    }

    /// Both batches as one. A task's waker may wait for any node that is still owed its unpark, so
    /// two must not be woken one after the other.
    pub(crate) fn and(self, other: Self) -> Self {
        // SAFETY: as in `wishes`.
        match unsafe { Node::chain(self.first) }.last() {
            Some(last) => last.next.set(other.first),
            None => return other,
        }
        self
    }

    /// Unparks every waiter, and then calls the tasks' wakers. Hold no guard or lock of a queue.
    #[inline]
    pub(crate) fn wake(self) {
        if !self.is_empty() {
            self.wake_some();
        }
    }

    fn wake_some(self) {
        let mut wakers = Wakers::default();
        let mut next = self.first;
        while !next.is_null() {
            // SAFETY: a claimed node and its sleeper are alive until this, their only unpark.
            unsafe {
                let sleeper = (*next).sleeper.get();
                next = (*next).next.get();
                Sleeper::unpark(sleeper, &mut wakers);
            }
        }
    }
}
