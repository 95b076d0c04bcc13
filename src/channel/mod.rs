//! Channels with many senders and receivers, with crossbeam-channel's names and errors.
//!
//! ```
//! let (jobs, queue) = futexkit::channel::bounded(16);
//! let worker = std::thread::spawn(move || queue.iter().sum::<u32>());
//! for job in 1..=100 {
//!     jobs.send(job).unwrap();
//! }
//! drop(jobs); // ends the worker's loop
//! assert_eq!(worker.join().unwrap(), 5050);
//! ```
//!
//! Items arrive in the order in which they were sent, each at one receiver. Once every [`Sender`] is
//! gone, receivers get what is left and then an error. Once every [`Receiver`] is gone, what is left
//! is dropped and sends fail. [`Select`] waits for the first of several operations.
//!
//! Threads that sleep on a channel are served in order of arrival. Each end has a short lock, so a
//! try call may wait for that, and none may be made in a signal handler.

mod errors;
mod handles;
mod iter;
mod raw;
mod ring;
mod select;

pub use self::errors::*;
pub use self::handles::{Receiver, Sender, bounded, unbounded};
pub use self::iter::{IntoIter, Iter, TryIter};
pub use self::select::Select;
