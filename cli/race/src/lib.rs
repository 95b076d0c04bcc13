//! `futexkit bench`.
//!
//! It is a crate of its own so that a first `cargo run` builds no symbol reader and no preload.

#![allow(
    missing_docs,
    missing_debug_implementations,
    reason = "only the command uses these items"
)]

pub mod bench;
