//! [`futexkit::poison`](crate::poison), watched: code that was written for it or for [`std::sync`]
//! needs only another import.
//!
//! ```
//! use futexkit::checked::poison::{Arc, Mutex}; // was: use std::sync::{Arc, Mutex};
//!
//! let (accounts, audit) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(0)));
//! drop((accounts.lock().unwrap(), audit.lock().unwrap()));
//! let other_way = std::thread::spawn(move || drop((audit.lock(), accounts.lock())));
//! assert!(other_way.join().is_err(), "these two could have deadlocked");
//! ```
//!
//! The locks are checked and reported like all in [`checked`](super), each under the name of the
//! place where it was made. The checker's panic poisons the locks that its thread holds, as any
//! panic does.
#![expect(clippy::duplicate_mod, reason = "the same source, over other locks")]

macro_rules! this_module {
    () => {
        "futexkit::checked::poison"
    };
}

#[path = "../poison/condvar.rs"]
mod condvar;
#[path = "../poison/mutex.rs"]
mod mutex;
#[path = "../poison/rwlock.rs"]
mod rwlock;

mod raw {
    use std::panic::Location;

    use lock_api::{RawMutex, RawRwLock};

    pub(super) use crate::checked::raw::{RwLock, TwoPhase as Mutex};

    #[track_caller]
    pub(super) const fn mutex() -> Mutex {
        Mutex::new(RawMutex::INIT, None, Some(Location::caller()))
    }

    #[track_caller]
    pub(super) const fn rwlock() -> RwLock {
        RwLock::new(RawRwLock::INIT, None, Some(Location::caller()))
    }
}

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
