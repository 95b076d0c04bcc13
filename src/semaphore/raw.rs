//! The semaphore's algorithm: a word of permits, and a queue for those who lack them.
//!
//! | Bit | Meaning |
//! |---|---|
//! | `QUEUED` | Permits are added only under the queue's guard |
//! | `RESERVED` | They are taken only under the guard: its holder is sharing them out, or the queue's flag is set |
//! | The queue's flag | A request is starving. Permits are saved for it, or offered to woken waiters |
//!
//! Only the guard's holder changes these. They may outlast the last waiter, after
//! a timeout or a fork; the next acquirer that they send to the guard clears them.
//!
//! # Why no wake-up is lost
//!
//! A thread sets `QUEUED` and finds too few permits in one hold of the guard, so every
//! later release runs `serve`. That wakes waiters until the permits cover no more of
//! them, counting those that are `coming`: woken earlier, and not back yet. Each of those
//! counts itself out and runs `serve` again, whether or not it has got its permits.
//!
//! # Why nobody starves
//!
//! A woken waiter competes with running threads, and goes back to its place if it loses. If it is
//! starving by then it sets the flag, and others give way: see `wait::attempt`. The flag stays for
//! as long as each waiter that gets its permits has starved. Permits that are too few for a
//! starving request are saved from younger ones, as a writer bars new readers.
//!
//! # Why a future that is not polled holds nobody up
//!
//! It stays `coming` for ever. So while a task is among those, each `serve` that leaves permits
//! free also wakes the newest waiter, as a *stand-by*: see `wait::task`. That one competes as a
//! newcomer does.
//!
//! # Why the next owner may free it
//!
//! A release that goes on to drop the guard has published its permits while some
//! waiter was queued, and no waiter returns before the guard is dropped.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::os;
use futexkit_sys::os::sync::{AtomicU32, hint};

use crate::futex::TimedWaitOutcome as Slept;
use crate::wait::attempt::{self, Attempt, Limit};
use crate::wait::clock::Nanos;
use crate::wait::queue::{Batch, Locked, Pick, WaitQueue};
use crate::wait::spin;
use crate::wait::until::Until;

pub(super) const PERMITS: u32 = QUEUED - 1;
const QUEUED: u32 = 1 << 30;
const RESERVED: u32 = 1 << 31;
/// In `coming`: a task is among them.
const TASK: u32 = 1 << 31;

pub(crate) struct Raw {
    waiters: WaitQueue<Request>,
    word: AtomicU32,
    /// The permits that woken waiters are on their way to ask for. The guard orders it. It may be
    /// too low, which costs a wake-up, and is dropped when the queue is empty, as after a fork.
    coming: hint::AtomicU32,
}

/// What a waiter wants.
pub(super) struct Request {
    permits: u32,
    since: Nanos,
    /// Set by its claimer.
    stands_by: hint::AtomicBool,
}

impl Request {
    pub(super) fn new(permits: u32, attempt: &mut Attempt) -> Self {
        Self {
            permits,
            since: attempt.since(),
            stands_by: hint::AtomicBool::new(false),
        }
    }

    /// How its sleep has ended.
    pub(super) fn slept(&self, claimed: bool) -> Slept {
        match claimed {
            true if self.stands_by.load(Relaxed) => Slept::Interrupted,
            true => Slept::Woken,
            false => Slept::TimedOut,
        }
    }
}

/// A waiter's next sleep.
pub(super) struct Sleep<'a> {
    pub(super) waiters: Locked<'a, Request>,
    /// How many of them are ahead of it.
    pub(super) ahead: u32,
    /// To be woken once it has joined them.
    pub(super) batch: Batch<Request>,
    /// Set if it gives way.
    pub(super) limit: Option<Limit>,
}

#[inline]
fn has_room(word: u32, permits: u32) -> bool {
    permits <= PERMITS - (word & PERMITS)
}

impl Raw {
    pub(crate) const fn new(permits: u32) -> Self {
        Self {
            waiters: WaitQueue::new(),
            word: AtomicU32::new(permits),
            coming: hint::AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn permits(&self) -> u32 {
        self.word.load(Relaxed) & PERMITS
    }

    /// The fast path. Unlike `try_acquire` it believes a `RESERVED` that may be stale.
    #[inline]
    pub(crate) fn take(&self, permits: u32) -> bool {
        let minus =
            |word| (word & RESERVED == 0 && word & PERMITS >= permits).then(|| word - permits);
        os::prefetch_for_update(&self.word);
        // Acquire: pairs with `release` and `serve`.
        self.word.try_update(Acquire, Relaxed, minus).is_ok() || permits == 0
    }

    #[inline]
    pub(crate) fn try_acquire(&self, permits: u32) -> bool {
        self.take(permits) || self.permits() >= permits && self.barge(permits)
    }

    #[cold]
    fn barge(&self, permits: u32) -> bool {
        attempt::give_way_while(|| {
            let pool = self.freeze();
            let is_offered =
                pool.waiters.flag && pool.permits >= permits && !pool.is_saved_from(Nanos::MAX);
            pool.finish();
            is_offered
        });
        let mut pool = self.freeze();
        let taken = !pool.is_saved_from(Nanos::MAX) && pool.take(permits);
        pool.waiters.flag &= !taken;
        pool.finish_holding(if taken { permits } else { 0 });
        taken
    }

    /// Returns false, having changed nothing, if the count would overflow.
    #[inline]
    pub(crate) fn release(&self, permits: u32) -> bool {
        let plus = |word| (word & QUEUED == 0 && has_room(word, permits)).then(|| word + permits);
        os::prefetch_for_update(&self.word);
        loop {
            // Release: pairs with `take` and `freeze`.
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
        let mut pool = self.freeze();
        let adds = pool.waiters.len() != 0 && has_room(pool.permits, permits);
        if adds {
            pool.permits += permits;
        }
        pool.finish();
        adds
    }

    #[cold]
    pub(crate) fn acquire_slow(&self, permits: u32, until: Until<'_>) -> bool {
        let deadline = until.deadline;
        let mut attempt = Attempt::new(deadline);
        if self.word.load(Relaxed) & QUEUED != 0 {
            spin::take_turns(deadline);
        }
        for _ in 0..2 {
            if spin::for_lock(deadline, || self.take(permits)) {
                return true;
            } else if !self.waiters.word().is_taken() {
                break;
            }
            attempt.lose();
        }
        // Every release needs the guard while anyone is queued, so a crowd there would last. Its
        // size cannot be read without the guard.
        if attempt.rests(u32::MAX) && self.take(permits) {
            return true;
        }
        loop {
            let sleep = match self.take_or_queue(permits, &mut attempt) {
                Break(acquired) => return acquired,
                Continue(sleep) => sleep,
            };
            let request = Request::new(permits, &mut attempt);
            sleep.waiters.wait_at(sleep.ahead, request, |waiter| {
                sleep.batch.wake();
                attempt.sleep_by(sleep.limit, |deadline| {
                    let claimed = until.with(deadline).park(waiter);
                    waiter.wish().slept(claimed)
                });
            });
            if until.is_cancelled() {
                attempt.give_up();
            }
        }
    }

    /// Ends the wait and says whether it took the permits, or returns with the guard held.
    pub(super) fn take_or_queue(
        &self,
        permits: u32,
        attempt: &mut Attempt,
    ) -> ControlFlow<bool, Sleep<'_>> {
        let (woken, since) = (attempt.was_woken(), attempt.since());
        let mut pool = self.freeze();
        let queued = pool.waiters.len();
        let starving = woken && attempt.is_starving(queued);
        if woken {
            pool.coming = pool.coming.saturating_sub(permits);
        }
        let suffice = pool.permits >= permits && (woken || !pool.is_saved_from(since));
        let is_for_others = suffice && pool.waiters.flag && !woken;
        let limit = is_for_others.then(|| attempt.gives_way(queued)).flatten();
        let taken = suffice && limit.is_none() && pool.take(permits);
        if taken || !attempt.in_time() {
            pool.waiters.flag &= queued != 0 && starving && taken;
            pool.finish_holding(if taken { permits } else { 0 });
            return Break(taken);
        }
        pool.waiters.flag |= starving;
        // Others may have taken what woken waiters were to have. Those are not waited for.
        pool.coming = pool.coming.min(pool.permits);
        // One that gives way is back soon, so it stands by itself.
        pool.has_stand_by = limit.is_some();
        let batch = pool.serve(true);
        let ahead = pool.waiters.rank(|other| other.since <= since);
        Continue(Sleep {
            waiters: pool.waiters,
            ahead,
            batch,
            limit,
        })
    }

    /// Counts out a future that has left the queue for good, whether or not it was woken.
    #[cfg(feature = "async")]
    pub(super) fn abandon(&self, permits: u32) {
        let mut pool = self.freeze();
        pool.coming = pool.coming.saturating_sub(permits);
        pool.waiters.flag = false;
        pool.finish();
    }

    /// Takes the guard, and stops the fast paths.
    fn freeze(&self) -> Pool<'_> {
        let waiters = self.waiters.lock();
        // Acquire: pairs with `release`, on behalf of whoever gets the permits.
        let permits = self.word.fetch_or(QUEUED | RESERVED, Acquire) & PERMITS;
        let coming = match waiters.len() {
            0 => 0,
            _ => self.coming.load(Relaxed),
        };
        Pool {
            raw: self,
            waiters,
            permits,
            coming: coming & !TASK,
            awaits_task: coming & TASK != 0,
            has_stand_by: false,
        }
    }
}

/// The semaphore, while only the guard's holder can change it. It must end in `serve`.
struct Pool<'a> {
    raw: &'a Raw,
    waiters: Locked<'a, Request>,
    permits: u32,
    coming: u32,
    awaits_task: bool,
    has_stand_by: bool,
}

impl Pool<'_> {
    fn take(&mut self, permits: u32) -> bool {
        (self
            .permits
            .checked_sub(permits)
            .map(|left| self.permits = left))
        .is_some()
    }

    /// Whether the permits are saved for a starving request that was made before `since`.
    fn is_saved_from(&self, since: Nanos) -> bool {
        self.waiters.wishes().next().is_some_and(|oldest| {
            oldest.since < since
                && oldest.permits > self.permits
                && attempt::is_starving(oldest.since, self.waiters.len())
        })
    }

    fn finish(mut self) {
        let batch = self.serve(false);
        drop(self);
        batch.wake();
    }

    /// `finish`, for a caller that has taken `permits`. They go back if a task's waker panics.
    fn finish_holding(self, permits: u32) {
        struct Refund<'a>(&'a Raw, u32);

        impl Drop for Refund<'_> {
            fn drop(&mut self) {
                self.0.release(self.1);
            }
        }

        let refund = Refund(self.raw, permits);
        self.finish();
        std::mem::forget(refund);
    }

    #[cold]
    fn stand_by(&mut self) -> Batch<Request> {
        let free = self.permits;
        if free == 0 || self.is_saved_from(Nanos::MAX) {
            return Batch::EMPTY;
        }
        let newest = self.waiters.claim_newest(|it, _| it.permits <= free);
        (newest.wishes()).for_each(|it| it.stands_by.store(true, Relaxed));
        newest
    }

    /// Claims the waiters that the permits cover, and publishes the word. `joining` says that the
    /// caller will queue before it drops the guard.
    fn serve(&mut self, joining: bool) -> Batch<Request> {
        let queued = self.waiters.len();
        let (mut spare, mut interrupted, mut saving) =
            (self.permits.saturating_sub(self.coming), 0, false);
        let mut awaits_task = self.awaits_task && self.coming != 0;
        let mut batch = self.waiters.claim(|request, sleeper| {
            let Request { permits, since, .. } = *request;
            if spare == 0 {
                Pick::Stop
            } else if permits > spare {
                saving = attempt::is_starving(since, queued);
                if saving { Pick::Stop } else { Pick::Skip }
            } else if queued > 1 && sleeper.parker.is_interrupted() {
                // It may be paused for long, so it must not use up the others' wake.
                interrupted += u64::from(permits);
                Pick::Take
            } else {
                spare -= permits;
                awaits_task |= sleeper.is_task();
                Pick::Take
            }
        });
        // Counted afterwards, because a waiter that was picked may have timed out.
        let woken: u64 = batch
            .wishes()
            .map(|request| u64::from(request.permits))
            .sum();
        let coming = self.coming + woken.saturating_sub(interrupted) as u32;
        (self.raw.coming).store(coming | if awaits_task { TASK } else { 0 }, Relaxed);
        if awaits_task && !self.has_stand_by {
            batch = self.stand_by().and(batch);
        }
        self.waiters.flag |= saving;
        let queued = if joining || self.waiters.len() != 0 {
            QUEUED
        } else {
            0
        };
        let reserved = if self.waiters.flag { RESERVED } else { 0 };
        // Release: pairs with `take`.
        self.raw
            .word
            .store(self.permits | queued | reserved, Release);
        batch
    }
}
