//! Order of service: starvation, fair unlock, and first come, first served.
//!
//! Whether a woken thread runs before others stop giving way is up to the scheduler, so nothing here
//! depends on it. The simulator's `order` tests check who is served when it does.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::MutexGuard;
use std::time::{Duration, Instant};
use support::locks::{FairLock, counter, queue_up, take_number};
use support::signals::{interrupt, while_frozen, without_help_from};
use support::threads::{Watched, join_all, spawn, timed_sleeper, woken_by};
use support::{GRACE, SHORT, lasts_at_least, spin_until};

for_locks!(fair:
    relocking_hog_cannot_starve_sleepers,
    fair_unlock_hands_over_to_a_sleeper,
    fair_unlock_keeps_the_lock_for_a_paused_sleeper,
    bump_lets_a_sleeper_in,
    fair_unlock_and_bump_work_with_nobody_waiting,
    fair_unlock_after_the_only_waiter_left_frees_the_lock,
    fair_and_plain_unlocks_and_timeouts_mix,
);
for_locks!(fifo: waiters_are_served_in_order, order_survives_timeouts);
watched!(
    starving_waiter_is_woken_first,
    lock_and_try_lock_give_way_to_a_starving_waiter,
);

fn relocking_hog_cannot_starve_sleepers<R: FairLock>() {
    const HOLD: Duration = Duration::from_micros(100);
    // Ten holds make a waiter starve. Each lasts until the waiters sleep again, so a loaded machine
    // can only lower the count.
    const MOST_BARGES_A_WAITER: usize = 30;
    for count in [1, 3].repeat(5) {
        let mutex = counter::<R>();
        let mut guard = mutex.lock();
        let waiters = queue_up(mutex, count);
        let mut barges = 0;
        while *guard < count {
            waiters.iter().for_each(Watched::settle);
            spin_until(Instant::now() + HOLD);
            let start = Instant::now();
            MutexGuard::unlocked(&mut guard, || ());
            barges += usize::from(start.elapsed() < GRACE);
            assert!(
                barges <= count * MOST_BARGES_A_WAITER,
                "relocked {barges} times without giving way"
            );
        }
        drop(guard);
        join_all(waiters);
    }
}

fn lock_and_try_lock_give_way_to_a_starving_waiter() {
    let mutex = counter::<futexkit::raw::TwoPhase>();
    let mut guard = mutex.lock();
    let waiter = queue_up(mutex, 1).remove(0);
    for tries in [false, true, false] {
        std::thread::sleep(SHORT);
        // The signal makes it look again, now that its patience is over.
        while_frozen(&waiter, || ());
        waiter.assert_sleeps();
        guard = without_help_from(&waiter, || {
            drop(guard);
            lasts_at_least(GRACE, || match tries {
                true => mutex.try_lock().unwrap(),
                false => mutex.lock(),
            })
        });
    }
    drop(guard);
    waiter.join();
}

fn fair_unlock_keeps_the_lock_for_a_paused_sleeper<R: FairLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiter = queue_up(mutex, 1).remove(0);
    without_help_from(&waiter, || {
        MutexGuard::unlock_fair(guard);
        assert!(mutex.try_lock().is_none());
        assert!(mutex.try_lock_for(SHORT).is_none());
    });
    waiter.join();
    assert!(mutex.try_lock().is_some());
}

/// Any other wake would go to the first sleeper.
fn starving_waiter_is_woken_first() {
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
