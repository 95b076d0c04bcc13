//! Safe, typed Linux futex calls: see [`futex`].
//!
//! This crate is futexkit's only door to the kernel. It is `no_std`, never
//! allocates on a futex path and leaves `errno` alone. Under `--cfg futexkit_loom` a
//! model takes the kernel's place, so that loom checks the code above it
//! unchanged; under `--cfg futexkit_sim` a simulated machine does.

#![cfg_attr(not(futexkit_loom), no_std)]

#[cfg(not(target_os = "linux"))]
compile_error!("futexkit is built on the futex system call and supports only Linux");

#[cfg(target_os = "linux")]
pub mod futex;
#[cfg(target_os = "linux")]
mod pi;
#[cfg(target_os = "linux")]
mod row;
#[cfg(target_os = "linux")]
#[doc(hidden)]
pub mod stamp;

/// What the `futexkit` crate needs besides futexes. Not a stable interface.
#[cfg(target_os = "linux")]
#[cfg_attr(not(any(futexkit_loom, futexkit_sim)), path = "kernel/mod.rs")]
#[cfg_attr(futexkit_sim, path = "sim/mod.rs")]
#[cfg_attr(futexkit_loom, path = "model/mod.rs")]
#[doc(hidden)]
pub mod os;

/// Where Cargo has put this crate, so that the command's build script can build the preload from it.
#[cfg(feature = "_source")]
#[doc(hidden)]
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
