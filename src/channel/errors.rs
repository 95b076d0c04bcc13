//! The errors, with crossbeam-channel's names and methods. A failed send gives its item back.

use std::error::Error;
use std::fmt;

/// From [`send`](super::Sender::send): every receiver is gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct SendError<T>(pub T);

/// From [`try_send`](super::Sender::try_send).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrySendError<T> {
    /// The channel is full, or has capacity 0 and no thread waits to receive.
    Full(T),
    /// Every receiver is gone.
    Disconnected(T),
}

/// From [`send_timeout`](super::Sender::send_timeout).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendTimeoutError<T> {
    /// The time ran out.
    Timeout(T),
    /// Every receiver is gone.
    Disconnected(T),
}

/// From [`send_cancellable`](super::Sender::send_cancellable).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendCancelError<T> {
    /// The token is cancelled.
    Cancelled(T),
    /// The time ran out.
    Timeout(T),
    /// Every receiver is gone.
    Disconnected(T),
}

/// From [`recv`](super::Receiver::recv): the channel is empty, and every sender is gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecvError;

/// From [`try_recv`](super::Receiver::try_recv).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryRecvError {
    /// The channel is empty, and no sender waits.
    Empty,
    /// It is empty, and every sender is gone.
    Disconnected,
}

/// From [`recv_timeout`](super::Receiver::recv_timeout).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvTimeoutError {
    /// The time ran out.
    Timeout,
    /// The channel is empty, and every sender is gone.
    Disconnected,
}

/// From [`recv_cancellable`](super::Receiver::recv_cancellable).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvCancelError {
    /// The token is cancelled.
    Cancelled,
    /// The time ran out.
    Timeout,
    /// The channel is empty, and every sender is gone.
    Disconnected,
}

/// From [`try_select`](super::Select::try_select): every operation would have to wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TrySelectError;

/// From [`select_timeout`](super::Select::select_timeout): the time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SelectTimeoutError;

const NO_RECEIVER: &str = "cannot send: every receiver is gone";
const NO_SENDER: &str = "cannot receive: the channel is empty and every sender is gone";

macro_rules! messages {
    ($($error:ident $(<$item:ident>)? { $($case:pat => $text:expr,)* })*) => {$(
        impl$(<$item>)? fmt::Display for $error$(<$item>)? {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $($case => $text,)* })
            }
        }

        impl$(<$item>)? Error for $error$(<$item>)? {}
    )*};
}

messages! {
    SendError<T> { _ => NO_RECEIVER, }
    TrySendError<T> {
        Self::Full(_) => "cannot send: the channel is full",
        Self::Disconnected(_) => NO_RECEIVER,
    }
    SendTimeoutError<T> {
        Self::Timeout(_) => "the send timed out",
        Self::Disconnected(_) => NO_RECEIVER,
    }
    SendCancelError<T> {
        Self::Cancelled(_) => "the send was cancelled",
        Self::Timeout(_) => "the send timed out",
        Self::Disconnected(_) => NO_RECEIVER,
    }
    RecvError { _ => NO_SENDER, }
    TryRecvError {
        Self::Empty => "cannot receive: the channel is empty",
        Self::Disconnected => NO_SENDER,
    }
    RecvTimeoutError {
        Self::Timeout => "the receive timed out",
        Self::Disconnected => NO_SENDER,
    }
    RecvCancelError {
        Self::Cancelled => "the receive was cancelled",
        Self::Timeout => "the receive timed out",
        Self::Disconnected => NO_SENDER,
    }
    TrySelectError { _ => "every operation of the select would have to wait", }
    SelectTimeoutError { _ => "the select timed out", }
}

/// `into_inner`, and a `Debug` that does not need the item's.
macro_rules! with_item {
    ($($error:ident { $($case:path => $name:literal,)* })*) => {$(
        impl<T> $error<T> {
            /// The item that was not sent.
            pub fn into_inner(self) -> T {
                match self { $($case(item) => item,)* }
            }
        }

        impl<T> fmt::Debug for $error<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(match self { $($case(_) => concat!($name, "(..)"),)* })
            }
        }
    )*};
}

with_item! {
    SendError { Self => "SendError", }
    TrySendError { Self::Full => "Full", Self::Disconnected => "Disconnected", }
    SendTimeoutError { Self::Timeout => "Timeout", Self::Disconnected => "Disconnected", }
    SendCancelError {
        Self::Cancelled => "Cancelled",
        Self::Timeout => "Timeout",
        Self::Disconnected => "Disconnected",
    }
}

/// The tests for each of two variants, and the conversion from the plain error.
macro_rules! two_causes {
    ($($error:ident $(<$item:ident>)?: $test:ident $variant:ident, $plain:ty;)*) => {$(
        impl$(<$item>)? $error$(<$item>)? {
            #[doc = concat!("Whether it is `", stringify!($variant), "`.")]
            pub fn $test(&self) -> bool {
                matches!(self, Self::$variant { .. })
            }

            /// Whether it is `Disconnected`.
            pub fn is_disconnected(&self) -> bool {
                matches!(self, Self::Disconnected { .. })
            }
        }

        impl$(<$item>)? From<$plain> for $error$(<$item>)? {
            fn from(_error: $plain) -> Self {
                Self::Disconnected $((SendError::<$item>::into_inner(_error)))?
            }
        }
    )*};
}

two_causes! {
    TrySendError<T>: is_full Full, SendError<T>;
    SendTimeoutError<T>: is_timeout Timeout, SendError<T>;
    TryRecvError: is_empty Empty, RecvError;
    RecvTimeoutError: is_timeout Timeout, RecvError;
}
