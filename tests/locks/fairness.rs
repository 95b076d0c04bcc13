//! Order of service: starvation, fair unlock, and first come, first served.
#![cfg(not(loom))]

use crate::locks::{FairLock, counter, queue_up, take_number};
use crate::support::process::isolated;
use crate::support::signals::{interrupt, while_frozen, while_frozen_up_to};
use crate::support::threads::{Watched, join_all, sleeper, spawn, timed_sleeper, woken_by};
use crate::support::{SHORT, spin_until};
use futexkit::lock_api::MutexGuard;
use std::time::{Duration, Instant};

for_locks!(fair:
    relocking_hog_cannot_starve_sleepers,
    sleeper_that_loses_every_race_is_handed_the_lock,
    sleeper_is_served_next_after_one_long_hold,
    fair_unlock_hands_over_to_a_sleeper,
    bump_lets_a_sleeper_in,
    fair_unlock_and_bump_work_with_nobody_waiting,
    fair_unlock_after_the_only_waiter_left_frees_the_lock,
    fair_and_plain_unlocks_and_timeouts_mix,
);
for_locks!(fifo: waiters_are_served_in_order, order_survives_timeouts);
watched!(
    starving_waiter_that_wakes_becomes_the_heir,
    overdue_sleeper_is_granted_the_lock,
);

fn relocking_hog_cannot_starve_sleepers<R: FairLock>() {
    const HOLD: Duration = Duration::from_micros(100);
    // Ten holds make the promised millisecond. Each lasts until the waiters sleep again, so a
    // loaded machine can only lower the count.
    const MOST_HOLDS_A_WAITER: usize = 30;
    for count in [1, 3].repeat(5) {
        let mutex = counter::<R>();
        let mut guard = mutex.lock();
        let waiters = queue_up(mutex, count);
        let mut holds = 0;
        while *guard < count {
            holds += 1;
            assert!(
                holds <= count * MOST_HOLDS_A_WAITER,
                "overtaken {holds} times"
            );
            waiters.iter().for_each(Watched::settle);
            spin_until(Instant::now() + HOLD);
            MutexGuard::unlocked(&mut guard, || ());
        }
        drop(guard);
        join_all(waiters);
    }
}

/// Above, a waiter may get in by luck. This one is frozen whenever the lock is free.
fn sleeper_that_loses_every_race_is_handed_the_lock<R: FairLock>() {
    let mutex = counter::<R>();
    let mut held = Some(mutex.lock());
    let waiter = queue_up(mutex, 1).remove(0);
    let mut holds = 0;
    while let Some(guard) = held {
        holds += 1;
        assert!(holds <= 5, "overtaken {holds} times");
        std::thread::sleep(Duration::from_millis(1));
        waiter.assert_sleeps();
        held = while_frozen(&waiter, || {
            drop(guard);
            mutex.try_lock()
        });
    }
    waiter.join();
}

fn sleeper_is_served_next_after_one_long_hold<R: FairLock>() {
    // Alone, because locks can share the record of how long a sleeper has waited.
    isolated(|| {
        sleeper_gets_in_during::<R>(|guard| {
            std::thread::sleep(Duration::from_millis(2));
            MutexGuard::unlocked(guard, || ());
        });
    });
}

/// The sleeper cannot run during the unlock, so only a grant keeps the lock from others.
fn overdue_sleeper_is_granted_the_lock() {
    isolated(|| {
        let mutex = counter::<futexkit::raw::TwoPhase>();
        let guard = mutex.lock();
        let waiter = sleeper(|| drop(mutex.lock()));
        while_frozen_up_to(10, &waiter, || {
            std::thread::sleep(Duration::from_millis(2));
            drop(guard);
            assert!(mutex.try_lock().is_none(), "the sleeper was overtaken");
        });
        waiter.join();
        assert!(mutex.try_lock().is_some());
    });
}

/// Any other wake would go to the first sleeper.
fn starving_waiter_that_wakes_becomes_the_heir() {
    let mutex = counter::<futexkit::raw::TwoPhase>();
    let guard = mutex.lock();
    let waiters = queue_up(mutex, 2);
    std::thread::sleep(Duration::from_millis(2));
    assert_eq!(woken_by(&waiters, || interrupt(&waiters[1])), 1);
    drop(guard);
    assert_eq!(join_all(waiters), [1, 0]);
}

fn sleeper_gets_in_during<R: FairLock>(give_way: fn(&mut MutexGuard<'_, R, usize>)) {
    for _ in 0..20 {
        let mutex = counter::<R>();
        let mut guard = mutex.lock();
        let waiter = queue_up(mutex, 1);
        give_way(&mut guard);
        assert_eq!(*guard, 1, "the sleeper was overtaken");
        assert!(mutex.is_locked());
        drop(guard);
        join_all(waiter);
    }
}

fn fair_unlock_hands_over_to_a_sleeper<R: FairLock>() {
    sleeper_gets_in_during::<R>(|guard| MutexGuard::unlocked_fair(guard, || ()));
}

fn bump_lets_a_sleeper_in<R: FairLock>() {
    sleeper_gets_in_during::<R>(|guard| MutexGuard::bump(guard));
}

fn fair_unlock_and_bump_work_with_nobody_waiting<R: FairLock>() {
    let mutex = counter::<R>();
    let mut guard = mutex.lock();
    MutexGuard::bump(&mut guard);
    assert!(mutex.is_locked());
    MutexGuard::unlock_fair(guard);
    assert!(mutex.try_lock().is_some());
}

fn fair_unlock_after_the_only_waiter_left_frees_the_lock<R: FairLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    assert!(spawn(|| mutex.try_lock_for(SHORT).is_none()).join());
    MutexGuard::unlock_fair(guard);
    assert!(mutex.try_lock().is_some());
}

fn fair_and_plain_unlocks_and_timeouts_mix<R: FairLock>() {
    let mutex = counter::<R>();
    let attempt = move |round: &u64| {
        let guard = match round % 2 {
            0 => Some(mutex.lock()),
            _ => mutex.try_lock_for(Duration::from_micros(round % 30)),
        };
        let Some(mut guard) = guard else { return false };
        *guard += 1;
        spin_until(Instant::now() + Duration::from_micros(10));
        match round % 3 {
            0 => MutexGuard::unlock_fair(guard),
            1 => MutexGuard::bump(&mut guard),
            _ => drop(guard),
        }
        true
    };
    let wins = join_all((0..4).map(|_| spawn(move || (0..600).filter(attempt).count())));
    assert_eq!(mutex.try_lock().as_deref(), Some(&wins.iter().sum()));
}

fn waiters_are_served_in_order<R: FairLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiters = queue_up(mutex, 12);
    drop(guard);
    assert_eq!(
        take_number(&mut mutex.lock()),
        12,
        "relocking goes to the back"
    );
    assert_eq!(join_all(waiters), Vec::from_iter(0..12));
}

fn order_survives_timeouts<R: FairLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let (mut quitters, mut waiters) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        quitters.push(timed_sleeper(|| mutex.try_lock_for(5 * SHORT).is_some()));
        waiters.extend(queue_up(mutex, 2));
    }
    assert_eq!(join_all(quitters), [false; 3]);
    drop(guard);
    assert_eq!(join_all(waiters), Vec::from_iter(0..6));
}
