//! futexkit for C and C++. The comments on public items become `futexkit.h`.
//!
//! # Safety
//!
//! Every function has the same contract, which the header's preamble states. A pointer is
//! null, misaligned, or points to a live object of its type. That object is zeroed or
//! initialised, unless the call initialises it, in which case no other thread uses it.
//! Only a lock's holder unlocks it, unless the lock knows its owner.
//!
//! No argument leads to a panic, and `extern "C"` would turn one into an abort.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]
// `export_name` overrides `no_mangle`, which cbindgen needs to see.
#![cfg_attr(feature = "observe", allow(unused_attributes))]

mod arguments;
pub mod barrier;
#[cfg(feature = "observe")]
mod callers;
pub mod cond;
mod detectors;
pub mod kinds;
pub mod mutex;
pub mod once;
mod owned;
pub mod park;
pub mod pi_cond;
pub mod rwlock;
pub mod sem;
pub mod shared;
pub mod shared_open;

/// Switches off all spinning and yielding in this process, for good, as FUTEXKIT_SPIN=off does.
/// Gives 0.
#[unsafe(no_mangle)]
pub extern "C" fn futexkit_disable_spinning() -> libc::c_int {
    futexkit::disable_spinning();
    0
}

/// Switches the contention profile off if `on` is 0, and otherwise on, as it starts.
/// ENOTSUP if the library was built without `observe`.
#[unsafe(no_mangle)]
pub extern "C" fn futexkit_set_profiling(on: libc::c_int) -> libc::c_int {
    #[cfg(feature = "observe")]
    {
        futexkit::observe::set_profiling(on != 0);
        0
    }
    #[cfg(not(feature = "observe"))]
    {
        let _ = on;
        libc::ENOTSUP
    }
}
