//! A first-in, first-out queue of waiting threads, behind a guard.
//!
//! Each node lives on its waiter's stack. A waker and a timeout race for the
//! node's `fate`, and the winner takes the node out of the queue:
//!
//! | Fate | Meaning | The node stays alive until |
//! |---|---|---|
//! | `WAITING` | In the queue | its fate is decided |
//! | `CLAIMED` | A waker took it out and owes it an unpark | that unpark: the waiter waits for it, deadline or not |
//! | `LEAVING` | Its waiter gave up; wakers pass over it | the waiter has taken it out, under the guard |
//!
//! No wake-up is lost: a waiter announces its park before the guard is dropped,
//! and a waker finds it only under the guard, so the unpark is always delivered.
//! A claimed waiter never touches the queue again, and wakers drop the guard
//! before they unpark, so a woken thread may free the queue unless another is still
//! inside a wait, as a `LEAVING` one is.

use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os::sync::{AtomicU32, Cell};

use super::guard::{Guard, Summary};
use super::parker::Parker;
use crate::futex::Deadline;

const WAITING: u32 = 0;
const CLAIMED: u32 = 1;
const LEAVING: u32 = 2;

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
// SAFETY: waiters borrow the queue, so one that can be moved has no nodes.
unsafe impl<T: Sync> Send for WaitQueue<T> {}

// A waiter that unwinds takes its node out first, so a panic leaves nothing half done.
impl<T> UnwindSafe for WaitQueue<T> {}
impl<T> RefUnwindSafe for WaitQueue<T> {}

pub(crate) struct Node<T> {
    pub(crate) parker: Parker,
    fate: AtomicU32,
    /// Ring links while queued. Once claimed, `next` is the rest of its batch.
    next: Cell<*const Node<T>>,
    previous: Cell<*const Node<T>>,
    pub(crate) wish: T,
}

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

    /// Returns false if a thread waits. Otherwise it waits until the `LEAVING` nodes are
    /// gone, after which nobody touches the queue. They owe it no wake-up, so it polls,
    /// asleep in case they need its CPU.
    pub(crate) fn retire(&self) -> bool {
        loop {
            let waiters = self.lock();
            if waiters
                .nodes()
                .any(|node| node.fate.load(Relaxed) == WAITING)
            {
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
        mut self,
        ahead: u32,
        wish: T,
        body: impl FnOnce(&mut Waiter<'_, T>) -> U,
    ) -> U {
        let node = Node::new(wish);
        let (queue, ahead) = (ptr::from_ref(self.queue), ahead.min(self.len));
        self.insert(ahead, &node);
        node.parker.announce();
        drop(self);
        body(&mut Waiter {
            queue,
            node: &node,
            claimed: None,
        })
    }

    /// How many nodes are queued, `LEAVING` ones too.
    pub(crate) fn len(&self) -> u32 {
        self.len
    }

    /// Their wishes, in order.
    pub(crate) fn wishes(&self) -> impl Iterator<Item = &T> {
        self.nodes().map(|node| &node.wish)
    }

    /// The newest of them.
    pub(crate) fn last(&self) -> Option<&T> {
        // SAFETY: queued nodes are alive while we hold the guard.
        unsafe { self.head.as_ref().map(|head| &(*head.previous.get()).wish) }
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node<T>> {
        // SAFETY: queued nodes are alive while we hold the guard.
        unsafe { Node::chain(self.head) }.take(self.len as usize)
    }

    /// Claims the thread that has waited longest, if any.
    pub(crate) fn claim_first(&mut self) -> Batch<T> {
        self.claim(|_| Pick::Last)
    }

    /// Offers each waiter to `pick`, oldest first, and claims those that it takes.
    /// A waiter that times out in between is not claimed after all.
    pub(crate) fn claim(&mut self, mut pick: impl FnMut(&Node<T>) -> Pick) -> Batch<T> {
        let mut batch = Batch::EMPTY;
        let mut batch_tail: *const Node<T> = ptr::null();
        // SAFETY: queued nodes are alive while we hold the guard, and claimed ones
        // until the batch unparks them.
        unsafe {
            let mut cursor = self.head;
            for _ in 0..self.len {
                let (this, node) = (cursor, &*cursor);
                cursor = node.next.get();
                let choice = pick(node);
                if choice == Pick::Stop {
                    return batch;
                }
                if choice != Pick::Skip && node.decide(CLAIMED) {
                    self.unlink(node);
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
        let skipped = if ahead == self.len { 0 } else { ahead };
        if let Some(next) = self.nodes().nth(skipped as usize) {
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
            parker: Parker::new(),
            fate: AtomicU32::new(WAITING),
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

    /// Relaxed: it only picks a winner. The guard and the unpark order the rest.
    fn decide(&self, fate: u32) -> bool {
        self.fate
            .compare_exchange(WAITING, fate, Relaxed, Relaxed)
            .is_ok()
    }
}

/// A thread's place in the queue. It keeps the node alive for as long as others
/// can reach it, even if the thread unwinds.
pub(crate) struct Waiter<'a, T> {
    /// Not a reference: the queue may be freed once a waker has claimed the node.
    queue: *const WaitQueue<T>,
    node: &'a Node<T>,
    /// `None` until the wait is over.
    claimed: Option<bool>,
}

impl<T> Waiter<'_, T> {
    /// Returns whether a waker claimed this thread before the deadline. Call it once.
    pub(crate) fn park(&mut self, deadline: Option<Deadline>) -> bool {
        let claimed = self.node.parker.wait(deadline) || self.give_up();
        *self.claimed.insert(claimed)
    }

    /// `park`, for a thread that has had its time awake.
    pub(crate) fn sleep(&mut self, deadline: Option<Deadline>) -> bool {
        let parker = &self.node.parker;
        let claimed = parker.is_unparked() || parker.sleep(deadline) || self.give_up();
        *self.claimed.insert(claimed)
    }

    pub(crate) fn node(&self) -> &Node<T> {
        self.node
    }

    /// Whether `park` would return true at once.
    pub(crate) fn is_unparked(&self) -> bool {
        self.node.parker.is_unparked()
    }

    /// Leaves the queue. If a waker was first, waits for its unpark and returns true.
    #[cold]
    fn give_up(&self) -> bool {
        if self.node.decide(LEAVING) {
            // SAFETY: no waker has claimed the node, and a queue outlives the nodes that are in it.
            unsafe { &*self.queue }.lock().unlink(self.node);
            return false;
        }
        self.node.parker.wait(None)
    }
}

impl<T> Drop for Waiter<'_, T> {
    fn drop(&mut self) {
        if self.claimed.is_none() {
            self.give_up();
        }
    }
}

/// Claimed waiters, oldest first, that are owed an unpark. Drop the guard first.
#[must_use = "the waiters sleep until they are woken"]
pub(crate) struct Batch<T> {
    first: *const Node<T>,
}

impl<T> Batch<T> {
    const EMPTY: Self = Self { first: ptr::null() };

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

    /// Unparks every waiter.
    pub(crate) fn wake(self) {
        let mut next = self.first;
        while !next.is_null() {
            // SAFETY: a claimed node is alive until this, its only unpark.
            unsafe {
                let node = next;
                next = (*node).next.get();
                Parker::unpark(&raw const (*node).parker);
            }
        }
    }
}
