//! The channel's algorithm: a buffer with a mutex at each end, and a wait queue for each side.
//!
//! While the other side has no waiter, an operation needs only its own end. All else holds both.
//!
//! Each waiter has a slot, which is full for a sender and empty for a receiver. Whoever finds a
//! waiter of the other side claims it and finishes its operation for it, through that slot. A waiter
//! that is claimed and finds its slot unchanged tries again.
//!
//! | Waiting | The buffer is | The other side's next operation |
//! |---|---|---|
//! | Nobody | anything | uses the buffer |
//! | Senders | full | takes the oldest item, and moves the first sender's into the buffer |
//! | Receivers, a thread first | empty | puts its item in that thread's slot |
//! | Receivers, otherwise | anything | uses the buffer and *rouses* the first, and the newest too if the first is a task |
//!
//! A task is handed no item, since its future may be dropped or never polled: see `wait::task`. With
//! capacity 0 a sender therefore rouses tasks and waits, and one of them takes the item from its slot.
//!
//! # Why no wake-up is lost
//!
//! A waiter finds that it cannot go on, and joins its queue, in one hold of both ends. So every later
//! operation sees it. Each item that waiting receivers could take is handed to one, or rouses one.
//! A roused receiver tries to take an item before it does anything else, or, if it is a future that
//! is dropped, rouses the next. Disconnecting claims everybody.
//!
//! # Why each item is delivered once
//!
//! It is always owned by one place: a caller, the buffer or a slot. Only the winner of a sleeper's fate
//! touches a queued slot. No code of the user's runs while an end is held, not even a destructor.

use std::ptr;

use futexkit_sys::os::sync::Cell;

use super::ring::{Both, Ring, Side};
use crate::wait::queue::{Batch, Node, Pick, WaitQueue, Waiter};
use crate::wait::sleeper::Sleeper;
use crate::wait::spin;
use crate::wait::until::Until;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    Done,
    Disconnected,
    /// It would have to wait, or wait for longer than it may.
    Blocked,
}

pub(super) struct Slot<T>(Cell<Option<T>>);

// SAFETY: while its node is queued, only the claimer touches it; otherwise only its waiter does.
unsafe impl<T: Send> Sync for Slot<T> {}

impl<T> Slot<T> {
    /// A node whose slot holds `item`.
    pub(super) fn node(item: Option<T>) -> Node<Self> {
        Node::new(Self(Cell::new(item)))
    }

    pub(super) fn replace(&self, item: Option<T>) -> Option<T> {
        self.0.replace(item)
    }
}

/// Whether an operation that has left `item` is done.
fn is_done<T>(side: Side, item: &Option<T>) -> bool {
    item.is_some() == (side == Side::Receive)
}

pub(super) struct Channel<T> {
    ring: Ring<T>,
    /// By side. They are joined only under both ends, so an empty one stays so for the holder of either.
    waiters: [WaitQueue<Slot<T>>; 2],
    capacity: Option<usize>,
}

impl<T> Channel<T> {
    /// With one handle on each side.
    #[track_caller]
    pub(super) fn new(capacity: Option<usize>) -> Self {
        let (count, size) = (capacity.unwrap_or(0), size_of::<T>());
        match Ring::new(count) {
            Ok(ring) => Self {
                ring,
                waiters: [WaitQueue::new(), WaitQueue::new()],
                capacity,
            },
            Err(error) => {
                panic!("cannot make a channel for {count} items of {size} bytes: {error}")
            }
        }
    }

    pub(super) fn capacity(&self) -> Option<usize> {
        self.capacity
    }

    pub(super) fn len(&self) -> usize {
        self.ring.both().len()
    }

    pub(super) fn add_handle(&self, side: Side) {
        self.ring.end(side).lock().handles += 1;
    }

    pub(super) fn drop_handle(&self, side: Side) {
        let mut end = self.ring.end(side).lock();
        end.handles -= 1;
        if end.handles == 0 {
            drop(end);
            let mut ring = self.ring.both();
            (ring.back.is_disconnected, ring.front.is_disconnected) = (true, true);
            // Dropped last, so that a destructor's panic leaves nobody waiting.
            let _unwanted = (side == Side::Receive).then(|| ring.clear());
            let all = |side| self.claim(side, |_| Pick::Take);
            unlock(ring, all(Side::Send).and(all(Side::Receive)));
        }
    }

    /// Sends `item`, or receives into it, if that needs no wait.
    #[inline(always)]
    pub(super) fn attempt(&self, side: Side, item: &mut Option<T>) -> Outcome {
        let other = match side {
            Side::Send => Side::Receive,
            Side::Receive => Side::Send,
        };
        let mut end = self.ring.end(side).lock();
        if !end.is_disconnected && !self.has_waiters(other) {
            let grows = self.capacity.is_none();
            if end.step(side, item) {
                if side == Side::Receive && grows && end.is_spent() {
                    drop(end);
                    self.shrink();
                }
                return Outcome::Done;
            } else if side == Side::Receive || !grows {
                return Outcome::Blocked;
            }
        }
        drop(end);
        self.attempt_slow(side, item)
    }

    #[inline(never)]
    fn attempt_slow(&self, side: Side, item: &mut Option<T>) -> Outcome {
        let mut ring = self.ring.both();
        let woken = match side {
            Side::Send if ring.back.is_disconnected => return Outcome::Disconnected,
            Side::Send => self.put(&mut ring, item),
            Side::Receive => self.take(&mut ring, item),
        };
        let outcome = match is_done(side, item) {
            true => Outcome::Done,
            false if ring.back.is_disconnected => Outcome::Disconnected,
            false => Outcome::Blocked,
        };
        let is_spent = side == Side::Receive && self.capacity.is_none() && ring.front.is_spent();
        let _spent = is_spent.then(|| ring.clear());
        unlock(ring, woken);
        outcome
    }

    #[cold]
    fn shrink(&self) {
        let mut ring = self.ring.both();
        let _spent = ring.is_empty().then(|| ring.clear());
        drop(ring);
    }

    /// Waits until `attempt` is not blocked, or the wait is over.
    #[inline(always)]
    pub(super) fn wait(&self, side: Side, item: &mut Option<T>, until: Until<'_>) -> Outcome {
        let mut outcome = Outcome::Blocked;
        // With no buffer, the two sides meet only in a queue.
        let is_buffered = self.capacity != Some(0);
        if is_buffered {
            spin::for_signal(until.deadline, || {
                if !self.ring.end(side).is_locked() {
                    outcome = self.attempt(side, item);
                }
                outcome != Outcome::Blocked || until.is_cancelled()
            });
        }
        while outcome == Outcome::Blocked && !until.is_over() {
            let (sleeper, node) = &(Sleeper::thread(), Slot::node(item.take()));
            // SAFETY: the node is new, and the waiter is dropped in this statement.
            if let Some(mut waiter) = unsafe { self.join(side, node, sleeper) } {
                let claimed = until.watch(sleeper, || match is_buffered {
                    true => waiter.sleep(until.deadline),
                    false => waiter.park(until.deadline),
                });
                if !claimed {
                    *item = node.wish.replace(None);
                    break;
                }
            }
            *item = node.wish.replace(None);
            outcome = self.resume(side, item);
        }
        outcome
    }

    /// `wait` for a task.
    #[cfg(feature = "async")]
    pub(super) async fn wait_async(&self, side: Side, item: &mut Option<T>) -> Outcome {
        use crate::wait::task;

        /// Passes on whatever wake-up a dropped future has had.
        struct Abandon<'a, T>(&'a Channel<T>);

        impl<T> Drop for Abandon<'_, T> {
            fn drop(&mut self) {
                let ring = self.0.ring.both();
                let has_item = !ring.is_empty() || self.0.has_waiters(Side::Send);
                let woken = if has_item {
                    self.0.rouse()
                } else {
                    Batch::EMPTY
                };
                unlock(ring, woken);
            }
        }

        let abandon = (side == Side::Receive).then(|| Abandon(self));
        loop {
            let (sleeper, node) = (task::sleeper().await, Slot::node(item.take()));
            // SAFETY: the node is new. It and the sleeper are pinned, and outlive the waiter.
            if let Some(waiter) = unsafe { self.join(side, &node, &sleeper) } {
                task::park(waiter).await;
            }
            *item = node.wish.replace(None);
            let outcome = self.resume(side, item);
            if outcome != Outcome::Blocked {
                std::mem::forget(abandon);
                return outcome;
            }
        }
    }

    /// What a waiter does with the contents of its slot, once it has left the queue.
    #[inline]
    pub(super) fn resume(&self, side: Side, item: &mut Option<T>) -> Outcome {
        match is_done(side, item) {
            true => Outcome::Done,
            false => self.attempt(side, item),
        }
    }

    /// Queues `node`, unless the operation is worth another attempt.
    ///
    /// # Safety
    ///
    /// As for `Locked::join`.
    pub(super) unsafe fn join<'a>(
        &'a self,
        side: Side,
        node: &'a Node<Slot<T>>,
        sleeper: &'a Sleeper,
    ) -> Option<Waiter<'a, Slot<T>>> {
        let ring = self.ring.both();
        let is_ready = match side {
            Side::Send => ring.has_room(),
            Side::Receive => !ring.is_empty(),
        };
        if is_ready || ring.back.is_disconnected {
            return None;
        } else if self.capacity == Some(0) {
            // A `Select` may be on both sides.
            let is_other = |it: &Sleeper| it.is_waiting() && !ptr::eq(it, sleeper);
            let has = |side, partner: &dyn Fn(&Sleeper) -> bool| {
                self.has_waiters(side) && self.waiters[side as usize].lock().sleepers().any(partner)
            };
            let has_partner = match side {
                Side::Receive => has(Side::Send, &is_other),
                Side::Send => has(Side::Receive, &|it| is_other(it) && !it.is_task()),
            };
            if has_partner {
                return None;
            }
        }
        // Any receivers that still wait are tasks, or stand behind tasks that have not come.
        let woken = match side {
            Side::Send => self.rouse(),
            Side::Receive => Batch::EMPTY,
        };
        // SAFETY: the caller's promise.
        let waiter = unsafe {
            self.waiters[side as usize]
                .lock()
                .join(u32::MAX, node, sleeper)
        };
        unlock(ring, woken);
        Some(waiter)
    }

    fn put(&self, ring: &mut Both<'_, T>, item: &mut Option<T>) -> Batch<Slot<T>> {
        if ring.is_empty() {
            let first = self.claim(Side::Receive, |sleeper| match sleeper.is_task() {
                false => Pick::Last,
                true if self.capacity == Some(0) => Pick::Skip,
                true => Pick::Stop,
            });
            if !first.is_empty() {
                first
                    .wishes()
                    .for_each(|slot| _ = slot.replace(item.take()));
                return first;
            }
        }
        if self.capacity.is_none() && !ring.has_room() {
            ring.grow();
        }
        match ring.back.step(Side::Send, item) {
            true => self.rouse(),
            false => Batch::EMPTY,
        }
    }

    fn take(&self, ring: &mut Both<'_, T>, item: &mut Option<T>) -> Batch<Slot<T>> {
        ring.front.step(Side::Receive, item);
        let first = self.claim(Side::Send, |_| Pick::Last);
        let Some(offered) = first.wishes().next().and_then(|slot| slot.replace(None)) else {
            return first;
        };
        if item.is_none() {
            *item = Some(offered);
            return first;
        }
        // It has just made room.
        ring.back.step(Side::Send, &mut Some(offered));
        first.and(self.rouse())
    }

    /// Claims the receivers that should come for one more item.
    fn rouse(&self) -> Batch<Slot<T>> {
        if !self.has_waiters(Side::Receive) {
            return Batch::EMPTY;
        }
        // With no buffer, a thread that still waits beside a sender is that sender's own `Select`.
        let fits = |sleeper: &Sleeper| self.capacity != Some(0) || sleeper.is_task();
        let (mut receivers, mut is_task) = (self.waiters[Side::Receive as usize].lock(), false);
        let oldest = receivers.claim(|_, sleeper| {
            is_task = sleeper.is_task();
            if fits(sleeper) {
                Pick::Last
            } else {
                Pick::Skip
            }
        });
        match is_task {
            true => oldest.and(receivers.claim_newest(|_, sleeper| fits(sleeper))),
            false => oldest,
        }
    }

    #[inline]
    fn claim(&self, side: Side, pick: impl Fn(&Sleeper) -> Pick) -> Batch<Slot<T>> {
        match self.has_waiters(side) {
            true => (self.waiters[side as usize].lock()).claim(|_, sleeper| pick(sleeper)),
            false => Batch::EMPTY,
        }
    }

    #[inline]
    fn has_waiters(&self, side: Side) -> bool {
        self.waiters[side as usize].word().peek().queued
    }
}

fn unlock<T>(ring: Both<'_, T>, woken: Batch<Slot<T>>) {
    drop(ring);
    woken.wake();
}
