//! Models of the locks that users would otherwise pick, written from their published descriptions.
//!
//! They keep each design's atomics, spins and system calls, and leave out timeouts and poisoning.
//! Simulated threads change places only inside an atomic operation or a system call, so no ordering
//! matters, and a plain list may be changed in the same step as the word that stands for it.

pub mod go;
mod parker;
pub mod parking_lot;
pub mod sharded;
pub mod standard;

use futexkit_sys::os;

fn pause(times: u32) {
    (0..times).for_each(|_| os::pause());
}
