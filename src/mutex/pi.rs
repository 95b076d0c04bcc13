//! The priority-inheritance lock. The word names its owner, so that the kernel can
//! lend that thread the priority of its most urgent waiter.
//!
//! Pick the two-phase lock unless threads have real-time priorities: here every
//! unlock with a sleeper is a hand-off through the kernel.
//!
//! | Word | Meaning |
//! |---|---|
//! | `0` | Free |
//! | `t` | Held by thread `t` |
//! | `t + WAITERS` | Held by `t`; threads may sleep in the kernel |
//! | `t + OWNER_DIED` | Abandoned: the owner exited, and the kernel passed the word to `t` |
//!
//! No wake-up is lost. The kernel sets `WAITERS` and queues the sleeper in one step.
//! The owner's exchange then fails, and the kernel writes the next owner's ID.
//!
//! An owner that exits has forgotten its guard, and a reference to the data may
//! outlive it. So nobody gets an abandoned lock, whatever the kernel says.
//!
//! A forked child inherits a word that names a thread of the parent. Before a thread
//! takes the lock or shows it to the kernel, it checks that `stamp` is this process's
//! stamp. If not, it renames the owner to the thread that forked.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use futexkit_sys::os::pi::{self, OWNER, OWNER_DIED, Outcome, Unmoved};
use futexkit_sys::os::{self, sync::AtomicU32};
use futexkit_sys::stamp;
use lock_api::{GuardNoSend, RawMutex};

use crate::futex::{Deadline, Futex};
use crate::mutex::Lock;
use crate::observe::hooks::{self, Kind};
use crate::wait::{self, cpus, spin};

/// The raw lock of [`PiMutex`](crate::PiMutex): a priority-inheritance futex.
///
/// It must be unlocked by the thread that locked it. It takes eight bytes, and an uncontended lock or
/// unlock is one compare-and-exchange. A real-time thread that finds it held enters the kernel at
/// once; any other first watches it for a few microseconds.
///
/// | Case | Outcome |
/// |---|---|
/// | The owner tries again, or its timeout has already expired | It fails, without a panic |
/// | More than `kernel.max_lock_depth` (1,024) owners wait in a chain | A panic, as for a cycle |
/// | The owner exits without unlocking | Waiters sleep until their timeout, or for ever. A later thread that is given the same ID panics if it locks, and borrows the waiters' priority |
/// | `FUTEX_LOCK_PI2` is missing (before Linux 5.14) or refused | Timeouts use `FUTEX_LOCK_PI` on the wall clock, checked against the monotonic one. They never end early; setting the clock back lengthens them |
/// | `FUTEX_LOCK_PI` is refused | The thread that has to wait panics. `ESRCH`, `EINVAL` and `EPERM` can also mean an owner that has exited, so they count as a refusal only if a free word gets an error too |
/// | `FUTEX_UNLOCK_PI` is refused | The process aborts, with the error |
///
/// ```
/// use futexkit::{lock_api::RawMutex, raw::Pi};
///
/// let lock = Pi::INIT;
/// let held = lock.lock();
/// assert!(lock.try_lock().is_none());
/// // SAFETY: `held` comes from this lock.
/// unsafe { lock.unlock(held) };
/// ```
pub struct Pi {
    word: AtomicU32,
    /// The stamp of the process whose thread IDs `word` holds; zero when new.
    stamp: AtomicU32,
}

// SAFETY: a thread owns the lock only when its own exchange has replaced zero, or the
// kernel has passed it the word from an owner that unlocked.
unsafe impl RawMutex for Pi {
    const INIT: Self = Self {
        word: AtomicU32::new(0),
        stamp: AtomicU32::new(0),
    };
    type Guard = GuardNoSend;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock(&self) -> GuardNoSend {
        if self.try_lock().is_none() {
            self.lock_contended(None);
        }
        GuardNoSend::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock(&self) -> Option<GuardNoSend> {
        hooks::taken(self, Kind::Mutex, self.take()).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        hooks::releasing(self, Kind::Mutex);
        // After a fork this ID may be stale, and then matches only a word that is too.
        let me = Caller::last_known().id;
        // Release: pairs with `take`.
        if self.word.compare_exchange(me, 0, Release, Relaxed).is_err() {
            self.unlock_slow();
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.word.load(Relaxed) != 0
    }
}

impl Pi {
    #[inline]
    fn take(&self) -> bool {
        let me = Caller::current();
        self.belong_to(me.stamp);
        // Acquire: pairs with `unlock`. Release: pairs with the first load in `adopt`.
        self.word
            .compare_exchange(0, me.id, AcqRel, Relaxed)
            .is_ok()
    }

    #[inline]
    fn belong_to(&self, now: u32) {
        // Acquire: pairs with the store in `adopt`, so the word is seen renamed.
        if self.stamp.load(Acquire) != now {
            self.adopt(now, |seen| pi::first_thread_id() | seen & OWNER_DIED);
        }
    }

    /// The first use in this process. Any number of threads may be here at once.
    ///
    /// If the owner was not the thread that forked, nobody will unlock, and one name
    /// is as good as another.
    #[cold]
    fn adopt(&self, now: u32, rename: fn(u32) -> u32) {
        loop {
            // Acquire: pairs with `take`. An owner in this process has seen the stamp,
            // so the load below does too, and its word is not taken for inherited.
            let seen = self.word.load(Acquire);
            if self.stamp.load(Acquire) == now {
                return;
            }
            if seen == 0 {
                break;
            }
            let renamed = rename(seen);
            if self
                .word
                .compare_exchange(seen, renamed, Relaxed, Relaxed)
                .is_ok()
            {
                break;
            }
        }
        // Release: pairs with the loads of the stamp.
        self.stamp.store(now, Release);
    }

    /// Comes after a failed `take`, so the word is this process's.
    #[cold]
    fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        match self.wait_or_refuse(deadline) {
            Ok(taken) => taken,
            Err(PiRefusal::Deadlock) => self.report_deadlock(),
            Err(PiRefusal::Kernel(errno)) => panic!(
                "cannot wait for a PiMutex: the kernel refused FUTEX_LOCK_PI: {}",
                std::io::Error::from_raw_os_error(errno)
            ),
        }
    }

    /// Returns whether it took the lock before `deadline`. A deadlock is refused, without a panic.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    #[doc(hidden)]
    pub fn lock_or_refuse(&self, deadline: Option<Deadline>) -> Result<bool, PiRefusal> {
        if self.try_lock().is_some() {
            return Ok(true);
        }
        let wait = || self.wait_or_refuse(deadline);
        let acquired = hooks::waiting(self, Kind::Mutex, deadline.is_some(), wait)?;
        Ok(hooks::taken(self, Kind::Mutex, acquired))
    }

    #[cold]
    fn wait_or_refuse(&self, deadline: Option<Deadline>) -> Result<bool, PiRefusal> {
        // A real-time thread lends its priority at once. Others overtake no sleeper
        // here, since the word is never zero while there is one.
        if !cpus::is_real_time() && spin::for_lock(deadline, || !self.is_locked() && self.take()) {
            return Ok(true);
        }
        while !self.is_abandoned() {
            if wait::expired(deadline) {
                return Ok(false);
            }
            match pi::lock(&self.word, deadline) {
                Outcome::Acquired if !self.is_abandoned() => return Ok(true),
                Outcome::Acquired | Outcome::OwnerGone => break,
                Outcome::Retry => {}
                Outcome::TimedOut => return Ok(false),
                Outcome::Deadlock => return Err(PiRefusal::Deadlock),
                Outcome::Refused(errno) => return Err(PiRefusal::Kernel(errno)),
            }
        }
        // The lock is held for good. A plain wait on its word would upset the kernel.
        let never_woken: Futex = Futex::new(0);
        while wait::sleep(&never_woken, 0, None, deadline) {}
        Ok(false)
    }

    /// Locks a lock that no thread holds while it forks, so that a child finds it free.
    pub(crate) fn lock_afresh(&self) {
        let now = stamp::now();
        // Acquire: as in `belong_to`.
        if self.stamp.load(Acquire) != now {
            self.adopt(now, |_| 0);
        }
        self.lock();
    }

    /// One sleep while `word` is `expected`, which [`requeue`](Self::requeue) turns into a wait
    /// for this lock. Returns whether the caller now holds it, or the number of a refusal.
    ///
    /// The caller has taken some other `Pi` and then unlocked this one. That unlock met an
    /// up-to-date thread ID, so the word is this process's.
    pub(crate) fn await_requeue(
        &self,
        word: &AtomicU32,
        expected: u32,
        deadline: Option<Deadline>,
    ) -> Result<bool, i32> {
        let is_handed_over = pi::await_requeue(word, expected, &self.word, deadline)?;
        Ok(hooks::taken(
            self,
            Kind::Mutex,
            is_handed_over && !self.is_abandoned(),
        ))
    }

    /// Makes the thread asleep on `word`, if any, this lock's owner or one of its waiters.
    /// `word` holds `value` for good.
    pub(crate) fn requeue(&self, word: &AtomicU32, value: u32) {
        // No other call can wake that thread, and the caller could not mend that.
        match pi::requeue(word, value, &self.word) {
            // Without an owner to unlock, the thread may as well sleep where it is.
            Ok(()) | Err(Unmoved::OwnerGone) => {}
            Err(Unmoved::Deadlock) => os::fatal(format_args!(
                "deadlock: the PiMutex's owner waits for a lock that a PiCondvar's waiter holds"
            )),
            Err(Unmoved::Refused(errno)) => os::fatal(format_args!(
                "cannot notify a PiCondvar: the kernel refused FUTEX_CMP_REQUEUE_PI (os error {errno})"
            )),
        }
    }

    fn is_abandoned(&self) -> bool {
        self.word.load(Relaxed) & OWNER_DIED != 0
    }

    fn report_deadlock(&self) -> ! {
        if self.word.load(Relaxed) & OWNER == Caller::current().id {
            panic!("deadlock: this thread already holds the PiMutex");
        }
        panic!("deadlock: the PiMutex's owner waits for a lock that this thread holds");
    }

    #[cold]
    fn unlock_slow(&self) {
        self.belong_to(stamp::now());
        if let Err(errno) = pi::unlock(&self.word) {
            // Its sleepers could never be woken, and no caller could mend that.
            os::fatal(format_args!(
                "cannot unlock a PiMutex: the kernel refused FUTEX_UNLOCK_PI (os error {errno})"
            ));
        }
    }
}

/// Why a thread cannot wait for a [`Pi`].
#[derive(Clone, Copy, Debug)]
pub enum PiRefusal {
    /// The thread holds it, or a lock that its owner waits for.
    Deadlock,
    /// The kernel or a sandbox answered with this number.
    Kernel(i32),
}

super::timed_forms!(Pi);
super::common_traits!("Pi", Pi);

/// The calling thread's ID. Only its first call in a process asks the kernel.
#[cfg(not(futexkit_loom))]
#[inline]
pub(crate) fn own_thread_id() -> u32 {
    Caller::current().id
}

/// The calling thread's ID, and the stamp of the process in which it had it.
#[derive(Clone, Copy)]
struct Caller {
    id: u32,
    stamp: u32,
}

thread_local! {
    static CALLER: Cell<Caller> = const { Cell::new(Caller { id: 0, stamp: 0 }) };
}

impl Caller {
    #[inline]
    fn last_known() -> Self {
        // A model's threads would all share one thread-local.
        if cfg!(futexkit_loom) {
            Self::ask()
        } else {
            CALLER.get()
        }
    }

    #[inline]
    fn current() -> Self {
        let known = Self::last_known();
        if stamp::is_current(known.stamp) {
            known
        } else {
            Self::ask()
        }
    }

    #[cold]
    fn ask() -> Self {
        let caller = Self {
            id: pi::thread_id(),
            stamp: stamp::now(),
        };
        CALLER.set(caller);
        caller
    }
}
