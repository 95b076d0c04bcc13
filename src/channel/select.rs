//! A wait for the first of several operations: one sleeper, with a node in the queue of each.
//!
//! Exactly one happens. Another thread finishes an operation only after it has won the sleeper's
//! fate, which is decided once. This thread attempts one only while it is in no queue, and stops at
//! the first that is not blocked. An operation whose node was claimed is resumed before any other,
//! so no wake-up is spent on a `Select` that then does something else.

use std::cell::Cell;
use std::time::{Duration, Instant};
use std::{fmt, ptr};

use futexkit_sys::os;

use super::errors::{RecvError, SelectTimeoutError, SendError, TrySelectError};
use super::handles::{Receiver, Sender};
use super::raw::{Channel, Outcome, Slot};
use super::ring::Side;
use crate::cancel::Cancel;
use crate::futex::Deadline;
use crate::wait::queue::{Node, Waiter};
use crate::wait::sleeper::Sleeper;
use crate::wait::{self, deadline_at};

/// Waits for the first of several sends, receives and tokens, and does exactly that one.
///
/// Each comes with a function, and the result is that of the one whose operation happened. A
/// disconnected channel counts as ready. Among several that are ready, each is as likely to be chosen.
///
/// ```
/// use futexkit::Cancel;
/// use futexkit::channel::{self, Select};
///
/// let ((jobs, inbox), (outbox, _results)) = (channel::unbounded(), channel::bounded(0));
/// let (shutdown, mut result) = (Cancel::new(), Some("done"));
/// jobs.send(7).unwrap();
/// let job = Select::new()
///     .recv(&inbox, Result::ok)
///     .send(&outbox, &mut result, |_| None)
///     .cancelled(&shutdown, || None)
///     .select();
/// assert_eq!((job, result), (Some(7), Some("done")));
/// ```
#[must_use = "nothing happens until one of the `select` methods is called"]
pub struct Select<'a, R> {
    arms: Vec<Box<dyn Arm<R> + 'a>>,
}

impl<'a, R> Select<'a, R> {
    /// With no operations.
    pub fn new() -> Self {
        Self { arms: Vec::new() }
    }

    /// Adds a receive.
    pub fn recv<T>(
        self,
        receiver: &'a Receiver<T>,
        then: impl FnOnce(Result<T, RecvError>) -> R + 'a,
    ) -> Self {
        let then = |item: Option<T>| then(item.ok_or(RecvError));
        self.with(Transfer::new(&receiver.0, None, then))
    }

    /// Adds a send of `item`, which stays there unless this operation is chosen. `None` adds nothing.
    pub fn send<T>(
        self,
        sender: &'a Sender<T>,
        item: &'a mut Option<T>,
        then: impl FnOnce(Result<(), SendError<T>>) -> R + 'a,
    ) -> Self {
        let then = |left: Option<T>| then(left.map_or(Ok(()), |item| Err(SendError(item))));
        match item {
            Some(_) => self.with(Transfer::new(&sender.0, Some(item), then)),
            None => self,
        }
    }

    /// Adds a token, which is ready once it is cancelled.
    pub fn cancelled(self, cancel: &'a Cancel, then: impl FnOnce() -> R + 'a) -> Self {
        let node = Node::new(());
        self.with(Cancelled { cancel, node, then })
    }

    /// Waits for an operation.
    ///
    /// # Panics
    ///
    /// If there is none, since it would wait for ever.
    #[track_caller]
    pub fn select(self) -> R {
        assert!(
            !self.arms.is_empty(),
            "a Select with no operation would wait for ever"
        );
        (self.run(None)).expect("a wait without a deadline does not time out")
    }

    /// Does an operation that needs no wait, if there is one.
    pub fn try_select(mut self) -> Result<R, TrySelectError> {
        let chosen = self.attempt().ok_or(TrySelectError)?;
        Ok(self.finish(chosen))
    }

    /// [`select`](Self::select) for at most `timeout`.
    pub fn select_timeout(self, timeout: Duration) -> Result<R, SelectTimeoutError> {
        self.run(Some(Deadline::after(timeout)))
    }

    /// [`select`](Self::select) until `deadline`.
    pub fn select_deadline(self, deadline: Instant) -> Result<R, SelectTimeoutError> {
        self.run(Some(deadline_at(deadline)))
    }

    fn with(mut self, arm: impl Arm<R> + 'a) -> Self {
        self.arms.push(Box::new(arm));
        self
    }

    fn run(mut self, deadline: Option<Deadline>) -> Result<R, SelectTimeoutError> {
        loop {
            let mut chosen = self.attempt();
            if chosen.is_none() {
                if wait::expired(deadline) {
                    return Err(SelectTimeoutError);
                }
                chosen = self.park(deadline).filter(|&it| self.arms[it].resume());
            }
            if let Some(chosen) = chosen {
                return Ok(self.finish(chosen));
            }
        }
    }

    /// Tries the operations in a random order, and returns the index of one that has happened.
    fn attempt(&mut self) -> Option<usize> {
        let count = self.arms.len();
        (0..count).find(|&index| {
            self.arms.swap(index, index + below(count - index));
            self.arms[index].resume()
        })
    }

    /// Returns the index of the operation whose node was claimed.
    #[inline(never)]
    fn park(&self, deadline: Option<Deadline>) -> Option<usize> {
        let sleeper = Sleeper::thread();
        let mut places = Vec::with_capacity(self.arms.len());
        // SAFETY: the nodes left their queues in the last call, and `places` is dropped before `sleeper`.
        places.extend((self.arms.iter()).map_while(|arm| unsafe { arm.join(&sleeper) }));
        if places.len() == self.arms.len() {
            sleeper.parker.wait(deadline);
        }
        places.iter_mut().position(|place| place.leave())
    }

    fn finish(mut self, chosen: usize) -> R {
        self.arms.swap_remove(chosen).finish()
    }
}

impl<R> Default for Select<'_, R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R> fmt::Debug for Select<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").finish_non_exhaustive()
    }
}

/// A random number below `count`.
fn below(count: usize) -> usize {
    thread_local! {
        static DICE: Cell<u64> = const { Cell::new(0) };
    }
    os::decide(&[0, 1][..count.min(2)], || {
        DICE.with(|dice| {
            // A linear congruential generator. The address sets threads apart, and the high bits decide.
            let step = ptr::from_ref(dice).addr() as u64 | 1;
            dice.set(
                dice.get()
                    .wrapping_add(step)
                    .wrapping_mul(0x5851_F42D_4C95_7F2D),
            );
            ((u128::from(dice.get()) * count as u128) >> u64::BITS) as usize
        })
    })
}

/// One operation.
trait Arm<R> {
    /// Returns whether it has happened, by now or in this call. Its node is in no queue.
    fn resume(&mut self) -> bool;

    /// Queues its node, unless it is worth another attempt.
    ///
    /// # Safety
    ///
    /// The node is in no queue, and the result is dropped, not forgotten.
    unsafe fn join<'s>(&'s self, sleeper: &'s Sleeper) -> Option<Box<dyn Place + 's>>;

    fn finish(self: Box<Self>) -> R;
}

/// A `Waiter` of any queue.
trait Place {
    fn leave(&mut self) -> bool;
}

impl<T> Place for Waiter<'_, T> {
    fn leave(&mut self) -> bool {
        Waiter::leave(self)
    }
}

struct Transfer<'a, T, F> {
    channel: &'a Channel<T>,
    side: Side,
    loan: Loan<'a, T>,
    then: F,
}

/// A node whose item goes back to where it came from.
struct Loan<'a, T> {
    node: Node<Slot<T>>,
    home: Option<&'a mut Option<T>>,
}

impl<T> Drop for Loan<'_, T> {
    fn drop(&mut self) {
        if let Some(home) = &mut self.home {
            **home = self.node.wish.replace(None);
        }
    }
}

impl<'a, T, F> Transfer<'a, T, F> {
    /// A send if the item has a `home`, and otherwise a receive.
    fn new(channel: &'a Channel<T>, mut home: Option<&'a mut Option<T>>, then: F) -> Self {
        let node = Slot::node(home.as_mut().and_then(|home| home.take()));
        Self {
            channel,
            side: if home.is_some() {
                Side::Send
            } else {
                Side::Receive
            },
            loan: Loan { node, home },
            then,
        }
    }
}

impl<T, R, F: FnOnce(Option<T>) -> R> Arm<R> for Transfer<'_, T, F> {
    fn resume(&mut self) -> bool {
        let slot = &self.loan.node.wish;
        let mut item = slot.replace(None);
        let outcome = self.channel.resume(self.side, &mut item);
        slot.replace(item);
        outcome != Outcome::Blocked
    }

    unsafe fn join<'s>(&'s self, sleeper: &'s Sleeper) -> Option<Box<dyn Place + 's>> {
        // SAFETY: the caller's promise.
        let waiter = unsafe { self.channel.join(self.side, &self.loan.node, sleeper) }?;
        Some(Box::new(waiter))
    }

    fn finish(self: Box<Self>) -> R {
        (self.then)(self.loan.node.wish.replace(None))
    }
}

struct Cancelled<'a, F> {
    cancel: &'a Cancel,
    node: Node<()>,
    then: F,
}

impl<R, F: FnOnce() -> R> Arm<R> for Cancelled<'_, F> {
    fn resume(&mut self) -> bool {
        self.cancel.is_cancelled()
    }

    unsafe fn join<'s>(&'s self, sleeper: &'s Sleeper) -> Option<Box<dyn Place + 's>> {
        // SAFETY: the caller's promise.
        let waiter = unsafe { self.cancel.token().join(&self.node, sleeper) }?;
        Some(Box::new(waiter))
    }

    fn finish(self: Box<Self>) -> R {
        (self.then)()
    }
}
