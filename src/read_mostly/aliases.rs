//! The read-mostly lock that guards data: `lock_api` over the raw lock.

use crate::raw;

/// A reader-writer lock whose readers share no cache line, for data that is seldom written.
///
/// A reader writes only to a slot of its own thread, with no locked instruction, and a writer
/// pays for that with `membarrier`. As writes become frequent the lock turns itself into an
/// ordinary [`RwLock`](crate::RwLock), and back. As there, **a thread that takes a second read
/// guard can deadlock** with a writer. It has no upgrades, downgrades or fair unlocks.
///
/// # What it costs
///
/// The lock takes 32 bytes. Every write makes its readers ordinary again.
///
/// | Readers are | From | A read and its unlock | The next write first |
/// |---|---|---|---|
/// | ordinary | the start | cost what `RwLock`'s do | |
/// | fenced | a count of about 100 reads, which each write halves, plus 2 for each thread that has slots; the first time, 1,000 more | take two fences, on no shared cache line | waits for the slots |
/// | light | a few hundred reads more | are plain loads and stores | calls `membarrier`, and waits for the slots |
///
/// Readers become light so seldom that `membarrier` takes at most about a sixteenth of the time. A
/// writer calls it once more for each light reader that it sleeps for, and not at all if no other
/// thread has slots. While it waits for slots, new readers enter in the ordinary way. `try_write`
/// fails only if another thread holds the lock or is taking it. `is_locked` can cost as much as a write.
///
/// Registering for `membarrier` sleeps for some milliseconds. One untimed `read` does it, after about
/// 260,000 fenced reads in the process and before it takes the lock. Other threads go on meanwhile.
///
/// # Limits
///
/// - A thread has 8 slots, and 8,192 threads at a time have slots, in 1 MB that is mapped once. Further
///   guards and threads are ordinary, as are further locks once 2<sup>32</sup> have used slots.
/// - A writer that waits for slots reads a cache line for each thread that has them. Once more than 8
///   have, a thread's first read and one such write in 32 make a few futex calls to find threads that
///   have exited, and free their slots. In a forked child, the slots of the parent's threads are
///   reused but may never be freed.
/// - A forgotten read guard holds its lock, even through a move, and takes up its slot for good.
/// - A thread that is just opening or closing the slots at a `fork` counts as a reader, whose guard
///   stays held in the child. To be sure of the lock there, fork with the write guard.
///
/// # In a sandbox
///
/// If `membarrier` is refused before readers are light, they stay fenced. If it is refused later, the
/// next writer runs on each CPU in turn, by `sched_setaffinity`, and then restores its affinity. That
/// waits for any real-time thread on those CPUs, even in a try or timed form. Once a write has
/// succeeded, the lock never becomes light again.
///
/// # Panics
///
/// The ways to write, and `is_locked`, panic if that round of the CPUs is impossible too, and another
/// thread that may read is left: `sched_setaffinity`, `sched_getaffinity` or `getpid` is refused, or
/// a reader may use a CPU that the writer's cpuset lacks. Reads still work then, and panic only as
/// `RwLock`'s do.
///
/// ```
/// use futexkit::ReadMostlyLock;
///
/// static ROUTES: ReadMostlyLock<Vec<&str>> = ReadMostlyLock::new(Vec::new());
///
/// ROUTES.write().push("/");
/// std::thread::scope(|s| {
///     s.spawn(|| assert_eq!(ROUTES.read().len(), 1));
///     s.spawn(|| assert_eq!(ROUTES.read()[0], "/"));
/// });
/// ```
pub type ReadMostlyLock<T> = lock_api::RwLock<raw::ReadMostly, T>;

/// Shares a [`ReadMostlyLock`] until it is dropped.
pub type ReadMostlyLockReadGuard<'a, T> = lock_api::RwLockReadGuard<'a, raw::ReadMostly, T>;

/// Holds a [`ReadMostlyLock`] alone until it is dropped.
pub type ReadMostlyLockWriteGuard<'a, T> = lock_api::RwLockWriteGuard<'a, raw::ReadMostly, T>;

/// A [`ReadMostlyLockReadGuard`] narrowed to a part of the data.
pub type MappedReadMostlyLockReadGuard<'a, T> =
    lock_api::MappedRwLockReadGuard<'a, raw::ReadMostly, T>;

/// A [`ReadMostlyLockWriteGuard`] narrowed to a part of the data.
pub type MappedReadMostlyLockWriteGuard<'a, T> =
    lock_api::MappedRwLockWriteGuard<'a, raw::ReadMostly, T>;
