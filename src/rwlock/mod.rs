//! The reader-writer lock.
//!
//! Readers count themselves in one word. A writer that finds readers *closes* the lock to new ones
//! and waits for it to *drain*. A waiting writer owns nothing, so readers need not wait for one that
//! is paused. An upgrader does own the lock.
//!
//! `state.rs` has the table of bits, `access.rs` what each guard needs, `sleepers.rs` the counts of
//! waiters, `raw.rs` the lock and its wakes, `waiter.rs` the waiting loop and `traits.rs` the fast paths.
//!
//! # Why no wake-up is lost
//!
//! A thread sleeps only on a value that keeps it out and carries its wake bit. Every
//! change that could let it in goes through `commit`, which wakes it, except for the last
//! reader's exit from a closed lock, which does so in `wake_after_drain`.
//!
//! - Opening wakes all readers. A recursive one sleeps only on a closed lock with no reader
//!   inside, and none gets inside before the opening.
//! - The end of an `Obstacle` wakes one writer, and later unlocks wake nobody while it is on its way.
//!   It ends by sleeping or entering, when it sets `WAKE_WRITER` again, or by timing out, when it
//!   wakes the next.
//! - The last counted thread of a queue clears the queue's bits, so that an idle lock
//!   makes no system call and is kept for nobody. Then it reads the count again and
//!   wakes whoever has joined. A joiner counts itself before its exchange on the word,
//!   so either it is seen, or it sets its bit after the clearing.
//!
//! # Why nobody starves
//!
//! Readers cannot keep a writer out, since it closes the lock. Only recursive readers can, which
//! the stand-ins for parking_lot offer. A starving writer or reader claims the next
//! *turn* for its kind, and others give way as `wait::attempt` describes.
//!
//! - The writers' turn lasts while each that enters has starved.
//! - A writer that had to sleep for readers keeps the lock closed for the next, and so on through the
//!   queue. The readers' turn ends that.
//! - That turn lasts until every counted reader is in. No reader joins the count of an open lock, so
//!   it ends. A starving reader that finds others inside joins them instead.
//! - When a closed lock drains, one sleeping reader is woken beside the writer. It gives way, and
//!   opens the lock for the others if the writer does not come.

mod access;
pub(crate) mod aliases;
mod raw;
mod sleepers;
mod state;
mod traits;
mod waiter;

pub use raw::{Refusal, RwLock};
