//! Who waits for whom: one graph and one wording, for `stuck` and `run --check`.
//!
//! [`survey`] fills a [`Waits`] from /proc, and from the notes that the preload or the feature
//! `observe` keep. It follows a wait into the process that can end it.

mod file_locks;
mod findings;
mod graph;
mod lock;
pub mod memory;
mod model;
pub mod notes;
mod observe;
pub mod survey;
mod text;

pub use model::{Waits, Who};
pub use text::with_callers;
