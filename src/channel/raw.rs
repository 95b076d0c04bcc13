//! The channel's algorithm: a buffer under a mutex, and a wait queue for each side.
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
//! A waiter finds that it cannot go on, and joins its queue, in one hold of the mutex. So every later
//! operation sees it. Each item that waiting receivers could take is handed to one, or rouses one.
//! A roused receiver tries to take an item before it does anything else, or, if it is a future that
//! is dropped, rouses the next. Disconnecting claims everybody.
//!
//! # Why each item is delivered once
//!
//! It is always owned by one place: a caller, the buffer or a slot. Only the winner of a sleeper's fate
//! touches a queued slot. No code of the user's runs under the mutex, not even a destructor.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::{mem, ptr};

use futexkit_sys::os::sync::{Cell, hint};

use crate::mutex::aliases::{Mutex, MutexGuard};
use crate::wait::queue::{Batch, Node, Pick, WaitQueue, Waiter};
use crate::wait::sleeper::Sleeper;
use crate::wait::spin;
use crate::wait::until::Until;

/// The size above which an unbounded channel's buffer is halved once it is three quarters empty.
/// Trades memory that is kept after a burst against growing it again.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Send,
    Receive,
}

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

impl Side {
    /// Whether an operation that has left `item` is done.
    pub(super) fn is_done<T>(self, item: &Option<T>) -> bool {
        item.is_some() == (self == Self::Receive)
    }

    fn bit(self) -> u8 {
        1 << self as u8
    }
}

pub(super) struct Channel<T> {
    state: Mutex<State<T>>,
    /// By side. They are joined only under the mutex, so an empty one stays so for its holder.
    waiters: [WaitQueue<Slot<T>>; 2],
    capacity: Option<usize>,
    /// A bit for each side that need not wait, for waiters that are awake to watch.
    ready: hint::AtomicU8,
}

struct State<T> {
    items: VecDeque<T>,
    /// How many handles each side has.
    handles: [usize; 2],
}

impl<T> State<T> {
    fn is_disconnected(&self) -> bool {
        self.handles[0] == 0 || self.handles[1] == 0
    }
}

impl<T> Channel<T> {
    /// With one handle on each side.
    #[track_caller]
    pub(super) fn new(capacity: Option<usize>) -> Self {
        let (mut items, reserved) = (VecDeque::new(), capacity.unwrap_or(0));
        if let Err(error) = items.try_reserve_exact(reserved) {
            let size = size_of::<T>();
            panic!("cannot make a channel for {reserved} items of {size} bytes: {error}");
        }
        let handles = [1; 2];
        Self {
            state: Mutex::new(State { items, handles }),
            waiters: [WaitQueue::new(), WaitQueue::new()],
            capacity,
            ready: hint::AtomicU8::new(Side::Send.bit()),
        }
    }

    pub(super) fn capacity(&self) -> Option<usize> {
        self.capacity
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().items.len()
    }

    pub(super) fn add_handle(&self, side: Side) {
        self.state.lock().handles[side as usize] += 1;
    }

    pub(super) fn drop_handle(&self, side: Side) {
        let mut state = self.state.lock();
        state.handles[side as usize] -= 1;
        if state.handles[side as usize] == 0 {
            // Dropped last, so that a destructor's panic leaves nobody waiting.
            let _unwanted = (side == Side::Receive).then(|| mem::take(&mut state.items));
            let all = |side| self.claim(side, |_| Pick::Take);
            self.unlock(state, all(Side::Send).and(all(Side::Receive)));
        }
    }

    /// Sends `item`, or receives into it, if that needs no wait.
    #[inline]
    pub(super) fn attempt(&self, side: Side, item: &mut Option<T>) -> Outcome {
        let mut state = self.state.lock();
        let woken = match side {
            Side::Send if state.is_disconnected() => return Outcome::Disconnected,
            Side::Send => self.put(&mut state, item),
            Side::Receive => self.take(&mut state, item),
        };
        let outcome = match side.is_done(item) {
            true => Outcome::Done,
            false if state.is_disconnected() => Outcome::Disconnected,
            false => Outcome::Blocked,
        };
        self.unlock(state, woken);
        outcome
    }

    /// Waits until `attempt` is not blocked, or the wait is over.
    #[inline(always)]
    pub(super) fn wait(&self, side: Side, item: &mut Option<T>, until: Until<'_>) -> Outcome {
        let mut outcome = Outcome::Blocked;
        // With no buffer, the two sides meet only in a queue.
        let is_buffered = self.capacity != Some(0);
        if is_buffered {
            spin::for_signal(until.deadline, || {
                if self.ready.load(Relaxed) & side.bit() != 0 {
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
                let state = self.0.state.lock();
                let has_item = !state.items.is_empty() || self.0.has_waiters(Side::Send);
                let woken = if has_item {
                    self.0.rouse()
                } else {
                    Batch::EMPTY
                };
                self.0.unlock(state, woken);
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
                mem::forget(abandon);
                return outcome;
            }
        }
    }

    /// What a waiter does with the contents of its slot, once it has left the queue.
    #[inline]
    pub(super) fn resume(&self, side: Side, item: &mut Option<T>) -> Outcome {
        match side.is_done(item) {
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
        let state = self.state.lock();
        let mut woken = Batch::EMPTY;
        if self.readiness(&state) & side.bit() != 0 {
            return None;
        } else if self.capacity == Some(0) {
            // A `Select` may be on both sides.
            let is_other = |it: &Sleeper| it.is_waiting() && !ptr::eq(it, sleeper);
            let has = |side, partner: &dyn Fn(&Sleeper) -> bool| {
                self.has_waiters(side) && self.waiters[side as usize].lock().sleepers().any(partner)
            };
            match side {
                Side::Receive if has(Side::Send, &is_other) => return None,
                Side::Send if has(Side::Receive, &|it| is_other(it) && !it.is_task()) => {
                    return None;
                }
                Side::Receive => {}
                Side::Send => woken = self.rouse(),
            }
        }
        // SAFETY: the caller's promise.
        let waiter = unsafe {
            self.waiters[side as usize]
                .lock()
                .join(u32::MAX, node, sleeper)
        };
        self.unlock(state, woken);
        Some(waiter)
    }

    #[inline]
    fn put(&self, state: &mut State<T>, item: &mut Option<T>) -> Batch<Slot<T>> {
        let has_receivers = self.has_waiters(Side::Receive);
        if has_receivers && state.items.is_empty() {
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
        if self.has_room(state)
            && let Some(item) = item.take()
        {
            state.items.push_back(item);
            if has_receivers {
                return self.rouse();
            }
        }
        Batch::EMPTY
    }

    #[inline]
    fn take(&self, state: &mut State<T>, item: &mut Option<T>) -> Batch<Slot<T>> {
        let items = &mut state.items;
        *item = items.pop_front();
        if self.capacity.is_none()
            && items.capacity() * size_of::<T>() > KEPT_BYTES
            && items.len() < items.capacity() / 4
        {
            items.shrink_to(items.capacity() / 2);
        }
        let first = self.claim(Side::Send, |_| Pick::Last);
        let Some(offered) = first.wishes().next().and_then(|slot| slot.replace(None)) else {
            return first;
        };
        if item.is_none() {
            *item = Some(offered);
            return first;
        }
        items.push_back(offered);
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

    #[inline]
    fn has_room(&self, state: &State<T>) -> bool {
        self.capacity.is_none_or(|most| state.items.len() < most)
    }

    /// The sides that the buffer does not block.
    #[inline]
    fn readiness(&self, state: &State<T>) -> u8 {
        let bit = |side: Side, is_ready| u8::from(is_ready || state.is_disconnected()) * side.bit();
        bit(Side::Send, self.has_room(state)) | bit(Side::Receive, !state.items.is_empty())
    }

    #[inline]
    fn unlock(&self, state: MutexGuard<'_, State<T>>, woken: Batch<Slot<T>>) {
        self.ready.store(self.readiness(&state), Relaxed);
        drop(state);
        woken.wake();
    }
}
