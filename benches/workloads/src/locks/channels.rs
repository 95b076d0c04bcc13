//! The channels for threads.

use std::sync::{Mutex, mpsc};

use crate::Contender;
use crate::channel::{Channel, queue};

/// Declares `$name` for a module with crossbeam-channel's API, and `$add` to add it to a contender.
macro_rules! channel {
    ($add:ident, $name:ident, $($module:ident)::+) => {
        struct $name;

        impl Channel for $name {
            const MANY_RECEIVERS: bool = true;
            type Sender<T: Send + 'static> = $($module)::+::Sender<T>;
            type Receiver<T: Send + 'static> = $($module)::+::Receiver<T>;

            fn open<T: Send + 'static>(
                capacity: Option<usize>,
            ) -> (Self::Sender<T>, Self::Receiver<T>) {
                capacity.map_or_else($($module)::+::unbounded, $($module)::+::bounded)
            }

            fn share<T: Send + 'static>(receiver: &Self::Receiver<T>) -> Self::Receiver<T> {
                receiver.clone()
            }

            #[inline(always)]
            fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T) {
                let _ = sender.send(item);
            }

            #[inline(always)]
            fn receive<T: Send + 'static>(receiver: &Self::Receiver<T>) -> Option<T> {
                receiver.recv().ok()
            }
        }

        pub(super) fn $add(contender: Contender) -> Contender {
            contender.and_channel::<$name>(queue::<$name>)
        }
    };
}

channel!(ours, Ours, futexkit::channel);
#[cfg(feature = "crossbeam")]
channel!(of_crossbeam, Crossbeam, crossbeam_channel);
#[cfg(feature = "flume")]
channel!(of_flume, Flume, flume);
#[cfg(feature = "kanal")]
channel!(of_kanal, Kanal, kanal);

pub(super) fn of_std(contender: Contender) -> Contender {
    contender.and_channel::<Std>(queue::<LockedStd>)
}

struct Std;

enum StdSender<T> {
    Bounded(mpsc::SyncSender<T>),
    Unbounded(mpsc::Sender<T>),
}

impl<T> Clone for StdSender<T> {
    fn clone(&self) -> Self {
        match self {
            Self::Bounded(sender) => Self::Bounded(sender.clone()),
            Self::Unbounded(sender) => Self::Unbounded(sender.clone()),
        }
    }
}

impl Channel for Std {
    type Sender<T: Send + 'static> = StdSender<T>;
    type Receiver<T: Send + 'static> = mpsc::Receiver<T>;

    fn open<T: Send + 'static>(capacity: Option<usize>) -> (Self::Sender<T>, Self::Receiver<T>) {
        if let Some(capacity) = capacity {
            let (sender, receiver) = mpsc::sync_channel(capacity);
            return (StdSender::Bounded(sender), receiver);
        }
        let (sender, receiver) = mpsc::channel();
        (StdSender::Unbounded(sender), receiver)
    }

    #[inline(always)]
    fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T) {
        let _ = match sender {
            StdSender::Bounded(sender) => sender.send(item),
            StdSender::Unbounded(sender) => sender.send(item),
        };
    }

    #[inline(always)]
    fn receive<T: Send + 'static>(receiver: &Self::Receiver<T>) -> Option<T> {
        receiver.recv().ok()
    }
}

/// std's channel as a pool has to use it, with the receiver under a mutex.
struct LockedStd;

impl Channel for LockedStd {
    type Sender<T: Send + 'static> = StdSender<T>;
    type Receiver<T: Send + 'static> = Mutex<mpsc::Receiver<T>>;

    fn open<T: Send + 'static>(capacity: Option<usize>) -> (Self::Sender<T>, Self::Receiver<T>) {
        let (sender, receiver) = Std::open(capacity);
        (sender, Mutex::new(receiver))
    }

    fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T) {
        Std::send(sender, item);
    }

    fn receive<T: Send + 'static>(receiver: &Self::Receiver<T>) -> Option<T> {
        receiver.lock().expect("no workload panics").recv().ok()
    }
}
