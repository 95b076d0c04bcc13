//! `PiCondvar` among ordinary threads.
#![cfg(not(futexkit_loom))]

use crate::pi::{REFUSALS, panic_message};
use futexkit::futex::{Clock, Deadline};
use futexkit::{PiCondvar, PiMutex};
use nix::sys::mman::MapFlags;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;
use support::memory::{map, revoke};
use support::process::{forked, isolated, isolated_stderr};
use support::seccomp::{forbid_syscalls, refuse, refuse_futex_operation};
use support::signals::{assert_sleeps_through_signals, keeps_errno, storm, while_frozen};
use support::threads::{Watched, join_all, sleeper, spawn, timed_sleeper};
use support::{NEVER, SHORT, lasts_at_least, leak, past, unwind};

watched!(
    equals_are_served_in_order_of_arrival,
    later_waiter_does_not_steal_a_notification,
    notified_waiter_survives_a_timeout_and_signals_on_the_mutex,
    waiters_that_time_out_leave_the_rest_queued,
    signals_neither_shorten_nor_stretch_a_wait,
    huge_and_past_timeouts_work_on_both_clocks,
    serves_two_mutexes_at_once,
    may_be_freed_right_after_a_broadcast,
    panic_in_the_condition_releases_the_mutex,
    zeroed_or_used_it_makes_no_system_call_when_idle,
    child_forgets_its_parents_waiters,
    mutex_of_an_exited_owner_is_given_to_no_waiter,
    refused_wait_panics_with_the_mutex_held,
    refused_notification_aborts_with_the_cause,
    notification_that_closes_a_cycle_aborts_with_the_cause,
);

#[derive(Default)]
pub struct Pair {
    /// The names of the waiters, in the order in which they had the mutex back.
    pub log: PiMutex<Vec<i32>>,
    pub condvar: PiCondvar,
}

impl Pair {
    pub fn fresh() -> &'static Self {
        leak(Self::default())
    }

    /// Returns whether it was notified.
    pub fn wait(&self, name: i32, timeout: Duration) -> bool {
        let mut log = self.log.lock();
        let result = keeps_errno(|| self.condvar.wait_for(&mut log, timeout));
        log.push(name);
        !result.timed_out()
    }

    fn waiter(&'static self, name: i32) -> Watched<bool> {
        sleeper(move || self.wait(name, Duration::MAX))
    }
}

fn equals_are_served_in_order_of_arrival() {
    let pair = Pair::fresh();
    // Inherited by the waiters, which must do without.
    refuse(&[libc::SYS_sched_getattr], libc::EPERM);
    let [first, rest @ ..] = [0, 1, 2, 3].map(|name| pair.waiter(name));
    assert!(keeps_errno(|| pair.condvar.notify_one()) && first.join());
    assert_eq!(pair.condvar.notify_all(), 3);
    assert_eq!(join_all(rest), [true; 3]);
    assert_eq!(*pair.log.lock(), [0, 1, 2, 3]);
}

fn later_waiter_does_not_steal_a_notification() {
    let pair = Pair::fresh();
    let early = pair.waiter(0);
    while_frozen(&early, || {
        assert!(pair.condvar.notify_one());
        assert!(!pair.wait(1, SHORT));
    });
    assert!(early.join());
}

fn notified_waiter_survives_a_timeout_and_signals_on_the_mutex() {
    let pair = Pair::fresh();
    let (signalled, timed) = (pair.waiter(0), timed_sleeper(|| pair.wait(1, 10 * SHORT)));
    assert_sleeps_through_signals(&signalled);
    let log = pair.log.lock();
    let count = pair.condvar.notify_all();
    assert_sleeps_through_signals(&signalled);
    std::thread::sleep(12 * SHORT);
    assert!(!log.contains(&0));
    drop(log);
    assert!(signalled.join());
    assert_eq!(count, 1 + usize::from(timed.join()));
}

fn waiters_that_time_out_leave_the_rest_queued() {
    let pair = Pair::fresh();
    let quitter = || timed_sleeper(|| pair.wait(0, 5 * SHORT));
    let (head, one, middle) = (quitter(), pair.waiter(1), quitter());
    let (two, tail) = (pair.waiter(2), quitter());
    assert_eq!(join_all([head, middle, tail]), [false; 3]);
    assert!(!pair.condvar.retire());
    assert_eq!(pair.condvar.notify_all(), 2);
    assert_eq!(join_all([one, two]), [true; 2]);
}

fn signals_neither_shorten_nor_stretch_a_wait() {
    assert!(!storm(|timeout| Pair::fresh().wait(0, timeout)));
}

fn huge_and_past_timeouts_work_on_both_clocks() {
    let (mutex, condvar) = (leak(PiMutex::new(())), leak(PiCondvar::new()));
    assert!(condvar.wait_until(&mut mutex.lock(), past()).timed_out());
    for clock in [Clock::Monotonic, Clock::Realtime] {
        let wait = move |time| {
            !condvar
                .wait_deadline(&mut mutex.lock(), Some(Deadline::at(clock, time)))
                .timed_out()
        };
        assert!(!wait(Duration::ZERO));
        assert!(!lasts_at_least(SHORT, || wait(clock.now() + SHORT)));
        for time in [clock.now() + NEVER, Duration::MAX] {
            let waiter = sleeper(move || wait(time));
            assert!(condvar.notify_one() && waiter.join());
        }
    }
}

fn serves_two_mutexes_at_once() {
    let (pair, other) = (Pair::fresh(), leak(PiMutex::new(())));
    let blocked = pair.waiter(0);
    let free = sleeper(|| pair.condvar.wait(&mut other.lock()));
    let log = pair.log.lock();
    assert_eq!(pair.condvar.notify_all(), 2);
    free.join();
    drop(log);
    assert!(blocked.join());
}

fn may_be_freed_right_after_a_broadcast() {
    let mutex = leak(PiMutex::new(()));
    let condvar = map(PiCondvar::new(), MapFlags::MAP_PRIVATE);
    let waiters = [(); 3].map(|()| sleeper(|| condvar.wait(&mut mutex.lock())));
    while_frozen(&waiters[1], || {
        let _guard = mutex.lock();
        assert_eq!(condvar.notify_all(), 3);
        // SAFETY: it comes from `map`, and nobody waits on it any more.
        unsafe { revoke(condvar) };
    });
    join_all(waiters);
}

fn panic_in_the_condition_releases_the_mutex() {
    let pair = Pair::fresh();
    let wait = || (pair.condvar).wait_while(&mut pair.log.lock(), |l| l.is_empty() || unwind());
    let panicker = sleeper(move || catch_unwind(AssertUnwindSafe(wait)).is_err());
    let other = pair.waiter(1);
    pair.log.lock().push(0);
    assert_eq!(pair.condvar.notify_all(), 2);
    assert!(panicker.join() && other.join());
}

fn zeroed_or_used_it_makes_no_system_call_when_idle() {
    isolated(|| {
        // SAFETY: all-zero bytes are a condition variable with no waiters.
        let condvar: PiCondvar = unsafe { std::mem::zeroed() };
        let mutex = PiMutex::new(());
        assert!(!condvar.notify_one());
        assert!(condvar.wait_for(&mut mutex.lock(), SHORT).timed_out());
        forbid_syscalls();
        assert_eq!((condvar.notify_one(), condvar.notify_all()), (false, 0));
    });
}

fn child_forgets_its_parents_waiters() {
    isolated(|| {
        let pair = Pair::fresh();
        let waiters = [0, 1].map(|name| pair.waiter(name));
        let mut log = pair.log.lock();
        assert!(pair.condvar.notify_one());
        let child = || {
            assert_eq!(pair.condvar.notify_all(), 0);
            let notifier = spawn(|| {
                pair.log.lock().push(2);
                pair.condvar.notify_all()
            });
            pair.condvar.wait(&mut log);
            assert_eq!((notifier.join(), &log[..]), (1, &[2][..]));
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(child) };
        drop(log);
        assert!(pair.condvar.notify_one());
        assert_eq!(join_all(waiters), [true; 2]);
    });
}

fn mutex_of_an_exited_owner_is_given_to_no_waiter() {
    // A process of its own takes the threads that never return with it.
    isolated(|| {
        for notifies_before_exit in [false, true] {
            let pair = Pair::fresh();
            let waiter = pair.waiter(0);
            let owner = spawn(move || {
                std::mem::forget(pair.log.lock());
                notifies_before_exit && pair.condvar.notify_one()
            });
            assert!(owner.join() || pair.condvar.notify_one());
            assert!(pair.log.try_lock_for(5 * SHORT).is_none());
            waiter.assert_sleeps();
        }
    });
}

fn refused_wait_panics_with_the_mutex_held() {
    for errno in REFUSALS {
        let pair = Pair::fresh();
        let refused = spawn(move || {
            refuse_futex_operation(libc::FUTEX_WAIT_REQUEUE_PI, errno);
            let mut log = pair.log.lock();
            let message = panic_message(|| pair.condvar.wait(&mut log));
            assert!(pair.log.is_locked());
            message
        });
        let message = refused.join();
        assert!(
            message.contains("refused FUTEX_WAIT_REQUEUE_PI"),
            "{message}"
        );
        assert!(message.contains(&format!("os error {errno}")), "{message}");
        assert!(!pair.condvar.notify_one() && !pair.log.is_locked());
    }
}

fn assert_failed_requeue_aborts(errno: i32, cause: &str) {
    let (status, stderr) = isolated_stderr(|| {
        let pair = Pair::fresh();
        pair.waiter(0);
        refuse_futex_operation(libc::FUTEX_CMP_REQUEUE_PI, errno);
        pair.condvar.notify_one();
    });
    assert_eq!(status.signal(), Some(libc::SIGABRT));
    assert!(stderr.contains(cause), "{stderr}");
}

fn refused_notification_aborts_with_the_cause() {
    assert_failed_requeue_aborts(libc::EPERM, "refused FUTEX_CMP_REQUEUE_PI");
}

/// A filter gives the kernel's answer. A real deadlock would leave a dangling pointer in kernels
/// that lack the fix for CVE-2026-43499, so no test may cause one.
fn notification_that_closes_a_cycle_aborts_with_the_cause() {
    assert_failed_requeue_aborts(libc::EDEADLK, "deadlock: the PiMutex's owner waits");
}
