//! No system call when nobody waits. A seccomp filter kills the process that makes one.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::MutexGuard;
use futexkit::park;
use std::os::unix::process::ExitStatusExt;
use std::time::Instant;
use support::locks::{FairLock, Lock, Pair, TimedLock, contend, counter, queue_up};
use support::process::{isolated, isolated_status};
use support::seccomp::forbid_syscalls;
use support::threads::{join_all, timed_sleeper};
use support::{NEVER, SHORT};

for_locks!(quiet: a_million_pairs_and_notifications, after_contention, after_condvar_waiters_left);
for_locks!(sleeping:
    after_mutex_waiters_timed_out,
    after_some_timed_out_and_some_were_served,
    timed_lock_of_a_free_mutex,
    control_unlock_with_a_sleeper_is_caught,
    control_notify_with_a_sleeper_is_caught,
);
for_locks!(fair: fair_unlock_and_bump);
watched!(unpark_that_comes_before_the_park);

/// Lets `history` use a mutex and a condvar, then runs them uncontended under the filter.
fn stays_out_of_the_kernel<R: Lock>(rounds: usize, history: fn(&'static Pair<R>)) {
    isolated(|| {
        // Per-thread set-up is allowed, but on another lock: this one gets no call to tidy up.
        drop(counter::<R>().lock());
        let pair = Pair::fresh();
        history(pair);
        forbid_syscalls();
        for _ in 0..rounds {
            drop(pair.mutex.lock());
            assert!(!pair.condvar.notify_one());
            assert_eq!(pair.condvar.notify_all(), 0);
        }
        assert!(pair.mutex.try_lock().is_some());
    });
}

fn a_million_pairs_and_notifications<R: Lock>() {
    stays_out_of_the_kernel::<R>(1_000_000, |_| ());
}

fn after_contention<R: Lock>() {
    stays_out_of_the_kernel::<R>(1000, |pair| contend(&pair.mutex, 1000));
}

fn after_condvar_waiters_left<R: Lock>() {
    stays_out_of_the_kernel::<R>(1000, |pair| {
        let waiters = pair.waiters(4);
        assert!(pair.condvar.notify_one());
        assert_eq!(pair.condvar.notify_all(), 3);
        join_all(waiters);
        let quitters = [2, 1, 3].map(|n| pair.timed_waiter(Instant::now() + n * SHORT));
        assert_eq!(join_all(quitters), [false; 3]);
    });
}

fn time_out_around<R: TimedLock>(pair: &'static Pair<R>, patient: usize) {
    let guard = pair.mutex.lock();
    let quitter = |n: u32| timed_sleeper(move || pair.mutex.try_lock_for(n * SHORT).is_some());
    let (head, waiters) = (quitter(2), queue_up(&pair.mutex, patient));
    assert_eq!(join_all([head, quitter(1), quitter(3)]), [false; 3]);
    drop(guard);
    join_all(waiters);
}

fn after_mutex_waiters_timed_out<R: TimedLock>() {
    stays_out_of_the_kernel::<R>(1000, |pair| time_out_around(pair, 0));
}

fn after_some_timed_out_and_some_were_served<R: TimedLock>() {
    stays_out_of_the_kernel::<R>(1000, |pair| time_out_around(pair, 3));
}

fn timed_lock_of_a_free_mutex<R: TimedLock>() {
    isolated(|| {
        let (mutex, deadline) = (counter::<R>(), Instant::now() + NEVER);
        drop(mutex.lock());
        forbid_syscalls();
        assert!(mutex.try_lock_for(NEVER).is_some());
        assert!(mutex.try_lock_until(deadline).is_some());
    });
}

fn fair_unlock_and_bump<R: FairLock>() {
    isolated(|| {
        let mut guard = counter::<R>().lock();
        forbid_syscalls();
        MutexGuard::bump(&mut guard);
        MutexGuard::unlock_fair(guard);
    });
}

fn unpark_that_comes_before_the_park() {
    isolated(|| {
        let handle = park::current();
        forbid_syscalls();
        assert!(!handle.unpark());
        park::setpark();
        assert!(handle.unpark());
        park::park();
    });
}

fn control_unlock_with_a_sleeper_is_caught<R: TimedLock>() {
    let status = isolated_status(|| {
        let mutex = counter::<R>();
        let guard = mutex.lock();
        std::mem::forget(queue_up(mutex, 1));
        forbid_syscalls();
        drop(guard);
    });
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}

fn control_notify_with_a_sleeper_is_caught<R: TimedLock>() {
    let status = isolated_status(|| {
        let pair = Pair::<R>::fresh();
        std::mem::forget(pair.waiter());
        forbid_syscalls();
        pair.condvar.notify_one();
    });
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}
