//! The two sides of a channel.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::errors::*;
use super::raw::{Channel, Outcome};
use super::ring::Side;
use crate::cancel::Cancel;
use crate::futex::Deadline;
use crate::wait::deadline_at;
use crate::wait::until::Until;

/// A channel that holds up to `capacity` items, and allocates only here. With capacity 0, each send
/// waits for a receive.
///
/// # Panics
///
/// If the memory for that many cannot be had.
#[track_caller]
pub fn bounded<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    pair(Channel::new(Some(capacity)))
}

/// A channel on which no send waits for room. Its buffer grows as a `Vec` does. One of over 1 MB is
/// freed once it is empty.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    pair(Channel::new(None))
}

fn pair<T>(channel: Channel<T>) -> (Sender<T>, Receiver<T>) {
    let channel = Arc::new(channel);
    (Sender(channel.clone()), Receiver(channel))
}

/// The sending side of a channel. It can be cloned and shared.
pub struct Sender<T>(pub(super) Arc<Channel<T>>);

/// The receiving side of a channel. It can be cloned and shared, and each item goes to one receiver.
pub struct Receiver<T>(pub(super) Arc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends `item`, and waits for room if the channel is full.
    #[inline]
    pub fn send(&self, item: T) -> Result<(), SendError<T>> {
        let result = self.send_until(item, || Until::NEVER);
        result.map_err(|error| SendError(error.into_inner()))
    }

    /// Sends `item` if that needs no wait.
    #[inline]
    pub fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        let mut item = Some(item);
        match (self.0.attempt(Side::Send, &mut item), item) {
            (_, None) => Ok(()),
            (Outcome::Disconnected, Some(item)) => Err(TrySendError::Disconnected(item)),
            (_, Some(item)) => Err(TrySendError::Full(item)),
        }
    }

    /// [`send`](Self::send) for at most `timeout`.
    pub fn send_timeout(&self, item: T, timeout: Duration) -> Result<(), SendTimeoutError<T>> {
        self.send_until(item, || Some(Deadline::after(timeout)).into())
    }

    /// [`send`](Self::send) until `deadline`.
    pub fn send_deadline(&self, item: T, deadline: Instant) -> Result<(), SendTimeoutError<T>> {
        self.send_until(item, || Some(deadline_at(deadline)).into())
    }

    /// [`send`](Self::send) until `cancel` is cancelled or `deadline` comes.
    pub fn send_cancellable(
        &self,
        item: T,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<(), SendCancelError<T>> {
        let Ok(until) = cancel.until(deadline) else {
            return Err(SendCancelError::Cancelled(item));
        };
        self.send_until(item, || until)
            .map_err(|error| match error {
                SendTimeoutError::Disconnected(item) => SendCancelError::Disconnected(item),
                SendTimeoutError::Timeout(item) if cancel.is_cancelled() => {
                    SendCancelError::Cancelled(item)
                }
                SendTimeoutError::Timeout(item) => SendCancelError::Timeout(item),
            })
    }

    /// [`send`](Self::send) for a task, on any executor.
    ///
    /// The future owns the item. If it is dropped before it is ready, the item is dropped with it,
    /// unless a receiver has just taken it.
    #[cfg(feature = "async")]
    pub async fn send_async(&self, item: T) -> Result<(), SendError<T>> {
        let mut item = Some(item);
        if self.0.attempt(Side::Send, &mut item) == Outcome::Blocked {
            self.0.wait_async(Side::Send, &mut item).await;
        }
        item.map_or(Ok(()), |item| Err(SendError(item)))
    }

    #[inline]
    fn send_until<'a>(
        &self,
        item: T,
        until: impl FnOnce() -> Until<'a>,
    ) -> Result<(), SendTimeoutError<T>> {
        match self.try_send(item) {
            Ok(()) => Ok(()),
            Err(TrySendError::Disconnected(item)) => Err(SendTimeoutError::Disconnected(item)),
            Err(TrySendError::Full(item)) => self.send_slow(item, until()),
        }
    }

    #[inline(never)]
    fn send_slow(&self, item: T, until: Until<'_>) -> Result<(), SendTimeoutError<T>> {
        let mut item = Some(item);
        match (self.0.wait(Side::Send, &mut item, until), item) {
            (_, None) => Ok(()),
            (Outcome::Disconnected, Some(item)) => Err(SendTimeoutError::Disconnected(item)),
            (_, Some(item)) => Err(SendTimeoutError::Timeout(item)),
        }
    }
}

impl<T> Receiver<T> {
    /// Takes the oldest item, and waits for one if the channel is empty.
    #[inline]
    pub fn recv(&self) -> Result<T, RecvError> {
        self.recv_until(|| Until::NEVER).map_err(|_| RecvError)
    }

    /// Takes the oldest item if that needs no wait.
    #[inline]
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        let mut item = None;
        let outcome = self.0.attempt(Side::Receive, &mut item);
        item.ok_or(match outcome {
            Outcome::Disconnected => TryRecvError::Disconnected,
            _ => TryRecvError::Empty,
        })
    }

    /// [`recv`](Self::recv) for at most `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        self.recv_until(|| Some(Deadline::after(timeout)).into())
    }

    /// [`recv`](Self::recv) until `deadline`.
    pub fn recv_deadline(&self, deadline: Instant) -> Result<T, RecvTimeoutError> {
        self.recv_until(|| Some(deadline_at(deadline)).into())
    }

    /// [`recv`](Self::recv) until `cancel` is cancelled or `deadline` comes. Items that are left in
    /// the channel stay there.
    pub fn recv_cancellable(
        &self,
        cancel: &Cancel,
        deadline: Option<Instant>,
    ) -> Result<T, RecvCancelError> {
        let until = (cancel.until(deadline)).map_err(|_| RecvCancelError::Cancelled)?;
        self.recv_until(|| until).map_err(|error| match error {
            RecvTimeoutError::Disconnected => RecvCancelError::Disconnected,
            RecvTimeoutError::Timeout if cancel.is_cancelled() => RecvCancelError::Cancelled,
            RecvTimeoutError::Timeout => RecvCancelError::Timeout,
        })
    }

    /// [`recv`](Self::recv) for a task, on any executor. Dropping the future takes no item.
    ///
    /// So a task is never handed one, and with capacity 0 [`try_send`](Sender::try_send) does not
    /// reach it. A woken future that is never polled again holds nobody up, since the newest waiter
    /// is woken with it. If that is such a future too, the rest wait for the next send.
    #[cfg(feature = "async")]
    pub async fn recv_async(&self) -> Result<T, RecvError> {
        let mut item = None;
        if self.0.attempt(Side::Receive, &mut item) == Outcome::Blocked {
            self.0.wait_async(Side::Receive, &mut item).await;
        }
        item.ok_or(RecvError)
    }

    #[inline]
    fn recv_until<'a>(&self, until: impl FnOnce() -> Until<'a>) -> Result<T, RecvTimeoutError> {
        match self.try_recv() {
            Ok(item) => Ok(item),
            Err(TryRecvError::Disconnected) => Err(RecvTimeoutError::Disconnected),
            Err(TryRecvError::Empty) => self.recv_slow(until()),
        }
    }

    #[inline(never)]
    fn recv_slow(&self, until: Until<'_>) -> Result<T, RecvTimeoutError> {
        let mut item = None;
        let outcome = self.0.wait(Side::Receive, &mut item, until);
        item.ok_or(match outcome {
            Outcome::Disconnected => RecvTimeoutError::Disconnected,
            _ => RecvTimeoutError::Timeout,
        })
    }
}

macro_rules! handle {
    ($handle:ident, $side:expr) => {
        impl<T> $handle<T> {
            /// How many items the channel holds.
            pub fn len(&self) -> usize {
                self.0.len()
            }

            /// Whether it holds none, as is always so with capacity 0.
            pub fn is_empty(&self) -> bool {
                self.len() == 0
            }

            /// Whether it has no room, as is always so with capacity 0.
            pub fn is_full(&self) -> bool {
                self.capacity() == Some(self.len())
            }

            /// How many items it can hold. `None` if it is unbounded.
            pub fn capacity(&self) -> Option<usize> {
                self.0.capacity()
            }

            /// Whether both belong to one channel.
            pub fn same_channel(&self, other: &Self) -> bool {
                Arc::ptr_eq(&self.0, &other.0)
            }
        }

        impl<T> Clone for $handle<T> {
            fn clone(&self) -> Self {
                self.0.add_handle($side);
                Self(self.0.clone())
            }
        }

        impl<T> Drop for $handle<T> {
            fn drop(&mut self) {
                self.0.drop_handle($side);
            }
        }

        impl<T> fmt::Debug for $handle<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($handle)).finish_non_exhaustive()
            }
        }

        // No code of the user's runs while a channel is half changed.
        impl<T> UnwindSafe for $handle<T> {}
        impl<T> RefUnwindSafe for $handle<T> {}
    };
}

handle!(Sender, Side::Send);
handle!(Receiver, Side::Receive);
