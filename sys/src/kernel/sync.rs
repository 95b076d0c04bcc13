//! The atomics and the cell that lock algorithms are written over, so that the
//! model can watch every access.

pub use core::sync::atomic::{AtomicU32, fence};

/// A `Cell` for data that threads share under a lock. The model reports any two
/// accesses that no lock orders.
pub use core::cell::Cell;
