//! `Condvar` without a clock: who is woken, in which order, and how many.
#![cfg(not(futexkit_loom))]

use futexkit::{Condvar, QueueMutex};
use std::time::Instant;
use support::locks::{Lock, Pair, TimedLock, affordable, counter};
use support::signals::{assert_sleeps_through_signals, keeps_errno, while_frozen};
use support::threads::{Watched, join_all, sleeper, spawn};
use support::{SHORT, eventually, leak};

for_locks!(any + checked:
    notification_without_a_waiter_is_forgotten,
    notify_one_wakes_one_waiter_in_order_of_arrival,
    notify_all_counts_exactly,
    notifier_cannot_take_its_own_notification,
    later_waiter_cannot_take_an_earlier_notification,
    later_waiter_is_not_part_of_an_earlier_broadcast,
    two_quick_notifications_wake_two_waiters,
    signals_cause_no_spurious_wake_up,
    wait_while_waits_only_while_the_condition_holds,
    bounded_queue_loses_nothing,
    zero_bytes_are_an_idle_condvar,
    one_condvar_serves_two_mutexes_at_once,
);
for_locks!(sleeping + checked:
    held_mutex_does_not_delay_the_waiters_of_another,
);

fn notification_without_a_waiter_is_forgotten<R: Lock>() {
    let pair = Pair::<R>::fresh();
    assert!(!pair.condvar.notify_one());
    assert_eq!(pair.condvar.notify_all(), 0);
    assert!(!pair.wait_until(Instant::now() + SHORT));
}

fn notify_one_wakes_one_waiter_in_order_of_arrival<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let mut waiters = pair.waiters(8);
    for place in 0..8 {
        waiters.iter().for_each(Watched::assert_sleeps);
        assert!(pair.condvar.notify_one());
        assert_eq!(waiters.remove(0).join(), place);
    }
    assert!(!pair.condvar.notify_one());
}

fn notify_all_counts_exactly<R: Lock>() {
    for count in [1, 2, 9] {
        let pair = Pair::<R>::fresh();
        let waiters = pair.waiters(count + 1);
        assert!(pair.condvar.notify_one());
        assert_eq!(pair.condvar.notify_all(), count);
        assert_eq!(pair.condvar.notify_all(), 0);
        assert!(!pair.condvar.notify_one());
        join_all(waiters);
    }
}

fn notifier_cannot_take_its_own_notification<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let waiter = pair.waiter();
    let mut guard = pair.mutex.lock();
    assert!(pair.condvar.notify_one());
    assert!(pair.condvar.wait_for(&mut guard, SHORT).timed_out());
    drop(guard);
    waiter.join();
}

fn late_waiter_sleeps_on<R: Lock>(early: usize, notify: fn(&Condvar) -> usize) {
    let pair = Pair::<R>::fresh();
    let waiters = pair.waiters(early);
    let late = while_frozen(&waiters[0], || {
        assert_eq!(notify(&pair.condvar), early);
        pair.waiter()
    });
    join_all(waiters);
    late.assert_sleeps();
    assert!(pair.condvar.notify_one());
    assert_eq!(late.join(), early);
}

fn later_waiter_cannot_take_an_earlier_notification<R: Lock>() {
    late_waiter_sleeps_on::<R>(1, |condvar| condvar.notify_one().into());
}

fn later_waiter_is_not_part_of_an_earlier_broadcast<R: Lock>() {
    late_waiter_sleeps_on::<R>(4, Condvar::notify_all);
}

fn two_quick_notifications_wake_two_waiters<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let waiters = pair.waiters(2);
    let found = while_frozen(&waiters[0], || [(); 3].map(|()| pair.condvar.notify_one()));
    assert_eq!(found, [true, true, false]);
    join_all(waiters);
}

fn signals_cause_no_spurious_wake_up<R: Lock>() {
    let pair = Pair::<R>::fresh();
    // A checked mutex's first use may sleep.
    drop(pair.mutex.lock());
    let waiter = sleeper(|| keeps_errno(|| pair.wait()));
    assert_sleeps_through_signals(&waiter);
    assert!(keeps_errno(|| pair.condvar.notify_one()));
    waiter.join();
}

fn wait_while_waits_only_while_the_condition_holds<R: Lock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    condvar.wait_while(&mut mutex.lock(), |_| false);
    let waiter = sleeper(|| condvar.wait_while(&mut mutex.lock(), |n| *n < 3));
    for _ in 0..3 {
        waiter.assert_sleeps();
        *mutex.lock() += 1;
        assert!(condvar.notify_one());
    }
    waiter.join();
}

fn bounded_queue_loses_nothing<R: Lock>() {
    let items = counter::<R>();
    let (not_full, not_empty) = (leak(Condvar::new()), leak(Condvar::new()));
    let produce = move || {
        for _ in 0..affordable::<R>(500) {
            let mut items = items.lock();
            not_full.wait_while(&mut items, |n| *n == 2);
            *items += 1;
            not_empty.notify_one();
        }
    };
    let consume = move || {
        for round in 0..affordable::<R>(500) {
            let mut items = items.lock();
            not_empty.wait_while(&mut items, |n| *n == 0);
            *items -= 1;
            drop(items);
            if round % 8 == 0 {
                not_full.notify_all();
            } else {
                not_full.notify_one();
            }
        }
    };
    join_all((0..3).flat_map(|_| [spawn(produce), spawn(consume)]));
    assert_eq!(*items.lock(), 0);
}

fn zero_bytes_are_an_idle_condvar<R: Lock>() {
    // SAFETY: the library promises that all-zero bytes are a valid lock and condvar.
    let pair = leak(unsafe { std::mem::zeroed::<Pair<R>>() });
    let waiters = pair.waiters(2);
    assert_eq!(pair.condvar.notify_all(), 2);
    join_all(waiters);
}

/// Four waiters that use `pair`'s mutex and `other` by turns.
fn mixed_waiters<R: Lock>(
    pair: &'static Pair<R>,
    other: &'static QueueMutex<usize>,
) -> Vec<Watched<usize>> {
    (0..2)
        .flat_map(|_| [pair.waiter(), pair.waiter_with(other)])
        .collect()
}

fn one_condvar_serves_two_mutexes_at_once<R: Lock>() {
    let (pair, other) = (Pair::<R>::fresh(), counter());
    let waiters = mixed_waiters(pair, other);
    assert!(pair.condvar.notify_one());
    assert_eq!(pair.condvar.notify_all(), 3);
    join_all(waiters);
    assert_eq!((*pair.mutex.lock(), *other.lock()), (2, 2));
}

fn held_mutex_does_not_delay_the_waiters_of_another<R: TimedLock>() {
    let (pair, other) = (Pair::<R>::fresh(), counter());
    let waiters = mixed_waiters(pair, other);
    let guard = pair.mutex.lock();
    assert_eq!(pair.condvar.notify_all(), 4);
    eventually("the free mutex's waiters return", || *other.lock() == 2);
    drop(guard);
    join_all(waiters);
}
