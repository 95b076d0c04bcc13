//! The mutexes that know their owner: recursive, error-checking and priority-inheriting.
//!
//! The owner is a thread's serial number, which no later thread gets and which `fork` keeps.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use futexkit::futex::Deadline;
use futexkit::internal::{Lock, PiRefusal};
use futexkit::lock_api::{GetThreadId, GuardNoSend, Mutex, MutexGuard, RawMutex};
use futexkit::{Condvar, RawThreadId, raw};
use libc::{EAGAIN, EBUSY, EDEADLK, ENOTSUP, EPERM, ETIMEDOUT};

use crate::arguments::{Outcome, require};
use crate::kinds::{Calls, FUTEXKIT_MUTEX_RECURSIVE};

/// A whole `futexkit_mutex_t`.
#[repr(C)]
pub(crate) struct Owned<R> {
    kind: u64,
    mutex: Mutex<R, ()>,
    /// Zero if there is none. Relaxed: a thread looks only for itself.
    owner: AtomicUsize,
    /// How often the owner has locked it again. Only the owner uses it.
    relocks: AtomicU32,
}

/// A lock whose failures are errno values.
pub(crate) trait Fallible: RawMutex<Guard = GuardNoSend> {
    fn acquire(&self, deadline: Option<Deadline>) -> Outcome;

    /// Returns whether it was notified. After an error the lock is not held.
    fn wait(cond: &Condvar, held: &mut Held<'_, Self>, deadline: Option<Deadline>) -> Outcome<bool>
    where
        Self: Sized;
}

pub(crate) type Held<'a, R> = MutexGuard<'a, R, ()>;

impl Fallible for raw::TwoPhase {
    #[inline]
    fn acquire(&self, deadline: Option<Deadline>) -> Outcome {
        let taken = self.try_lock().is_some() || self.lock_contended(deadline);
        require(taken, ETIMEDOUT)
    }

    fn wait(
        cond: &Condvar,
        held: &mut Held<'_, Self>,
        deadline: Option<Deadline>,
    ) -> Outcome<bool> {
        Ok(!cond.wait_deadline(held, deadline).timed_out())
    }
}

impl Fallible for raw::Pi {
    #[inline]
    fn acquire(&self, deadline: Option<Deadline>) -> Outcome {
        match self.lock_or_refuse(deadline) {
            Ok(taken) => require(taken, ETIMEDOUT),
            Err(PiRefusal::Deadlock) => Err(EDEADLK),
            Err(PiRefusal::Kernel(_)) => Err(ENOTSUP),
        }
    }

    fn wait(
        cond: &Condvar,
        held: &mut Held<'_, Self>,
        deadline: Option<Deadline>,
    ) -> Outcome<bool> {
        // SAFETY: `LetGo` unlocks it once, for `held`, which is not used after an error.
        let lock = unsafe { MutexGuard::mutex(held).raw() };
        let stand_in = Mutex::from_raw(LetGo(Some(lock)), ());
        let notified = !cond
            .wait_deadline(&mut ManuallyDrop::new(stand_in.lock()), deadline)
            .timed_out();
        lock.acquire(None).map(|()| notified)
    }
}

/// Lets a wait unlock a `Pi` but not take it back, which would panic where we owe an errno.
struct LetGo<'a>(Option<&'a raw::Pi>);

// SAFETY: it guards no data, and only the thread that made it can reach it.
unsafe impl RawMutex for LetGo<'_> {
    const INIT: Self = Self(None);
    type Guard = GuardNoSend;

    fn lock(&self) -> GuardNoSend {
        GuardNoSend::new()
    }

    fn try_lock(&self) -> Option<GuardNoSend> {
        Some(self.lock())
    }

    fn is_locked(&self) -> bool {
        self.0.is_some_and(RawMutex::is_locked)
    }

    unsafe fn unlock(&self, held: GuardNoSend) {
        if let Some(lock) = self.0 {
            // SAFETY: the waiting thread holds it.
            unsafe { lock.unlock(held) };
        }
    }
}

#[inline]
fn caller() -> usize {
    RawThreadId.nonzero_thread_id().get()
}

impl<R: Fallible> Owned<R> {
    /// Calls `take` unless the caller is the owner. Then only a recursive mutex does not refuse.
    #[inline]
    fn enter(&self, refusal: libc::c_int, take: impl FnOnce(&R) -> Outcome) -> Outcome {
        let caller = caller();
        if self.owner.load(Relaxed) == caller {
            require(self.kind & FUTEXKIT_MUTEX_RECURSIVE as u64 != 0, refusal)?;
            let relocks = self.relocks.load(Relaxed).checked_add(1).ok_or(EAGAIN)?;
            self.relocks.store(relocks, Relaxed);
        } else {
            // SAFETY: `take` only locks.
            take(unsafe { self.mutex.raw() })?;
            self.owner.store(caller, Relaxed);
        }
        Ok(())
    }

    /// Lends every level of the caller's hold to `wait`, which returns whether it was notified,
    /// or an error if it has lost the lock.
    pub(crate) fn lend(&self, wait: impl FnOnce(&mut Held<'_, R>) -> Outcome<bool>) -> Outcome {
        let caller = caller();
        require(self.owner.load(Relaxed) == caller, EPERM)?;
        let relocks = self.relocks.load(Relaxed);
        self.relocks.store(0, Relaxed);
        self.owner.store(0, Relaxed);
        // SAFETY: the caller holds the mutex, and keeps it: the guard is never dropped.
        let held = unsafe { self.mutex.make_guard_unchecked(GuardNoSend::new()) };
        let notified = wait(&mut ManuallyDrop::new(held))?;
        self.owner.store(caller, Relaxed);
        self.relocks.store(relocks, Relaxed);
        require(notified, ETIMEDOUT)
    }
}

// Never inlined, so that the plain kinds save no registers for them.
impl<R: Fallible> Calls for Owned<R> {
    fn is_held(&self) -> bool {
        self.mutex.is_locked()
    }

    #[inline(never)]
    fn take(&self, deadline: Option<Deadline>) -> Outcome {
        self.enter(EDEADLK, |lock| lock.acquire(deadline))
    }

    #[inline(never)]
    fn try_take(&self) -> Outcome {
        self.enter(EBUSY, |lock| require(lock.try_lock().is_some(), EBUSY))
    }

    #[inline(never)]
    unsafe fn give_up(this: *const Self) -> Outcome {
        // SAFETY: the mutex lives until the unlock, which is its last use here.
        let this = unsafe { &*this };
        require(this.owner.load(Relaxed) == caller(), EPERM)?;
        match this.relocks.load(Relaxed).checked_sub(1) {
            Some(relocks) => this.relocks.store(relocks, Relaxed),
            None => {
                this.owner.store(0, Relaxed);
                // SAFETY: the caller is the owner.
                unsafe { this.mutex.force_unlock(GuardNoSend::new()) };
            }
        }
        Ok(())
    }

    unsafe fn wait(&self, cond: &Condvar, deadline: Option<Deadline>) -> Outcome {
        self.lend(|held| R::wait(cond, held, deadline))
    }
}
