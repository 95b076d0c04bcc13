//! The atomics and the cell that lock algorithms are written over, so that the
//! model can watch every access.

pub use core::sync::atomic::{AtomicU32, AtomicUsize, fence};

/// A `Cell` for data that threads share under a lock. The model reports any two
/// accesses that no lock orders.
pub use core::cell::Cell;

/// What the waiting policy is written over. The simulator charges for these, and loom ignores them.
pub mod hint {
    pub use core::hint::spin_loop;
    pub use core::sync::atomic::*;
}
