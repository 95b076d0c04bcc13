//! Who holds each lock, and which locks are waited for, with no changed import.
//!
//! With the feature `observe`, each thread notes the locks that it holds and the line that took each.
//! `futexkit stuck PID` reads that from outside. Waits are added to a [`Profile`], which
//! `futexkit profile PID` reads, and so can the program:
//!
//! ```
//! # #[cfg(feature = "observe")] {
//! let profile = futexkit::observe::profile();
//! println!("{profile}");
//! let for_go_tool_pprof: Vec<u8> = profile.to_pprof();
//! # }
//! ```
//!
//! It covers the mutexes, the rwlocks, semaphores and their permits, and what is built on them:
//! [`poison`](crate::poison), the stand-ins for parking_lot and the C library. It allocates nothing,
//! makes no system call and changes no lock's size. Its tables take 4.5 MB of address space, of which
//! a thread touches 256 bytes.
//!
//! # Limits
//!
//! - It follows 16,384 threads at once, 14 holds a thread, of which 7 can be permits, and 4,096 pairs of
//!   a waiter's line and a holder's. The profile adds further pairs up in one row.
//! - Waits under 10 µs are sampled, and scaled so that the sums stay right. A wait counts once it is over.
//! - A wait is charged to one holder: the last to let go while a thread waited. With short holds that is
//!   an estimate, and a wait that times out names an earlier holder or none.
//! - A wait for a semaphore counts, even that of an idle worker.
//! - `stuck` believes the notes. So in these cases it can report a deadlock or an abandoned lock wrongly:
//!   - A guard or permit that is sent to another thread counts as held by the one that took it. Such a
//!     guard's release searches all threads' notes, and may take the wrong reader's note or leave one behind.
//!   - Only a [`SemaphorePermit`](crate::SemaphorePermit) counts as holding a semaphore, though any thread
//!     can `release` it.
//!   - A lock that is never let go, or only by another copy of this crate, stays noted even once it is freed.
//! - `stuck` can miss a deadlock through a notified thread that still sleeps in a `PiCondvar` wait. So it can
//!   through a reader of a stand-in with `deadlock_detection`, which waits for 20 ms at a time.
//! - `Monitor`, `spin`, `shared` and an `AsyncMutex`'s holder are not covered.
//! - The child of a `fork` starts with its parent's profile.
//! - A [`ReentrantMutex`](crate::ReentrantMutex) and the C library give an address of code in place of
//!   a line, which the commands resolve from debug information; the former only if it is optimised.
//!   A tail call in C names the caller's caller. A lock that `unlocked` or `bump` has taken back names
//!   a line in `lock_api`.
//! - Each copy of this crate in a process has its own tables. The commands read them all.

#[doc(hidden)]
pub mod hooks;
mod pprof;
#[doc(hidden)]
pub mod remote;
mod report;
#[cfg(feature = "observe")]
mod sampler;
#[cfg(feature = "observe")]
mod start;
mod tables;
#[cfg(feature = "observe")]
mod threads;

pub use report::{Contention, Profile, Site};
#[cfg(feature = "observe")]
pub use sampler::{profile, set_profiling};
