//! A stand-in for [`std::sync`], poisoning included: change the import and nothing else.
//!
//! ```
//! use futexkit::poison::{Arc, Mutex}; // was: use std::sync::{Arc, Mutex};
//!
//! let total = Arc::new(Mutex::new(1));
//! let theirs = Arc::clone(&total);
//! let worker = std::thread::spawn(move || {
//!     let _guard = theirs.lock().unwrap();
//!     panic!("half way through an update");
//! });
//! assert!(worker.join().is_err());
//!
//! let error: std::sync::PoisonError<_> = total.lock().unwrap_err();
//! assert_eq!(*error.into_inner(), 1);
//! ```
//!
//! [`Mutex`], [`RwLock`], [`Condvar`] and their guards have the stable methods and traits of Rust
//! 1.95's. They wait as [`crate::Mutex`], [`crate::RwLock`] and [`crate::Condvar`] do, and make
//! the same promises. Poisoning costs a lock one byte, before padding. The errors and the rest of
//! `std::sync` are std's own, re-exported.
//!
//! # Poisoning
//!
//! A lock is poisoned when a thread drops a mutex guard or a write guard during a panic that began
//! after it took the guard. From then on, until `clear_poison`, each way to reach the data returns
//! a [`PoisonError`], which holds the guard or the data all the same.
//!
//! With the feature `checked`, `checked::poison` has the same interface over the watched locks.
//!
//! # Differences from std
//!
//! - These are other types, so they cannot be passed to code that asks for std's. That goes for
//!   [`WaitTimeoutResult`] too, as only std can make its own.
//! - They lack the traits that other crates implement for std's locks, such as serde's.
//! - An [`RwLock`] admits 131,071 read guards at once.
//! - `try_lock`, `try_read` and `try_write` also fail while the lock is being handed to a thread
//!   that has waited long.
//! - Lints that know std's guards by name, such as `let_underscore_lock`, do not know these.
//!   `docs/migrating.md` has the lines that make Clippy warn of one that is held across an `.await`.

/// For the examples in the files that `checked::poison` compiles too.
macro_rules! this_module {
    () => {
        "futexkit::poison"
    };
}

mod condvar;
pub(crate) mod flag;
mod mutex;
mod raw;
mod rwlock;

#[doc(no_inline)]
#[expect(deprecated, reason = "code that still names it must compile")]
pub use std::sync::ONCE_INIT;
#[doc(no_inline)]
pub use std::sync::{
    Arc, Barrier, BarrierWaitResult, LazyLock, LockResult, Once, OnceLock, OnceState, PoisonError,
    TryLockError, TryLockResult, Weak, atomic, mpsc,
};

pub use condvar::{Condvar, WaitTimeoutResult};
pub use mutex::{Mutex, MutexGuard};
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Whatever can change the data is invariant in it, or a short borrow could be stored as a long one.
/// Only the type differs from the first case, which compiles.
///
/// ```
/// use futexkit::poison::RwLockReadGuard as It;
/// fn shorten<'a>(it: It<'a, &'static u8>) -> It<'a, &'a u8> { it }
/// ```
/// ```compile_fail
/// use futexkit::poison::RwLockWriteGuard as It;
/// fn shorten<'a>(it: It<'a, &'static u8>) -> It<'a, &'a u8> { it }
/// ```
/// ```compile_fail
/// use futexkit::poison::MutexGuard as It;
/// fn shorten<'a>(it: It<'a, &'static u8>) -> It<'a, &'a u8> { it }
/// ```
/// ```compile_fail
/// type It<'a, T> = &'a futexkit::poison::Mutex<T>;
/// fn shorten<'a>(it: It<'a, &'static u8>) -> It<'a, &'a u8> { it }
/// ```
/// ```compile_fail
/// type It<'a, T> = &'a futexkit::poison::RwLock<T>;
/// fn shorten<'a>(it: It<'a, &'static u8>) -> It<'a, &'a u8> { it }
/// ```
#[cfg(doctest)]
struct Invariance;
