//! The mutexes, semaphores and channels for tasks.

use std::ops::DerefMut;

use crate::tasks::run::{Channel, Locks};

pub(super) struct Ours;
pub(super) struct Tokio;
pub(super) struct Smol;
#[cfg(feature = "flume")]
pub(super) struct Flume;

macro_rules! locks {
    ($name:ident, $mutex:ty, $lock:ident, $semaphore:ty, $permit:ident, $try_permit:ident) => {
        impl Locks for $name {
            type Mutex = $mutex;
            type Semaphore = $semaphore;

            #[inline(always)]
            fn lock(mutex: &$mutex) -> impl Future<Output: DerefMut<Target = u64> + Send> + Send {
                mutex.$lock()
            }

            fn semaphore(permits: usize) -> $semaphore {
                <$semaphore>::new(permits)
            }

            #[inline(always)]
            fn permit(semaphore: &$semaphore) -> impl Future<Output: Send> + Send {
                semaphore.$permit()
            }

            fn try_permit(semaphore: &$semaphore) -> Option<impl Sized> {
                semaphore.$try_permit().into_iter().next()
            }
        }
    };
}

locks!(
    Ours,
    futexkit::AsyncMutex<u64>,
    lock_async,
    futexkit::Semaphore,
    permit_async,
    try_permit
);
locks!(
    Tokio,
    tokio::sync::Mutex<u64>,
    lock,
    tokio::sync::Semaphore,
    acquire,
    try_acquire
);
locks!(
    Smol,
    async_lock::Mutex<u64>,
    lock,
    async_lock::Semaphore,
    acquire,
    try_acquire
);

macro_rules! channel {
    ($name:ident, $($module:ident)::+, $open:ident, $send:ident, $receive:ident) => {
        impl Channel for $name {
            type Sender<T: Send + 'static> = $($module)::+::Sender<T>;
            type Receiver<T: Send + 'static> = $($module)::+::Receiver<T>;

            fn open<T: Send + 'static>(capacity: usize) -> (Self::Sender<T>, Self::Receiver<T>) {
                $($module)::+::$open(capacity)
            }

            #[inline(always)]
            fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T) -> impl Future + Send {
                sender.$send(item)
            }

            #[inline(always)]
            fn receive<T: Send + 'static>(
                receiver: &mut Self::Receiver<T>,
            ) -> impl Future<Output: IntoIterator<Item = T>> + Send {
                receiver.$receive()
            }
        }
    };
}

channel!(Ours, futexkit::channel, bounded, send_async, recv_async);
channel!(Tokio, tokio::sync::mpsc, channel, send, recv);
channel!(Smol, async_channel, bounded, send, recv);
#[cfg(feature = "flume")]
channel!(Flume, flume, bounded, send_async, recv_async);
