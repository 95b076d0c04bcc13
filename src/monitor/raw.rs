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
//! In a run of hand-offs, an unlock also wakes waiters close behind the new owner whose
//! conditions hold, so that their wake-ups overlap. That is a bare futex wake, which may be
//! lost: the waiter keeps its place, and has the lock only once it is claimed and unparked.
//!
//! A condition lives on its waiter's stack and runs under the queue's guard. A waiter that
//! times out needs that guard to leave, so it outlasts the call.
//!
//! `raw::Queue` is this lock with conditions that are always true. Both are thin layers over
//! `wait::queue`, and they stay apart because a free monitor often has waiters: what is a rare, cold
//! path there is the common one here, and only a monitor lets a thread wait outside the queue.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os::sync::hint::AtomicBool;

use crate::futex::{Address, Deadline};
use crate::wait::lead::Lead;
use crate::wait::queue::{Batch, Locked, Pick, WaitQueue, Waiter};
use crate::wait::spin;
use crate::wait::until::Until;

/// Called only by the lock's owner, whichever thread that is. It must not unwind.
pub(super) type Condition<'a> = dyn FnMut() -> bool + Send + 'a;

struct Wish {
    /// The queued thread's condition, its lifetime erased.
    condition: NonNull<Condition<'static>>,
    /// Whether it has been woken early, which happens at most once in a wait.
    roused: AtomicBool,
}

// SAFETY: the condition is `Send`, and the guard lets one thread at a time call it.
unsafe impl Sync for Wish {}

pub(super) struct Raw {
    waiters: WaitQueue<Wish>,
    lead: Lead,
}

impl Raw {
    pub(super) const fn new() -> Self {
        Self {
            waiters: WaitQueue::new(),
            lead: Lead::new(),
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
    pub(super) fn lock_when(&self, condition: &mut Condition<'_>, until: Until<'_>) -> bool {
        if !self.try_lock() && !self.lock_awake(until.deadline) {
            let mut waiters = self.waiters.lock();
            if std::mem::replace(&mut waiters.flag, true) {
                return !until.is_over()
                    && waiters.wait_with(Wish::new(condition), |waiter| {
                        self.wait_for_hand_off(waiter, until)
                    });
            }
        }
        // SAFETY: each way here has just taken the lock.
        condition() || unsafe { self.unlock_and_wait(condition, until) }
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
        until: Until<'_>,
    ) -> bool {
        let mut waiters = self.waiters.lock();
        let next = self.pass_on(&mut waiters);
        waiters.wait_with(Wish::new(condition), |waiter| {
            next.wake();
            self.wait_for_hand_off(waiter, until)
        })
    }

    /// `Waiter::park`, but a thread that is woken early waits awake for its turn.
    fn wait_for_hand_off(&self, waiter: &mut Waiter<'_, Wish>, until: Until<'_>) -> bool {
        let (sleeper, deadline) = (waiter.sleeper(), until.deadline);
        let roused = &waiter.wish().roused;
        let is_roused = || roused.load(Relaxed);
        let has_lock = || sleeper.parker.is_unparked();
        until.watch(sleeper, || {
            if !has_lock() && !spin::for_signal(deadline, has_lock) {
                // If it was roused while awake, that wake has missed it.
                if !is_roused() {
                    sleeper.parker.doze(deadline);
                }
                if is_roused() {
                    self.lead.wait_awake(deadline, has_lock);
                } else if has_lock() {
                    self.lead.note_idle();
                }
            }
            waiter.sleep(deadline)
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
        let next = self.pass_on(&mut self.waiters.lock());
        next.wake();
    }

    /// Gives the caller's lock to the oldest waiter whose condition holds, or else frees it.
    fn pass_on(&self, waiters: &mut Locked<'_, Wish>) -> Next {
        let mut passed = 0;
        let owner = waiters.claim(|wish, _| {
            // SAFETY: it is queued, and we hold the lock and the guard.
            let holds = unsafe { wish.holds() };
            passed += usize::from(!holds);
            if holds { Pick::Last } else { Pick::Skip }
        });
        waiters.flag = !owner.is_empty();
        let mut early = [None; _];
        if owner.is_empty() {
            self.lead.note_free();
        } else {
            let all = waiters.wishes().zip(waiters.sleepers());
            let near = all.skip(passed).take(self.lead.places());
            // SAFETY: as above. The new owner does not run until it is unparked.
            let ready = near.filter(|(it, _)| !it.roused.load(Relaxed) && unsafe { it.holds() });
            for (address, (wish, sleeper)) in early.iter_mut().zip(ready) {
                wish.roused.store(true, Relaxed);
                *address = Some(sleeper.parker.address());
            }
        }
        Next { owner, early }
    }
}

/// The threads to wake once the guard is dropped.
#[must_use = "the new owner sleeps until it is woken"]
struct Next {
    owner: Batch<Wish>,
    /// Addresses, as these waiters may be gone by then. One keeps up the lead, and one adds to it.
    early: [Option<Address>; 2],
}

impl Next {
    fn wake(self) {
        self.owner.wake();
        for address in self.early.into_iter().flatten() {
            address.wake(1);
        }
    }
}

impl Wish {
    fn new<'a>(condition: &mut Condition<'a>) -> Self {
        Self {
            // SAFETY: only the lifetime changes, and `holds` alone follows the pointer.
            condition: unsafe {
                std::mem::transmute::<NonNull<Condition<'a>>, NonNull<Condition<'static>>>(
                    condition.into(),
                )
            },
            roused: AtomicBool::new(false),
        }
    }

    /// # Safety
    ///
    /// The waiter is queued, and the caller holds the lock and the guard.
    unsafe fn holds(&self) -> bool {
        // SAFETY: a waiter lends its condition out for as long as it is queued, and the
        // guard keeps it queued and shuts out other callers.
        unsafe { (*self.condition.as_ptr())() }
    }
}
