//! The semaphore's algorithm: a word of permits, and a queue for those who lack them.
//!
//! | `QUEUED` | `RESERVED` | Meaning |
//! |---|---|---|
//! | clear | clear | Nobody is queued. Anyone adds or takes permits with one exchange |
//! | set | clear | Anyone takes permits; they are added only under the queue's guard |
//! | set | set | The word changes only under the guard: its holder is sharing the permits out, or they are being saved for a starving request |
//!
//! Only the guard's holder changes the two bits. They may outlast the last waiter, after
//! a timeout or a fork; the next thread that they send to the guard clears them.
//!
//! # Why no wake-up is lost
//!
//! A thread sets `QUEUED` and finds too few permits in one hold of the guard, so every
//! later release runs `serve`. That wakes waiters until the permits cover no more of
//! them. One that it counted on and that takes nothing, because it was overtaken or
//! timed out, runs `serve` again.
//!
//! # Why nobody starves
//!
//! A woken waiter competes with running threads. Once it has been overtaken and has
//! waited `PATIENCE`, `serve` hands it its permits, or saves them up until it can. They
//! are saved only from younger requests: an older one that was woken and had to queue
//! again stands behind it, but keeps its rank.
//!
//! # Why the next owner may free it
//!
//! A release that goes on to drop the guard has published its permits while some
//! waiter was queued, and no waiter returns before the guard is dropped.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{self, AtomicBool};

use futexkit_sys::os::sync::AtomicU32;

use crate::futex::Deadline;
use crate::wait::clock::{self, Nanos};
use crate::wait::policy::Adaptive;
use crate::wait::policy::sealed::{Look, Policy, Spun, Target};
use crate::wait::queue::{Batch, Locked, Pick, WaitQueue};
use crate::wait::{self, PATIENCE};

pub(super) const PERMITS: u32 = QUEUED - 1;
const QUEUED: u32 = 1 << 30;
const RESERVED: u32 = 1 << 31;

pub(super) struct Raw {
    waiters: WaitQueue<Request>,
    word: AtomicU32,
    /// A lossy count of acquisitions, for the spin policy alone.
    takes: atomic::AtomicU32,
}

/// What a waiter wants. The guard and the unpark order its flags.
struct Request {
    permits: u32,
    since: Nanos,
    overtaken: AtomicBool,
    /// The permits come with the unpark.
    granted: AtomicBool,
}

/// `word` less `permits`, if a running thread may take them.
#[inline]
fn minus(word: u32, permits: u32) -> Option<u32> {
    (word & RESERVED == 0 && word & PERMITS >= permits).then(|| word - permits)
}

#[inline]
fn has_room(word: u32, permits: u32) -> bool {
    permits <= PERMITS - (word & PERMITS)
}

impl Raw {
    pub(super) const fn new(permits: u32) -> Self {
        Self {
            waiters: WaitQueue::new(),
            word: AtomicU32::new(permits),
            takes: atomic::AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn permits(&self) -> u32 {
        self.word.load(Relaxed) & PERMITS
    }

    /// The fast path. Unlike `try_acquire` it believes a `RESERVED` that may be stale.
    #[inline]
    pub(super) fn take(&self, permits: u32) -> bool {
        // Acquire: pairs with `release` and `serve`.
        let taken = (self.word).try_update(Acquire, Relaxed, |word| minus(word, permits));
        if taken.is_ok() {
            let takes = self.takes.load(Relaxed);
            self.takes.store(takes.wrapping_add(1), Relaxed);
        }
        taken.is_ok() || permits == 0
    }

    #[inline]
    pub(super) fn try_acquire(&self, permits: u32) -> bool {
        self.take(permits) || self.permits() >= permits && self.serve_and_take(permits)
    }

    /// Returns false, having changed nothing, if the count would overflow.
    #[inline]
    pub(super) fn release(&self, permits: u32) -> bool {
        let plus = |word| (word & QUEUED == 0 && has_room(word, permits)).then(|| word + permits);
        loop {
            // Release: pairs with `take` and `serve`.
            match self.word.try_update(Release, Relaxed, plus) {
                Ok(_) => return true,
                Err(word) if !has_room(word, permits) => return false,
                Err(_) if self.release_to_waiters(permits) => return true,
                Err(_) => {}
            }
        }
    }

    /// Returns false if it added nothing: nobody is queued after all, or there is no room.
    #[cold]
    fn release_to_waiters(&self, permits: u32) -> bool {
        let mut waiters = self.waiters.lock();
        // While anyone is queued `QUEUED` is set, so the count can only fall.
        let adds = waiters.len() != 0 && has_room(self.permits(), permits);
        let (woken, _) = self.serve(&mut waiters, if adds { permits } else { 0 }, false);
        drop(waiters);
        woken.wake_each();
        adds
    }

    #[cold]
    pub(super) fn acquire_slow(&self, permits: u32, deadline: Option<Deadline>) -> bool {
        let mut first_wait = None;
        let mut spun = Spun::GaveUp;
        while !wait::expired(deadline) {
            if spun == Spun::GaveUp {
                spun = Adaptive::spin(&Contender { raw: self, permits }, deadline);
                if spun == Spun::Acquired {
                    return true;
                }
            }
            let request = Request {
                permits,
                overtaken: AtomicBool::new(first_wait.is_some()),
                since: *first_wait.get_or_insert_with(clock::now),
                granted: AtomicBool::new(false),
            };
            if self.take_or_wait(request, deadline) || self.take(permits) {
                return true;
            }
        }
        if first_wait.is_some() {
            self.serve_and_take(permits)
        } else {
            self.try_acquire(permits)
        }
    }

    /// One turn in the queue. Returns whether the caller has its permits.
    fn take_or_wait(&self, request: Request, deadline: Option<Deadline>) -> bool {
        let mut waiters = self.waiters.lock();
        let (woken, saved_since) = self.serve(&mut waiters, 0, true);
        let outranks = saved_since.is_some_and(|since| request.since < since)
            && self.permits() >= request.permits;
        if outranks {
            // While permits are saved, only the guard's holder changes the word.
            self.word.fetch_sub(request.permits, Relaxed);
        }
        if outranks || self.take(request.permits) {
            if waiters.len() == 0 {
                self.word.fetch_and(PERMITS, Relaxed);
            }
            drop(waiters);
            woken.wake_each();
            return true;
        }
        waiters.wait_with(request, |waiter| {
            woken.wake_each();
            waiter.park(deadline, |_| {}) && waiter.wish().granted.load(Relaxed)
        })
    }

    /// Brings the word up to date with the queue, and then tries once.
    #[cold]
    fn serve_and_take(&self, permits: u32) -> bool {
        let mut waiters = self.waiters.lock();
        let (woken, _) = self.serve(&mut waiters, 0, false);
        let taken = self.take(permits);
        drop(waiters);
        woken.wake_each();
        taken
    }

    /// Adds `added` permits and claims the waiters that the count covers. `joining` says
    /// that the caller may queue before it drops the guard. Also returns since when the
    /// request that permits are saved for has waited, if there is one.
    fn serve(
        &self,
        waiters: &mut Locked<'_, Request>,
        added: u32,
        joining: bool,
    ) -> (Batch<Request>, Option<Nanos>) {
        // Acquire: pairs with `release`, on behalf of whoever gets the permits.
        let permits = (self.word.fetch_or(QUEUED | RESERVED, Acquire) & PERMITS) + added;
        let (mut spare, mut saved_since, mut now) = (permits, None, None);
        let woken = waiters.claim(|request| {
            if spare == 0 {
                return Pick::Stop;
            }
            if saved_since.is_some_and(|since| request.since >= since) {
                return Pick::Skip;
            }
            let fits = request.permits <= spare;
            if !fits {
                request.overtaken.store(true, Relaxed);
            }
            let starving = request.overtaken.load(Relaxed)
                && *now.get_or_insert_with(clock::now) >= request.since + PATIENCE;
            if fits {
                spare -= request.permits;
                request.granted.store(starving, Relaxed);
                Pick::Take
            } else {
                if starving {
                    saved_since = Some(request.since);
                }
                Pick::Skip
            }
        });
        // Counted afterwards, because a waiter that was picked may have timed out.
        let granted = woken.wishes().filter(|wish| wish.granted.load(Relaxed));
        let left = permits - granted.map(|wish| wish.permits).sum::<u32>();
        let queued = if joining || waiters.len() != 0 {
            QUEUED
        } else {
            0
        };
        let reserved = if saved_since.is_some() { RESERVED } else { 0 };
        // Release: pairs with `take`.
        self.word.store(left | queued | reserved, Release);
        (woken, saved_since)
    }
}

/// The semaphore as one spinning thread sees it.
struct Contender<'a> {
    raw: &'a Raw,
    permits: u32,
}

impl Target for Contender<'_> {
    fn address(&self) -> usize {
        // Not the queue's, where waiters keep a record of their own.
        std::ptr::from_ref(&self.raw.word).addr()
    }

    fn look(&self) -> Look {
        let held = minus(self.raw.word.load(Relaxed), self.permits).is_none();
        let unlocks = (self.raw.takes.load(Relaxed) as u8).wrapping_sub(held.into());
        Look { held, unlocks }
    }

    fn try_take(&self) -> bool {
        self.raw.take(self.permits)
    }
}
