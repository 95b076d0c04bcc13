//! `futexkit run --check` and `--profile`: feeds the program's lock calls to `futexkit::watch`.
//!
//! Only calls that change who holds a mutex arrive here, so a recursive relock does not, and a
//! wait on a condition variable is a release and an acquisition. [`calls`] has the other objects.
//!
//! A mutex's history ends when it is destroyed, initialised or replaced by a new one at its
//! address. The tables are updated with signals blocked, which costs two system calls for each
//! new mutex, pair or stack, and in a profile for each wait.
//!
//! A call takes under 1 KB of the program's stack. Whatever locks, allocates or formats goes
//! through [`aside()`].

mod aside;
mod board;
pub(crate) mod calls;
mod channel;
pub(crate) mod destroy;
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
use futexkit::watch::{self, Hold, Id, Label, Step, Take};
use futexkit_wire::{self as wire, Call, Kind};

use crate::observe::Caller;
use crate::{glibc, mode};
pub(crate) use aside::aside;
use aside::aside_if;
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
            aside(|| process.refresh_all());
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
    let site = site(caller);
    let mut watched = None;
    let is_relock = asks(stamp, site, patience, &mut watched);
    let mut began = None;
    if !take_by(None) {
        began = (patience != Patience::None).then(watch::now);
        let shown = (watched.as_ref()).filter(|_| began.is_some() && mode::is_checked());
        if let Some(watched) = shown {
            begin_wait(watched, patience == Patience::Limited);
        }
        let relock = watched.as_ref().filter(|_| is_relock);
        let status = match relock.is_some_and(|watched| survives_relock(&take_by, watched)) {
            true => 0,
            false => wait(),
        };
        if shown.is_some() {
            end_wait();
        }
        if status != 0 {
            return status;
        }
    }
    if let Some(watched) = &watched {
        got(watched, began);
    }
    0
}

// The steps of `acquire` are kept out of line, so that their frames do not add up.

/// A call that takes a mutex.
struct Watched {
    record: &'static Record,
    id: Id,
    site: u64,
}

impl Watched {
    #[inline]
    fn take(&self) -> Take {
        Take {
            id: self.id,
            lock: Label::Address(self.record.mutex.load(Relaxed)),
            site: Label::Address(self.site as usize),
        }
    }

    #[inline]
    fn call(&self) -> Call {
        let is_signal = self.record.is_signal.load(Relaxed);
        let kind = if is_signal { Kind::Signal } else { Kind::Mutex };
        calls::call(kind, self.record.mutex.load(Relaxed), self.site)
    }
}

#[inline(never)]
fn site(caller: Caller) -> u64 {
    thread::enter(|process, thread| thread.site(process, caller)).unwrap_or(0)
}

/// Fills `watched`, and reports the cycles that it closes. Returns whether it is a relock.
#[inline(never)]
fn asks(stamp: &Stamp, site: u64, patience: Patience, watched: &mut Option<Watched>) -> bool {
    let is_relock = thread::enter(|process, thread| {
        let (id, record) = process.find_or_enrol(stamp)?;
        let watched = watched.insert(Watched { record, id, site });
        drop_lost_holds(process, thread);
        let checks =
            mode::is_checked() && patience == Patience::Endless && !record.is_signal.load(Relaxed);
        let is_relock = checks && thread.holds().ids().any(|held| held == id);
        if checks && !is_relock && !thread.holds().has_learnt(id) {
            aside(|| learn(process, thread, watched.take()));
        }
        Some(is_relock)
    });
    is_relock == Some(Some(true))
}

#[inline(never)]
fn begin_wait(watched: &Watched, is_timed: bool) {
    thread::enter(|process, thread| {
        thread
            .entry(process)
            .map(|e| e.begin_wait(watched.call(), is_timed))
    });
}

#[inline(never)]
fn end_wait() {
    thread::enter(|process, thread| thread.entry(process).map(Entry::end_wait));
}

#[inline(never)]
fn got(watched: &Watched, began: Option<u64>) {
    thread::enter(|process, thread| acquired(process, thread, watched, began));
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

/// Reports the cycles that `wanted` closes.
fn learn(process: &Process, thread: &mut Thread, wanted: Take) {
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
}

/// Some programs lock a mutex twice to wait for another thread to unlock it. Returns whether
/// that happened, and reports the relock if not.
#[cold]
#[inline(never)]
fn survives_relock(take_by: impl Fn(Option<Deadline>) -> bool, watched: &Watched) -> bool {
    let is_acquired = take_by(Some(Deadline::after(RELOCK_GRACE)));
    if !is_acquired {
        let report = |process: &Process, thread: &mut Thread| {
            let (held, wanted) = (thread.holds().find(watched.id)?.take, watched.take());
            process.report(wire::RELOCK, &[Step { held, wanted }]);
            Some(())
        };
        aside(|| thread::enter(report));
    }
    is_acquired
}

/// `began` is when the thread started to wait, if it had to.
#[inline]
fn acquired(process: &Process, thread: &mut Thread, watched: &Watched, began: Option<u64>) {
    let (record, take) = (watched.record, watched.take());
    let mut since = 0;
    if let Some(profile) = record.profile() {
        since = watch::now();
        let wait = began.map(|began| since.saturating_sub(began));
        aside_if(wait.is_some(), || {
            profile.counters.acquired(take.site, wait, true)
        });
        if wait.is_some() && since.saturating_sub(profile.published.load(Relaxed)) > PUBLISH_EVERY {
            aside(|| process.publish(record));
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
        thread.show_hold(process, watched.call());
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
            aside(|| watch::forget(id));
        }
        let hold = thread
            .holds()
            .released(id)
            .filter(|_| holder == thread.token())?;
        let counters = &record.profile()?.counters;
        let length = watch::now().saturating_sub(hold.since);
        aside_if(counters.is_longest(length), || {
            counters.releasing(hold.take.site, length, true)
        });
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
