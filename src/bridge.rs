//! What the C library, the preload and the stand-ins for parking_lot need beyond the public API:
//! deadlines on either clock, locks without guards and recursive reads. Not a stable interface.

use lock_api::{GuardNoSend, RawMutex};

pub use crate::condvar::awake::{AwakeWaiters, Slot, Ticket};
use crate::futex::Deadline;
pub use crate::mutex::pi::PiRefusal;
use crate::observe::hooks::{self, Kind};
pub use crate::rwlock::Refusal;
use crate::{Semaphore, raw};

/// A mutex that its next owner may free, and that takes a kernel deadline.
pub trait Lock: RawMutex<Guard = GuardNoSend> {
    /// Returns whether it acquired the lock before `deadline`.
    fn lock_until(&self, deadline: Deadline) -> bool;

    /// The rest of a lock call whose `try_lock` has failed.
    fn lock_contended(&self, deadline: Option<Deadline>) -> bool;
}

macro_rules! locks {
    ($($lock:ty),+) => {$(
        impl Lock for $lock {
            #[inline]
            #[cfg_attr(feature = "observe", track_caller)]
            fn lock_until(&self, deadline: Deadline) -> bool {
                self.try_lock().is_some() || self.lock_contended(Some(deadline))
            }

            #[inline]
            #[cfg_attr(feature = "observe", track_caller)]
            fn lock_contended(&self, deadline: Option<Deadline>) -> bool {
                self.lock_contended(deadline)
            }
        }
    )+};
}

locks!(raw::TwoPhase, raw::Bit31, raw::Queue);

/// Takes `lock` for reading. Too many readers are refused, without a panic.
#[inline]
#[cfg_attr(feature = "observe", track_caller)]
pub fn read(lock: &raw::RwLock, deadline: Option<Deadline>) -> Result<(), Refusal> {
    lock.read(deadline)
}

/// Returns whether it took `lock` for reading, which it does whenever another reader is inside
/// and the count has room. Such reads can starve a writer.
#[inline]
#[cfg_attr(feature = "observe", track_caller)]
pub fn try_read_recursive(lock: &raw::RwLock) -> bool {
    lock.try_read_recursive()
}

/// [`try_read_recursive`], for a thread that can wait.
#[inline]
#[cfg_attr(feature = "observe", track_caller)]
pub fn read_recursive(lock: &raw::RwLock, deadline: Option<Deadline>) -> Result<(), Refusal> {
    lock.read_recursive(deadline)
}

/// Whether a writer has `lock`, or bars new readers while it waits for those inside.
pub fn is_closed(lock: &raw::RwLock) -> bool {
    lock.is_closed()
}

/// Returns whether it took `lock` for writing before `deadline`.
#[cfg_attr(feature = "observe", track_caller)]
pub fn write_until(lock: &raw::RwLock, deadline: Deadline) -> bool {
    lock.write_fast() || lock.write_slow(Some(deadline))
}

/// Returns whether it took `permits`, at most `MAX_PERMITS`, before `deadline`.
#[cfg_attr(feature = "observe", track_caller)]
pub fn acquire_until(semaphore: &Semaphore, permits: usize, deadline: Deadline) -> bool {
    semaphore.acquire_deadline(permits, Some(deadline))
}

/// Returns false, having changed nothing, if the count would overflow.
#[inline]
pub fn release(semaphore: &Semaphore, permits: usize) -> bool {
    semaphore.checked_release(permits)
}

/// Returns whether the thread was unparked before `deadline`.
pub fn park_until(deadline: Deadline) -> bool {
    crate::park::park_deadline(Some(deadline))
}

/// Returns false if a thread waits on `condvar`. Otherwise it returns once no thread will
/// touch it again, which a waiter that has just timed out still does.
pub fn retire(condvar: &crate::Condvar) -> bool {
    condvar.retire()
}

/// Waits on `condvar` under the guard of any mutex. Returns whether it was notified.
#[cfg_attr(feature = "observe", track_caller)]
pub fn wait<R: RawMutex>(
    condvar: &crate::Condvar,
    guard: &mut lock_api::MutexGuard<'_, R, ()>,
    deadline: Option<Deadline>,
) -> bool {
    !condvar.wait_deadline(guard, deadline).timed_out()
}

/// [`retire`], for a `PiCondvar`.
pub fn retire_pi(condvar: &crate::PiCondvar) -> bool {
    condvar.retire()
}

/// [`wait`], for a `PiCondvar`.
#[cfg_attr(feature = "observe", track_caller)]
pub fn wait_pi(
    condvar: &crate::PiCondvar,
    guard: &mut crate::PiMutexGuard<'_, ()>,
    deadline: Option<Deadline>,
) -> bool {
    !condvar.wait_deadline(guard, deadline).timed_out()
}

/// Waits awake in front of another library's object, while that pays. Returns whether `done` came
/// true.
pub fn spin(deadline: Option<Deadline>, done: impl FnMut() -> bool) -> bool {
    crate::wait::spin::for_signal(deadline, done)
}

/// [`spin`], for a mutex that is held, and for which threads may be asleep already.
pub fn spin_for_lock(
    has_sleepers: bool,
    deadline: Option<Deadline>,
    done: impl FnMut() -> bool,
) -> bool {
    if has_sleepers {
        crate::wait::spin::take_turns(deadline);
    }
    crate::wait::spin::for_lock(deadline, done)
}

/// Whether the calling thread had a real-time priority lately, or spinning is off.
pub fn is_real_time() -> bool {
    crate::wait::cpus::is_real_time()
}

/// Returns whether it took `lock` before `deadline`. A deadlock is refused, without a panic.
#[inline]
#[cfg_attr(feature = "observe", track_caller)]
pub fn lock_pi(lock: &raw::Pi, deadline: Option<Deadline>) -> Result<bool, PiRefusal> {
    match lock.try_lock() {
        Some(_) => Ok(true),
        None => {
            let wait = || lock.lock_or_refuse(deadline);
            let acquired = hooks::waiting(lock, Kind::Mutex, deadline.is_some(), wait)?;
            Ok(hooks::taken(lock, Kind::Mutex, acquired))
        }
    }
}

/// The number that `barrier` was made with.
pub fn barrier_threads(barrier: &crate::Barrier) -> usize {
    barrier.threads()
}

/// [`retire`], for a `Barrier`.
pub fn retire_barrier(barrier: &crate::Barrier) -> bool {
    barrier.retire()
}
