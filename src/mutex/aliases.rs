//! The mutex types that guard data: `lock_api` over each raw lock.

use crate::raw;

/// The default mutex: spins while that pays, then sleeps.
///
/// A running thread may barge past sleepers. One that has lost for about a millisecond is served
/// next, if it can run: others give way to it for up to about 0.2 ms, even in `try_lock`. The lock
/// takes four bytes. See [`raw::TwoPhase`].
///
/// ```
/// let total = futexkit::Mutex::new(0);
/// std::thread::scope(|s| {
///     for _ in 0..4 {
///         s.spawn(|| *total.lock() += 1);
///     }
/// });
/// assert_eq!(total.into_inner(), 4);
/// ```
pub type Mutex<T> = lock_api::Mutex<raw::TwoPhase, T>;

/// Holds a [`Mutex`] until it is dropped.
pub type MutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::TwoPhase, T>;

/// A [`MutexGuard`] narrowed to a part of the data.
pub type MappedMutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, raw::TwoPhase, T>;

/// glibc's classic futex mutex, kept as it was for reading and tracing.
///
/// It never spins and promises no fairness. See [`raw::Bit31`].
///
/// ```
/// let mutex = futexkit::Bit31Mutex::new(1);
/// let guard = mutex.lock();
/// assert!(mutex.try_lock().is_none());
/// assert_eq!(*guard, 1);
/// ```
pub type Bit31Mutex<T> = lock_api::Mutex<raw::Bit31, T>;

/// Holds a [`Bit31Mutex`] until it is dropped.
pub type Bit31MutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::Bit31, T>;

/// A [`Bit31MutexGuard`] narrowed to a part of the data.
pub type MappedBit31MutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, raw::Bit31, T>;

/// A mutex that serves threads strictly in order of arrival.
///
/// Priorities play no part. Under contention every unlock hands the lock to another
/// thread, which costs throughput. See [`raw::Queue`].
///
/// ```
/// let log = futexkit::QueueMutex::new(Vec::new());
/// log.lock().push("first come, first served");
/// assert_eq!(log.lock().len(), 1);
/// ```
pub type QueueMutex<T> = lock_api::Mutex<raw::Queue, T>;

/// Holds a [`QueueMutex`] until it is dropped.
pub type QueueMutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::Queue, T>;

/// A [`QueueMutexGuard`] narrowed to a part of the data.
pub type MappedQueueMutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, raw::Queue, T>;

/// A mutex for data that is locked often and rarely contended: one locked instruction
/// for a lock and an unlock, where the others need two.
///
/// The first thread to sleep after a quiet spell pays instead, with a `membarrier` call that
/// interrupts every CPU of the process. The first such call in a process can take
/// milliseconds. Prefer [`Mutex`] if threads often meet at the lock, or if none may
/// starve. Unlike the other locks this one is still read after an unlock has released
/// it, so unsafe code must not free it until that unlock has returned. See
/// [`raw::Asymmetric`].
///
/// ```
/// let cache = futexkit::AsymmetricMutex::new(Vec::new());
/// cache.lock().push(1);
/// assert_eq!(cache.lock().pop(), Some(1));
/// ```
pub type AsymmetricMutex<T> = lock_api::Mutex<raw::Asymmetric, T>;

/// Holds an [`AsymmetricMutex`] until it is dropped.
pub type AsymmetricMutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::Asymmetric, T>;

/// An [`AsymmetricMutexGuard`] narrowed to a part of the data.
pub type MappedAsymmetricMutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, raw::Asymmetric, T>;

/// A mutex whose owner runs at the priority of its most urgent waiter.
///
/// Waiters are served by priority. Use it where real-time threads share data with
/// less urgent ones; elsewhere [`Mutex`] is faster. A thread's first lock of any
/// `PiMutex` makes a system call, to learn its ID. If a thread exits with a guard
/// forgotten, the mutex stays locked. See [`raw::Pi`].
///
/// # Panics
///
/// A call that has to wait, timed or not, panics if the caller already holds the
/// mutex, if the wait would close a cycle of `PiMutex`es, or if the kernel refuses
/// priority-inheritance futexes. `try_lock` never panics. In a forked child, the
/// forking thread counts as holding every `PiMutex` that was held at the fork.
/// Where a [`Condvar`](crate::Condvar) wait takes the mutex back, such a panic aborts.
///
/// ```
/// let setpoint = futexkit::PiMutex::new(0.0);
/// std::thread::scope(|s| {
///     s.spawn(|| *setpoint.lock() = 1.5);
/// });
/// assert_eq!(*setpoint.lock(), 1.5);
/// ```
pub type PiMutex<T> = lock_api::Mutex<raw::Pi, T>;

/// Holds a [`PiMutex`] until it is dropped.
pub type PiMutexGuard<'a, T> = lock_api::MutexGuard<'a, raw::Pi, T>;

/// A [`PiMutexGuard`] narrowed to a part of the data.
pub type MappedPiMutexGuard<'a, T> = lock_api::MappedMutexGuard<'a, raw::Pi, T>;
