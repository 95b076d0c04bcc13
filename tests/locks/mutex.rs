//! What every mutex does without a clock.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::Mutex;
use support::locks::{Lock, TimedLock, contend, counter, queue_up};
use support::process::isolated;
use support::signals::{assert_sleeps_through_signals, keeps_errno};
use support::threads::{join_all, sleeper, spawn};
use support::{leak, sched, seccomp};

for_locks!(any + checked:
    no_update_is_lost,
    no_update_is_lost_on_one_cpu,
    try_lock_succeeds_only_when_free,
    zero_bytes_are_an_unlocked_lock,
);
for_locks!(sleeping + checked:
    every_sleeper_is_served,
    try_locks_among_sleepers_strand_nobody,
    signals_neither_end_a_lock_call_nor_change_errno,
    refused_membarrier_changes_nothing,
);

fn no_update_is_lost<R: Lock>() {
    contend(counter::<R>(), 3000);
}

fn no_update_is_lost_on_one_cpu<R: Lock>() {
    sched::pin_to_one_cpu();
    contend(counter::<R>(), 1000);
}

fn try_lock_succeeds_only_when_free<R: Lock>() {
    let mutex = counter::<R>();
    let try_elsewhere = || spawn(|| mutex.try_lock().is_some()).join();
    assert!(!mutex.is_locked());
    let guard = mutex.try_lock().unwrap();
    assert!(!try_elsewhere());
    assert!(mutex.try_lock().is_none());
    assert!(mutex.is_locked());
    drop(guard);
    assert!(!mutex.is_locked());
    assert!(try_elsewhere());
}

fn zero_bytes_are_an_unlocked_lock<R: Lock>() {
    // SAFETY: the library promises that all-zero bytes are a valid lock.
    let mutex = leak(unsafe { std::mem::zeroed::<Mutex<R, usize>>() });
    assert!(!mutex.is_locked());
    contend(mutex, 100);
}

fn every_sleeper_is_served<R: TimedLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiters = queue_up(mutex, 32);
    assert_eq!(*guard, 0);
    drop(guard);
    join_all(waiters);
    assert_eq!(mutex.try_lock().as_deref(), Some(&32));
}

fn try_locks_among_sleepers_strand_nobody<R: TimedLock>() {
    let mutex = counter::<R>();
    for round in 1..=20 {
        let guard = mutex.lock();
        let waiters = queue_up(mutex, 3);
        drop(guard);
        // Barges in between an unlock and the thread that it woke, then leaves for good.
        for _ in 0..round * round {
            drop(mutex.try_lock());
        }
        join_all(waiters);
        assert_eq!(*mutex.lock(), 3 * round);
    }
}

fn signals_neither_end_a_lock_call_nor_change_errno<R: TimedLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiter = sleeper(|| keeps_errno(|| *mutex.lock() += 1));
    assert_sleeps_through_signals(&waiter);
    keeps_errno(|| drop(guard));
    waiter.join();
    assert_eq!(*mutex.lock(), 1);
}

fn refused_membarrier_changes_nothing<R: TimedLock>() {
    // A process of its own, since a lock may remember the refusal.
    isolated(|| {
        for errno in [libc::EPERM, libc::ENOSYS] {
            seccomp::refuse(&[libc::SYS_membarrier], errno);
            every_sleeper_is_served::<R>();
        }
    });
}
