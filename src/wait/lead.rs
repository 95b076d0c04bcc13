//! How far ahead of its owner a lock that is handed from sleeper to sleeper wakes its waiters.
//!
//! Such a lock stands idle for a wake-up at each hand-off, unless the wake-ups overlap. It has an
//! account, as a thread does: it earns `SLEEP_COST` for each thread that it woke early and then
//! served awake, and pays for the time that the thread waited. All of this is a hint, so racing
//! updates may be lost.

use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;
use futexkit_sys::os::sync::hint::AtomicUsize;

use super::spin;
use super::tuning::{ALLOWANCE, LEAD_STEP, MAX_CREDIT, MAX_LEAD, SIGNAL_LIMIT, SLEEP_COST};
use crate::futex::Deadline;

pub(crate) struct Lead {
    /// In nanoseconds, and signed. As wide as a pointer, so that it leaves no padding by a queue.
    credit: AtomicUsize,
}

impl Lead {
    pub(crate) const fn new() -> Self {
        Self {
            credit: AtomicUsize::new(0),
        }
    }

    /// How many of the waiters behind the new owner may be woken early.
    pub(crate) fn places(&self) -> usize {
        os::decide(&[0, MAX_LEAD], || {
            let credit = self.credit().max(0).cast_unsigned();
            credit.div_ceil(LEAD_STEP as usize).min(MAX_LEAD)
        })
    }

    /// The lock stood idle while the caller woke up.
    pub(crate) fn note_idle(&self) {
        if os::may_spin() {
            self.add(ALLOWANCE as isize);
        }
    }

    /// Nobody wanted the lock. Debts stand, but the next run of hand-offs earns its own credit.
    pub(crate) fn note_free(&self) {
        if self.credit() > 0 {
            self.credit.store(0, Relaxed);
        }
    }

    /// For a thread that was woken early: waits awake until `has_lock`, or until it should sleep.
    pub(crate) fn wait_awake(&self, deadline: Option<Deadline>, has_lock: impl Fn() -> bool) {
        let spent = match has_lock() {
            true => Some(0),
            false => spin::for_turn(deadline, has_lock),
        };
        self.add(spent.map_or(-(SIGNAL_LIMIT as isize), |spent| {
            SLEEP_COST as isize - spent as isize
        }));
    }

    fn credit(&self) -> isize {
        self.credit.load(Relaxed).cast_signed()
    }

    /// The debt is bounded, because one stalled owner makes all that are awake fail together.
    fn add(&self, nanos: isize) {
        let old = self.credit();
        let new = (old + nanos).clamp(-2 * SIGNAL_LIMIT as isize, MAX_CREDIT as isize);
        if new != old {
            self.credit.store(new.cast_unsigned(), Relaxed);
        }
    }
}
