//! The queue lock, after Solaris: a flag, a guard and a queue of waiters.
//!
//! Pick it when order of arrival matters more than throughput. The two-phase lock
//! is faster under contention because it lets running threads overtake.
//!
//! | Flag | Queue | Meaning |
//! |---|---|---|
//! | clear | empty | Free |
//! | set | empty | Held, or handed to a thread that has yet to run |
//! | set | not empty | The same, and threads wait |
//! | clear | not empty | Free; the queue has only timed-out waiters on their way out |
//!
//! The flag stays set across a hand-off, so nobody can overtake. No wake-up is
//! lost, because a thread joins the queue only on seeing the flag set under the
//! guard, and the flag is cleared only on finding no waiter under the guard.
//! `wait::queue` has the rest of the argument.

use lock_api::{GuardNoSend, RawMutex, RawMutexFair};

use crate::futex::Deadline;
use crate::mutex::Lock;
use crate::observe::hooks::{self, Kind};
use crate::wait::{self, queue::WaitQueue};

/// The raw lock of [`QueueMutex`](crate::QueueMutex): an unlock hands the lock
/// straight to the thread that has waited longest. Every unlock is fair.
///
/// ```
/// use futexkit::{lock_api::RawMutex, raw::Queue};
///
/// let lock = Queue::INIT;
/// let held = lock.lock();
/// assert!(lock.try_lock().is_none());
/// // SAFETY: `held` comes from this lock.
/// unsafe { lock.unlock(held) };
/// ```
#[repr(transparent)]
pub struct Queue {
    waiters: WaitQueue,
}

// SAFETY: a thread owns the lock by setting the flag or by being the one waiter that
// the owner claims. The guard's word orders the first and the unpark the second.
unsafe impl RawMutex for Queue {
    const INIT: Self = Self {
        waiters: WaitQueue::new(),
    };
    type Guard = GuardNoSend;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock(&self) -> GuardNoSend {
        if !hooks::taken(self, Kind::Mutex, self.waiters.word().try_raise_flag()) {
            self.lock_contended(None);
        }
        GuardNoSend::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock(&self) -> Option<GuardNoSend> {
        let acquired = self.waiters.word().try_raise_flag() || self.try_lock_slow();
        hooks::taken(self, Kind::Mutex, acquired).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        hooks::releasing(self, Kind::Mutex);
        if !self.waiters.word().try_lower_flag() {
            self.unlock_slow();
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.waiters.word().peek().flag
    }
}

// SAFETY: this is the ordinary unlock.
unsafe impl RawMutexFair for Queue {
    #[inline]
    unsafe fn unlock_fair(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds the lock.
        unsafe { self.unlock(guard) }
    }
}

impl Queue {
    /// The lock can be free while a timed-out waiter is still in the queue.
    #[cold]
    fn try_lock_slow(&self) -> bool {
        !self.is_locked() && !std::mem::replace(&mut self.waiters.lock().flag, true)
    }

    #[cold]
    fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        let mut waiters = self.waiters.lock();
        if !waiters.flag {
            waiters.flag = true;
            return true;
        }
        !wait::expired(deadline) && waiters.wait((), deadline)
    }

    #[cold]
    fn unlock_slow(&self) {
        let mut waiters = self.waiters.lock();
        let next_owner = waiters.claim_first();
        waiters.flag = !next_owner.is_empty();
        drop(waiters);
        next_owner.wake();
    }
}

super::timed_forms!(Queue);
super::common_traits!("Queue", Queue);
