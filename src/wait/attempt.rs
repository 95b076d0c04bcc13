//! One call's wait for a lock: its deadline, whether it starves, and how long it gives way.
//!
//! Running threads may barge past sleepers, which keeps a lock busy. A waiter that has been passed
//! for too long is *starving*, and marks the lock. An unlock that finds the mark *offers* the lock
//! to the sleepers: it is free, but a thread that has not been woken for it *gives way*. That is an
//! ordinary sleep with a short time limit, after which the thread takes the lock if nobody has. So
//! a waiter that is paused, or cannot get a CPU, delays the others by that limit and no more. The
//! limit makes up for no lost wake-up: if the waiter runs, its unlock wakes the next as usual. A mark
//! whose waiter has gone meanwhile costs the same limit, once.
//!
//! A thread cannot sleep on a crowded lock: the word changes before the kernel has looked, and each
//! try slows the owner. So a thread that keeps losing that race *rests*: it sleeps for a set time.
//! It has asked for no wake-up, so none can be lost. To the lock it is a thread that is slow.

use std::num::NonZeroU32;
use std::time::Duration;

use futexkit_sys::os;

use super::Slept;
use super::clock::{self, Nanos};
use super::tuning::{CROWD, GRACE, HAND_OFF, LONG_QUEUE, PATIENCE};
use crate::futex::{Clock, Deadline, Futex};

pub(crate) struct Attempt {
    deadline: Option<Deadline>,
    in_time: bool,
    woken: bool,
    first_sleep: Option<Nanos>,
    /// Until when it gives way, and how many waited when that was set.
    grace: Option<(Nanos, u32)>,
    lost: u32,
}

/// Whether a thread that has waited `since` then, as one of `waiters`, is starving. Each waiter
/// adds to the limit, or a long queue would starve for ever just from passing the lock along.
pub(crate) fn is_starving(since: Nanos, waiters: u32) -> bool {
    os::decide(&[false, true], || {
        clock::now().saturating_sub(since) >= PATIENCE + Nanos::from(waiters) * HAND_OFF
    })
}

/// Whether a starving thread asks to be woken before `waiters` others. The kernel finds it by
/// walking past them all.
pub(crate) fn jumps_queue(waiters: u32) -> bool {
    waiters <= LONG_QUEUE
}

/// How a try call gives way: it joins no queue, and naps until the lock is taken or its time is up.
/// Otherwise a thread that only polls could starve the waiters.
pub(crate) fn give_way_while(mut is_offered: impl FnMut() -> bool) {
    let mut end = None;
    let mut has_time = || clock::now() < *end.get_or_insert_with(|| clock::now() + GRACE);
    while is_offered() && os::decide(&[false, true], &mut has_time) {
        super::nap();
    }
}

impl Attempt {
    pub(crate) fn new(deadline: Option<Deadline>) -> Self {
        Self {
            deadline,
            in_time: !super::expired(deadline),
            woken: false,
            first_sleep: None,
            grace: None,
            lost: 0,
        }
    }

    pub(crate) fn in_time(&self) -> bool {
        self.in_time
    }

    /// Whether a wake ended the last sleep.
    pub(crate) fn was_woken(&self) -> bool {
        self.woken
    }

    /// When the thread first slept, which is now if it has not yet.
    pub(crate) fn since(&mut self) -> Nanos {
        *self.first_sleep.get_or_insert_with(clock::now)
    }

    pub(crate) fn is_starving(&self, waiters: u32) -> bool {
        (self.first_sleep).is_some_and(|since| is_starving(since, waiters))
    }

    /// Acts as if the deadline had come.
    pub(crate) fn give_up(&mut self) {
        self.in_time = false;
    }

    /// Counts the wait from now on.
    pub(crate) fn restart(&mut self) {
        self.first_sleep = Some(clock::now());
    }

    /// Call on finding the lock offered to `waiters` others. Returns until when to give way, or
    /// `None` to take it. The time is renewed for as long as the queue gets shorter.
    pub(crate) fn gives_way(&mut self, waiters: u32) -> Option<Limit> {
        let now = clock::now();
        let end = match self.grace {
            Some((end, before)) if waiters >= before => end,
            _ => self.grace.insert((now + GRACE, waiters)).0,
        };
        let has_time = now < end;
        (self.in_time && os::decide(&[has_time, !has_time], || has_time)).then_some(Limit(end))
    }

    /// Call when a compare-and-swap on the lock has failed.
    pub(crate) fn lose(&mut self) {
        self.lost = self.lost.saturating_add(1);
        self.in_time &= !super::expired(self.deadline);
    }

    /// Rests if the thread keeps losing races, for longer the more `waiters` there are. Returns
    /// whether it has.
    pub(crate) fn rests(&mut self, waiters: u32) -> bool {
        let rests = os::decide(&[false, true], || {
            self.lost > 1 && waiters >= CROWD && os::may_spin()
        });
        if rests {
            self.since();
            self.lost = 0;
            let end = self.sooner(Some(Limit(
                clock::now() + PATIENCE.min(Nanos::from(waiters) * HAND_OFF),
            )));
            super::try_sleep(&<Futex>::new(0), 0, None, end);
            self.in_time &= !super::expired(self.deadline);
        }
        rests
    }

    fn sooner(&self, limit: Option<Limit>) -> Option<Deadline> {
        let limit =
            limit.map(|Limit(end)| Deadline::at(Clock::Monotonic, Duration::from_nanos(end)));
        match (self.deadline, limit) {
            (Some(deadline), Some(limit)) if limit.remaining() < deadline.remaining() => {
                Some(limit)
            }
            (deadline, limit) => deadline.or(limit),
        }
    }

    /// One futex wait, until the deadline or `limit`.
    pub(crate) fn sleep(
        &mut self,
        word: &Futex,
        expected: u32,
        mask: NonZeroU32,
        limit: Option<Limit>,
    ) {
        self.sleep_by(limit, |deadline| {
            super::try_sleep(word, expected, Some(mask), deadline)
        });
    }

    /// The same, for a thread that sleeps somewhere else.
    pub(crate) fn sleep_by(
        &mut self,
        limit: Option<Limit>,
        sleep: impl FnOnce(Option<Deadline>) -> Slept,
    ) {
        self.since();
        self.grace = self.grace.filter(|_| limit.is_some());
        let slept = sleep(self.sooner(limit));
        self.woken = slept == Slept::Woken;
        self.lost = if slept == Slept::ValueChanged {
            self.lost.saturating_add(1)
        } else {
            0
        };
        self.in_time &= self.woken || !super::expired(self.deadline);
    }
}

/// When a thread stops giving way.
#[derive(Clone, Copy)]
pub(crate) struct Limit(Nanos);
