//! The monitor's lock: a flag, and a queue of waiters that each bring a condition.
//!
//! | Flag | Queue | Meaning |
//! |---|---|---|
//! | clear | empty | Free |
//! | clear | not empty | Free; every waiter's condition was false at the last unlock, or it has timed out |
//! | set | either | Held, or handed to a thread that has yet to run |
//!
//! No wake-up is lost: the data changes only while the flag is set, and the flag is
//! cleared only on finding, under the guard, that no queued condition holds. Nobody
//! starves whose condition stays true: the oldest such waiter gets the lock, with the flag
//! still set.
//!
//! A condition lives on its waiter's stack and runs under the queue's guard. A waiter that
//! times out needs that guard to leave, so it outlasts the call.
//!
//! `raw::Queue` is this lock with conditions that are always true. Both are thin layers over
//! `wait::queue`, and they stay apart because a free monitor often has waiters: what is a rare, cold
//! path there is the common one here, and only a monitor lets a thread wait outside the queue.

use std::ptr::NonNull;

use crate::futex::Deadline;
use crate::wait::queue::{Batch, Locked, Pick, WaitQueue};
use crate::wait::{self, spin};

/// Called only by the lock's owner, whichever thread that is. It must not unwind.
pub(super) type Condition<'a> = dyn FnMut() -> bool + Send + 'a;

/// A queued thread's condition, its lifetime erased.
struct Wish(NonNull<Condition<'static>>);

// SAFETY: the condition is `Send`, and the guard lets one thread at a time call it.
unsafe impl Sync for Wish {}

pub(super) struct Raw {
    waiters: WaitQueue<Wish>,
}

impl Raw {
    pub(super) const fn new() -> Self {
        Self {
            waiters: WaitQueue::new(),
        }
    }

    #[inline]
    pub(super) fn is_locked(&self) -> bool {
        self.waiters.word().peek().flag
    }

    #[inline]
    pub(super) fn try_lock(&self) -> bool {
        self.waiters.word().try_raise_flag() || !self.is_locked() && self.try_lock_slow()
    }

    fn try_lock_slow(&self) -> bool {
        !std::mem::replace(&mut self.waiters.lock().flag, true)
    }

    /// Returns true with the lock held and `condition` true, or false without the lock.
    #[inline]
    pub(super) fn lock_when(
        &self,
        condition: &mut Condition<'_>,
        deadline: Option<Deadline>,
    ) -> bool {
        if !self.try_lock() && !self.lock_awake(deadline) {
            let mut waiters = self.waiters.lock();
            if std::mem::replace(&mut waiters.flag, true) {
                return !wait::expired(deadline) && waiters.wait(Wish::new(condition), deadline);
            }
        }
        // SAFETY: each way here has just taken the lock.
        condition() || unsafe { self.unlock_and_wait(condition, deadline) }
    }

    /// A lock that is handed to a thread stands idle until that one runs. Threads that queued
    /// for it meanwhile would keep up a convoy, so they first wait outside, yielding.
    #[cold]
    fn lock_awake(&self, deadline: Option<Deadline>) -> bool {
        spin::for_signal(deadline, || !self.is_locked() && self.try_lock())
    }

    /// Returns as `lock_when` does.
    ///
    /// # Safety
    ///
    /// The caller holds the lock.
    pub(super) unsafe fn unlock_and_wait(
        &self,
        condition: &mut Condition<'_>,
        deadline: Option<Deadline>,
    ) -> bool {
        let mut waiters = self.waiters.lock();
        let next_owner = pass_on(&mut waiters);
        waiters.wait_with(Wish::new(condition), |waiter| {
            next_owner.wake();
            waiter.park(deadline)
        })
    }

    /// # Safety
    ///
    /// The caller holds the lock.
    #[inline]
    pub(super) unsafe fn unlock(&self) {
        if !self.waiters.word().try_lower_flag() {
            self.unlock_slow();
        }
    }

    fn unlock_slow(&self) {
        let next_owner = pass_on(&mut self.waiters.lock());
        next_owner.wake();
    }
}

/// Gives the caller's lock to the oldest waiter whose condition holds, or else frees it.
fn pass_on(waiters: &mut Locked<'_, Wish>) -> Batch<Wish> {
    let next_owner = waiters.claim(|waiter| {
        // SAFETY: a waiter lends its condition out for as long as it is queued, and the
        // guard keeps it queued and shuts out other callers.
        let holds = unsafe { (*waiter.wish.0.as_ptr())() };
        if holds { Pick::Last } else { Pick::Skip }
    });
    waiters.flag = !next_owner.is_empty();
    next_owner
}

impl Wish {
    fn new<'a>(condition: &mut Condition<'a>) -> Self {
        // SAFETY: only the lifetime changes, and `pass_on` alone follows the pointer.
        Self(unsafe {
            std::mem::transmute::<NonNull<Condition<'a>>, NonNull<Condition<'static>>>(
                condition.into(),
            )
        })
    }
}
