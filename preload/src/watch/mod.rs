//! `futexkit run --check` and `--profile`: feeds the program's lock calls to `futexkit::watch`.
//!
//! Only calls that change who holds a mutex arrive here, so a recursive relock does not, and a
//! wait on a condition variable is a release and an acquisition. [`calls`] has the other objects.
//!
//! A mutex's history ends when it is destroyed, initialised or replaced by a new one at its
//! address. The tables are updated with signals blocked, which costs two system calls for each
//! new mutex, pair or stack, and in a profile for each wait. Memory grows with the number of
//! pairs that have been held together, and after a cycle each new pair costs a search of the rest.

mod board;
pub(crate) mod calls;
mod channel;
mod process;
mod profile;
mod sites;
mod table;
mod thread;
mod unwind;

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futexkit::futex::Deadline;
use futexkit::watch::{self, Hold, Label, Step, Take};
use futexkit_wire::{self as wire, Call, Kind};

use crate::observe::Caller;
use crate::{glibc, mode};
use board::Entry;
pub(crate) use process::Stamp;
use process::{Process, Record};
use thread::Thread;

/// In nanoseconds: how much waiting a killed process may leave unpublished for each mutex.
/// Less would lengthen more of the holds.
const PUBLISH_EVERY: u64 = 1_000_000;

/// How long another thread has to unlock a mutex that its holder locks again.
const RELOCK_GRACE: Duration = Duration::from_secs(1);

/// How long a call is ready to wait. Only an endless wait can be part of a deadlock.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Patience {
    None,
    Limited,
    Endless,
}

/// Reads the settings before `main` can change them.
pub(crate) fn start() {
    if mode::is_watched() {
        unwind::start();
        thread::free_holds_at_exit();
        thread::enter(|_, _| ());
    }
}

pub(crate) fn finish() {
    if mode::is_watched() {
        thread::enter_always(|process, _| {
            process.refresh_all();
            // The last call may have been the one that ran out of memory.
            process.is_watching()
        });
    }
}

/// Takes a mutex, through `wait` if `take_by(None)` finds it held, and returns the call's status.
/// Given a deadline, `take_by` waits that long.
#[inline(never)]
pub(crate) fn acquire(
    stamp: &Stamp,
    caller: Caller,
    patience: Patience,
    take_by: impl Fn(Option<Deadline>) -> bool,
    wait: impl FnOnce() -> c_int,
) -> c_int {
    let watched = thread::enter(|process, thread| {
        let (id, record) = process.find_or_enrol(stamp)?;
        let take = Take {
            id,
            lock: Label::Address(record.mutex.load(Relaxed)),
            site: Label::Address(thread.site(process, caller) as usize),
        };
        drop_lost_holds(process, thread);
        let checks =
            mode::is_checked() && patience == Patience::Endless && !record.is_signal.load(Relaxed);
        let relock = checks.then(|| check(process, thread, take)).flatten();
        Some((record, take, relock))
    });
    let watched = watched.flatten();
    let mut began = None;
    if !take_by(None) {
        began = (patience != Patience::None).then(watch::now);
        let shown = watched.filter(|_| began.is_some() && mode::is_checked());
        if let Some((record, take, _)) = shown {
            let (call, is_timed) = (call(record, take), patience == Patience::Limited);
            thread::enter(|process, thread| {
                thread.entry(process).map(|e| e.begin_wait(call, is_timed))
            });
        }
        let relock = watched.and_then(|(_, _, relock)| relock);
        let status = match relock.is_some_and(|step| survives_relock(&take_by, step)) {
            true => 0,
            false => wait(),
        };
        if shown.is_some() {
            thread::enter(|process, thread| thread.entry(process).map(Entry::end_wait));
        }
        if status != 0 {
            return status;
        }
    }
    if let Some((record, take, _)) = watched {
        thread::enter(|process, thread| acquired(process, thread, record, take, began));
    }
    0
}

#[inline]
fn call(record: &Record, take: Take) -> Call {
    let is_signal = record.is_signal.load(Relaxed);
    let kind = if is_signal { Kind::Signal } else { Kind::Mutex };
    calls::call(
        kind,
        record.mutex.load(Relaxed),
        channel::address(take.site),
    )
}

/// Ends the holds of mutexes that another thread has unlocked, or that have ended.
#[inline]
fn drop_lost_holds(process: &Process, thread: &mut Thread) {
    let (me, holds) = (thread.token(), thread.holds());
    let is_lost = |&id: &_| {
        process
            .record(id)
            .is_none_or(|record| record.holder.load(Relaxed) != me)
    };
    while let Some(id) = { holds.ids().find(is_lost) } {
        holds.released(id);
    }
}

/// Reports the cycles that `wanted` closes, or returns the step if the thread holds it already.
#[inline]
fn check(process: &Process, thread: &mut Thread, wanted: Take) -> Option<Step> {
    if let Some(Hold { take: held, .. }) = thread.holds().find(wanted.id) {
        return Some(Step { held, wanted });
    }
    while let Some(cycle) = thread.holds().before_waiting(wanted) {
        let is_lock = |step: &Step| {
            process
                .record(step.held.id)
                .is_some_and(|held| !held.is_signal.load(Relaxed))
        };
        if cycle.iter().all(is_lock) {
            process.report(wire::CYCLE, &cycle);
        }
    }
    None
}

/// Some programs lock a mutex twice to wait for another thread to unlock it. Returns whether
/// that happened, and reports the relock if not.
#[cold]
fn survives_relock(take_by: impl Fn(Option<Deadline>) -> bool, step: Step) -> bool {
    let is_acquired = take_by(Some(Deadline::after(RELOCK_GRACE)));
    if !is_acquired {
        thread::enter(|process, _| process.report(wire::RELOCK, &[step]));
    }
    is_acquired
}

/// `began` is when the thread started to wait, if it had to.
#[inline]
fn acquired(
    process: &Process,
    thread: &mut Thread,
    record: &Record,
    take: Take,
    began: Option<u64>,
) {
    let mut since = 0;
    if let Some(profile) = record.profile() {
        since = watch::now();
        let wait = began.map(|began| since.saturating_sub(began));
        profile.counters.acquired(take.site, wait, true);
        if wait.is_some() && since.saturating_sub(profile.published.load(Relaxed)) > PUBLISH_EVERY {
            process.publish(record);
            since = watch::now();
            profile.published.store(since, Relaxed);
        }
    }
    record.holder.store(thread.token(), Relaxed);
    // After a relock, the first hold is over.
    thread.holds().released(take.id);
    if !thread.holds().acquired(Hold { take, since }) {
        thread.overflowed(process);
    }
    if !record.is_signal.load(Relaxed) {
        thread.show_hold(process, call(record, take));
    }
}

/// Call before the mutex is let go, since its next owner may free it.
#[inline(never)]
pub(crate) fn releasing(stamp: &Stamp) {
    thread::enter(|process, thread| {
        let (id, record) = process.find(stamp)?;
        let holder = record.holder.load(Relaxed);
        record.holder.store(0, Relaxed);
        if holder != 0 && !record.is_signal.load(Relaxed) {
            thread.show_release(process, stamp.mutex());
        }
        if holder != 0 && holder != thread.token() && !record.is_signal.swap(true, Relaxed) {
            watch::forget(id);
        }
        let hold = thread
            .holds()
            .released(id)
            .filter(|_| holder == thread.token())?;
        let counters = &record.profile()?.counters;
        counters.releasing(
            hold.take.site,
            watch::now().saturating_sub(hold.since),
            true,
        );
        Some(())
    });
}

/// The mutex is being destroyed or initialised.
#[inline(never)]
pub(crate) fn ended(stamp: &Stamp) {
    thread::enter(|process, _| process.end(stamp));
}

pub(crate) unsafe extern "C" fn barrier_wait(
    barrier: *mut libc::pthread_barrier_t,
    caller: Caller,
) -> c_int {
    // SAFETY: the caller passes a barrier.
    let wait = || unsafe { glibc::pthread_barrier_wait(barrier) };
    calls::taking(Kind::Barrier, barrier, caller, wait)
}
