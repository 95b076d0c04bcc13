//! What the two stand-ins have in common. Each compiles its own copy, with its own features and its
//! own version of `lock_api`. Each reaches this folder by a link, which `cargo vendor` follows.

#[cfg(all(feature = "send_guard", feature = "deadlock_detection"))]
compile_error!(
    "enable only one of `send_guard` and `deadlock_detection`: \
     the detector must know which thread holds each lock"
);

pub mod aliases;
pub mod condvar;
#[cfg(feature = "deadlock_detection")]
pub mod deadlock;
pub mod mutex;
pub mod once;
pub mod request;
pub mod rwlock;
#[cfg(feature = "deadlock_detection")]
mod stack;
pub mod thread_id;
#[cfg_attr(not(feature = "deadlock_detection"), path = "unwatched.rs")]
pub mod watch;

// None of the futexkit locks used here cares which thread unlocks it.
#[cfg(not(feature = "send_guard"))]
pub use lock_api::GuardNoSend as Guard;
#[cfg(feature = "send_guard")]
pub use lock_api::GuardSend as Guard;

/// Marks every method `#[inline]`, and keeps rustfmt from spreading a table of one-line methods.
///
/// `#[track_caller]` carries the program's line to futexkit's feature `observe`. It has no `cfg`, here or
/// further down, since any crate may turn that feature on. Inlining removes it where it is not used.
macro_rules! inlined {
    ($($method:item)*) => { $(#[inline] #[track_caller] $method)* };
}
pub(crate) use inlined;
