//! What `checked` and the preload's `--check` and `--profile` have in common: the order in
//! which locks are taken, and how long they are waited for. It touches no lock that it watches.
//! Not a stable interface.

mod counters;
mod graph;
mod holds;
mod lock;

use std::fmt;
use std::num::NonZeroU64;
use std::panic::Location;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use counters::{Counters, Frozen, SiteTotals, Totals, freeze};
pub use graph::{Step, forget, on_limit, recover_from_fork, start_afresh};
pub use holds::{Hold, Holds};
pub use lock::{Guard, Lock};

/// The monotonic clock, in nanoseconds.
#[inline]
pub fn now() -> u64 {
    crate::wait::clock::now()
}

/// A lock's identity. Unlike its address, it is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Id(pub NonZeroU64);

impl Id {
    /// One that no lock has had.
    pub fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NonZeroU64::MIN.saturating_add(NEXT.fetch_add(1, Relaxed)))
    }
}

/// What a report calls a lock, or the place of a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    /// A name that the program chose.
    Name(&'static str),
    /// A place in Rust source.
    Source(&'static Location<'static>),
    /// An address in the process, for a symboliser to explain.
    Address(usize),
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Source(location) => location.fmt(f),
            Self::Address(address) => write!(f, "{address:#x}"),
        }
    }
}

/// One call that takes a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Take {
    /// Which lock.
    pub id: Id,
    /// What it is called.
    pub lock: Label,
    /// Where the call is.
    pub site: Label,
}
