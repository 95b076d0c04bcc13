//! A condition variable whose wait is taken in steps, so that the caller can sleep in a
//! frame of its own, where the thread may be cancelled.
//!
//! A waiter that is cancelled after `notify_one` has claimed it must pass the notification
//! on, and so touch the condition variable, which a claimed waiter otherwise never does.
//! The notifier therefore counts it as a debtor if others are queued, and `retire` waits
//! for the debtors. They are woken directly and settle before they need the mutex.

use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::os::{self, sync::AtomicU32};

use super::{Condvar, Debtor};
use crate::futex::Deadline;
use crate::wait::queue::{Node, Waiter};

/// A [`Condvar`] for [`Wait`]s. All zero bytes are one with no waiters.
#[derive(Debug, Default)]
pub struct StepwiseCondvar {
    condvar: Condvar,
    debtors: AtomicU32,
    /// The process that `debtors` describes: a forked child has none of its parent's.
    /// Written under the queue's guard.
    generation: AtomicU32,
}

impl StepwiseCondvar {
    /// Wakes the thread that has waited longest.
    #[inline]
    pub fn notify_one(&self) {
        if self.condvar.has_waiters() {
            self.notify_one_slow();
        }
    }

    /// Wakes every waiting thread.
    #[inline]
    pub fn notify_all(&self) {
        self.condvar.notify_all();
    }

    /// As [`retire`](crate::bridge::retire).
    pub fn retire(&self) -> bool {
        if !self.condvar.retire() {
            return false;
        }
        // Acquire: pairs with `Wait::settle`.
        while self.debtors.load(Acquire) != 0 && self.generation.load(Relaxed) == os::generation() {
            crate::wait::nap();
        }
        true
    }

    fn notify_one_slow(&self) {
        let mut waiters = self.condvar.waiters.lock();
        let first = waiters.claim_first();
        if let Some(debtor) = first.wishes().next().filter(|_| waiters.len() != 0) {
            // Relaxed: the unpark publishes these to the waiter, and the guard to `retire`.
            debtor.store(true, Relaxed);
            let generation = os::generation();
            if self.generation.swap(generation, Relaxed) == generation {
                self.debtors.fetch_add(1, Relaxed);
            } else {
                self.debtors.store(1, Relaxed);
            }
        }
        drop(waiters);
        first.wake();
    }
}

/// A private futex wait for the caller to make.
#[derive(Debug)]
pub struct Sleep {
    /// The futex.
    pub word: *const u32,
    /// The value to sleep on.
    pub expected: u32,
    /// When to give up.
    pub deadline: Option<Deadline>,
}

/// One wait. The steps are: `begin`; unlock the mutex; sleep for as long as `next_sleep`
/// says; `settle`; lock the mutex.
#[expect(
    missing_debug_implementations,
    reason = "other threads write to the node"
)]
pub struct Wait {
    /// Not used once the thread is claimed, unless as a debtor.
    condvar: *const StepwiseCondvar,
    waiter: MaybeUninit<Waiter<'static, Debtor>>,
    deadline: Option<Deadline>,
    has_spun: bool,
    node: Node<Debtor>,
}

// The steps take pointers, since a `&mut Wait` would cover the node that wakers use.
impl Wait {
    /// Joins the waiters of `condvar`.
    ///
    /// # Safety
    ///
    /// `this` is writable and stays in place until `settle`. `condvar` stays in place until
    /// `retire` succeeds or the wait ends. This thread takes the other steps, in order.
    pub unsafe fn begin(
        this: *mut Self,
        condvar: *const StepwiseCondvar,
        deadline: Option<Deadline>,
    ) {
        // SAFETY: the caller's promise; `settle` ends the waiter.
        unsafe {
            this.write(Self {
                condvar,
                waiter: MaybeUninit::uninit(),
                deadline,
                has_spun: false,
                node: Node::new(Debtor::new(false)),
            });
            let waiter = (*condvar)
                .condvar
                .waiters
                .lock()
                .join(u32::MAX, &(*this).node);
            (*this).waiter.write(waiter);
        }
    }

    /// Waits awake while that pays. Returns `None` once notified or out of time.
    ///
    /// # Safety
    ///
    /// `this` has begun and is not settled.
    pub unsafe fn next_sleep(this: *mut Self) -> Option<Sleep> {
        // SAFETY: the caller's promise. Only this thread uses these fields.
        let (waiter, deadline, has_spun) = unsafe {
            (
                (*this).waiter.assume_init_ref(),
                (*this).deadline,
                &mut (*this).has_spun,
            )
        };
        if !std::mem::replace(has_spun, true) {
            waiter.parker().spin(deadline);
        }
        if waiter.is_unparked() || crate::wait::expired(deadline) {
            return None;
        }
        let (word, expected) = waiter.parker().prepare_sleep();
        Some(Sleep {
            word: ptr::from_ref(word).cast(),
            expected,
            deadline,
        })
    }

    /// Stops waiting and returns whether the thread was notified. If `abandoned`, a
    /// notification that another waiter could have had goes to that one.
    ///
    /// # Safety
    ///
    /// `this` has begun and is not settled.
    pub unsafe fn settle(this: *mut Self, abandoned: bool) -> bool {
        // SAFETY: the caller's promise. Only this thread uses the field.
        let waiter = unsafe { (*this).waiter.assume_init_mut() };
        let notified = waiter.settle();
        if waiter.wish().load(Relaxed) {
            // SAFETY: `retire` waits for this thread's part of `debtors`.
            let condvar = unsafe { &*(*this).condvar };
            if abandoned {
                condvar.notify_one();
            }
            // Release: pairs with `retire`.
            condvar.debtors.fetch_sub(1, Release);
        }
        notified
    }
}
