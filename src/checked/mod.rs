//! The same locks, watched: change an import to learn which lock, who holds it and from where.
//!
//! ```
//! use futexkit::checked::{self, Mutex};
//!
//! static ACCOUNTS: Mutex<u32> = Mutex::named("accounts", 0);
//! static AUDIT: Mutex<u32> = Mutex::named("audit", 0);
//!
//! drop((ACCOUNTS.lock(), AUDIT.lock()));
//! let other_way = std::thread::spawn(|| drop((AUDIT.lock(), ACCOUNTS.lock())));
//! assert!(other_way.join().is_err(), "these two could have deadlocked");
//! println!("{}", checked::report());
//! ```
//!
//! - A lock has a name, by default the place where it was made, and knows who holds it.
//! - A thread that waits for a lock that it holds panics, and so does a second `read`.
//! - A [`Cycle`] in the order of locking panics, or goes to [`set_handler`]'s handler.
//!   Try and timed forms cannot wait for ever, so they report nothing.
//! - [`report`] gives every lock's holders, waiters, waits and holds.
//! - [`poison`] has the same checks for code that was written for `std::sync`.
//!
//! Semaphores, barriers, `Once` and monitors are the plain types, here only so that an import
//! need not be split.
//!
//! # Lock order
//!
//! Waiting for B while holding A teaches the checker that A comes before B. The call that closes
//! a cycle of any length is reported before it waits, once, even if the run never deadlocks.
//!
//! - Order is kept for each lock, not for each name. It follows a lock that moves, and ends when
//!   the lock is dropped.
//! - Try and timed calls teach nothing, but the locks that they took count as held. On a lock
//!   that the thread holds they just fail, or for a second reader succeed.
//! - Readers count like writers. An upgrade counts as waiting for the lock again.
//! - A condvar wait takes its mutex again. That is a cycle only if the thread still holds a lock
//!   that it took after the mutex, which can really deadlock.
//! - Two orders are reported even if a third lock, or the program's logic, keeps them apart.
//!
//! Some calls cannot unwind, because a guard counts on getting its lock: the end of a condvar
//! wait, `unlocked`, `bump` and an upgrade. There the panic's message is printed at once, and the
//! unwinding starts when the lock is next released. A thread that is already panicking only
//! prints the cycle. A relock by the owner cannot go on, so where it cannot unwind it aborts.
//!
//! # Figures
//!
//! A wait counts once it has got the lock, and a hold once it has ended. Time in a condvar wait
//! is neither. Up to eight readers of a lock are listed, and 4,096 waiting threads in all. Living locks
//! are added up by name. Dropped ones that were contended stay in rows of their own, for the 1,024
//! worst names.
//!
//! # Cost and limits
//!
//! - An uncontended lock and unlock read the clock twice.
//! - A lock allocates under 1 KB at its first use, and more for each lock that it is nested with.
//!   Dropping it frees all that. So a global allocator must use a plain lock, and so must a
//!   `pthread_atfork` handler that was registered before the first use of a checked lock.
//! - Order is learnt from the first 64 locks that a thread holds at once. Further ones are still
//!   owned, counted and checked for relocking.
//! - At most 262,144 pairs of locks are learnt, in under 100 MB. While the locks of a reported cycle
//!   are alive, the search for further ones is rationed. A line on standard error tells of either limit.
//! - `fork` does not wait for a thread that is updating the learnt order or the figures of dropped
//!   locks, since that thread may need the allocator. The child then starts without them.
//! - `MutexGuard::mutex`, `into_arc` and the like return the `lock_api` lock inside the checked
//!   one. It is watched all the same, but its type differs, and it lacks `holders` and the like.
//! - `bump`, and `unlocked` on a [`ReentrantMutex`], are attributed to the call that took the lock.

mod aliases;
mod cycle;
mod fork;
mod guards;
mod locks;
pub mod poison;
pub mod raw;
mod record;
mod registry;
mod report;
#[cfg(feature = "serde")]
mod serialise;
mod thread;
mod waits;
mod watcher;
mod wrap_mutex;
mod wrap_pi;
mod wrap_rwlock;

pub use aliases::*;
pub use cycle::{Cycle, Step};
pub use guards::*;
pub use locks::{CheckedMutex, ReentrantMutex, RwLock};
pub use report::{Holder, LockReport, Report, SiteReport, Waiter};

#[cfg(feature = "arc_lock")]
#[doc(no_inline)]
pub use crate::{
    ArcMutexGuard, ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard, ArcRwLockWriteGuard,
};
#[doc(no_inline)]
pub use crate::{
    Barrier, BarrierWaitResult, Condvar, Monitor, MonitorGuard, Once, OnceState, PiCondvar,
    RawThreadId, Semaphore, SemaphorePermit, WaitTimeoutResult, lock_api,
};

/// Every checked lock that has been used and is alive, and the contended ones that were dropped.
///
/// It never waits for a checked lock, so a watchdog thread can call it in a hung program. Locks
/// are read one after another while the program runs on.
pub fn report() -> Report {
    fork::prepare();
    registry::report()
}

/// Sends every later [`Cycle`] in the process to `handler`, in place of a panic or an earlier
/// handler.
///
/// It runs on the thread that closes the cycle, before that thread waits. When it returns, the
/// lock call goes on. It may panic, call [`report`](report()) and take checked locks, whose
/// order is not learnt meanwhile. See [`Cycle`] for an example.
pub fn set_handler(handler: impl Fn(&Cycle) + Send + Sync + 'static) {
    fork::prepare();
    // A fork waits for the lock, so the allocator is not called under it.
    let handler = std::sync::Arc::new(handler);
    let earlier = cycle::HANDLER.lock().replace(handler);
    drop(earlier);
}
