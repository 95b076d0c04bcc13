//! The reader-writer lock that guards data: `lock_api` over the raw lock.

use crate::raw;

/// A lock for many readers or one writer. Neither kind starves. It takes eight bytes.
///
/// A writer bars new readers while it waits for those inside. So **a thread that takes
/// a second read guard can deadlock**: it waits for the writer, which waits for the
/// first guard. `try_read` and the timed forms fail instead.
///
/// One upgradable reader may share the lock with plain readers, and become the writer
/// with no other writer in between. See [`raw::RwLock`].
///
/// # Who goes next
///
/// Running threads may overtake sleepers, so that the lock does not idle while one wakes up.
/// A thread that has been passed for about 1 ms claims the next turn for its kind. Writers and
/// upgraders that sleep behind slow readers go one after another, with no read in between, until a
/// reader claims its turn.
///
/// The lock is not kept for a waiter that does not run. If it stands free for about 0.2 ms, as when
/// that thread is paused or cannot get a CPU, the others go on. Even a try call gives way
/// for that long to a thread that has claimed its turn.
///
/// `unlock_fair` and `bump` on a write or upgradable guard keep the lock for the sleeping readers,
/// and then for one other sleeper, with no time limit. On the last read guard they keep it for a
/// sleeping writer. A thread that is already woken does not count. Meanwhile `try_write` fails
/// although nobody holds the lock.
///
/// # Limits
///
/// - At most 131,071 read guards can exist at once. Beyond that `try_read` returns `None`,
///   and the other ways to get one **panic**. The lock stays usable.
/// - 8,191 sleeping readers, and as many other sleepers, have a place in line. Further threads
///   sleep until there is room, in no order.
/// - The thread that forks may hold the lock in any mode. The child forgets all waiters, and
///   other threads' guards stay held there.
/// - `is_locked_exclusive` is false while a writer still waits for readers.
///
/// ```
/// use futexkit::{RwLock, RwLockUpgradableReadGuard};
///
/// let names = RwLock::new(vec!["ada"]);
/// std::thread::scope(|s| {
///     s.spawn(|| assert!(names.read().contains(&"ada")));
///     let seen = names.upgradable_read();
///     if !seen.contains(&"grace") {
///         RwLockUpgradableReadGuard::upgrade(seen).push("grace");
///     }
/// });
/// assert_eq!(names.read().len(), 2);
/// ```
pub type RwLock<T> = lock_api::RwLock<raw::RwLock, T>;

/// Shares an [`RwLock`] until it is dropped.
pub type RwLockReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, raw::RwLock, T>;

/// Holds an [`RwLock`] alone until it is dropped.
pub type RwLockWriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, raw::RwLock, T>;

/// Shares an [`RwLock`] with plain readers only, and can become an [`RwLockWriteGuard`].
pub type RwLockUpgradableReadGuard<'a, T> = lock_api::RwLockUpgradableReadGuard<'a, raw::RwLock, T>;

/// An [`RwLockReadGuard`] narrowed to a part of the data.
pub type MappedRwLockReadGuard<'a, T> = lock_api::MappedRwLockReadGuard<'a, raw::RwLock, T>;

/// An [`RwLockWriteGuard`] narrowed to a part of the data.
pub type MappedRwLockWriteGuard<'a, T> = lock_api::MappedRwLockWriteGuard<'a, raw::RwLock, T>;
