//! `Condvar`'s timed waits.
#![cfg(not(futexkit_loom))]

use std::thread::sleep;
use std::time::{Duration, Instant};
use support::locks::{FairLock, Lock, Pair, TimedLock, queue_up};
use support::signals::{storm, while_frozen, while_frozen_up_to};
use support::threads::{Watched, join_all, sleeper, spawn, timed_sleeper};
use support::{NEVER, SHORT, eventually, lasts_at_least, past, spin_until};

for_locks!(any:
    timeouts_never_end_early_and_return_with_the_mutex,
    huge_timeout_sleeps_until_notified,
    signals_neither_shorten_nor_stretch_a_timeout,
    notifications_do_not_restart_a_predicate_timeout,
    waiters_leaving_head_middle_and_tail_strand_nobody,
    notification_after_the_deadline_is_reported_or_passed_on,
    notification_racing_a_timeout_is_reported_or_passed_on,
    counts_add_up_under_tiny_timeouts,
    timed_waiter_is_not_held_up_by_a_stuck_peer_of_a_broadcast,
);
for_locks!(sleeping:
    expired_wait_still_lets_the_mutex_go,
    broadcast_counts_although_the_mutex_is_held_past_the_deadline,
    predicate_met_at_the_deadline_is_no_timeout,
);
for_locks!(fifo: one_expired_wait_serves_the_queue);

fn timeouts_never_end_early_and_return_with_the_mutex<R: Lock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let guard = &mut mutex.lock();
    for timeout in [0, 1, 30, 1100, 5000].map(Duration::from_micros) {
        let deadline = || Instant::now() + timeout;
        let results = [
            lasts_at_least(timeout, || condvar.wait_for(guard, timeout)),
            lasts_at_least(timeout, || condvar.wait_until(guard, deadline())),
            lasts_at_least(timeout, || condvar.wait_while_for(guard, |_| true, timeout)),
            lasts_at_least(timeout, || {
                condvar.wait_while_until(guard, |_| true, deadline())
            }),
        ];
        assert_eq!(results.map(|result| result.timed_out()), [true; 4]);
        assert!(mutex.is_locked());
        assert!(!condvar.notify_one());
    }
}

fn huge_timeout_sleeps_until_notified<R: Lock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let far = Duration::from_secs(1 << 40);
    let unset = |n: &mut usize| *n == 0;
    let waiters = [
        sleeper(|| condvar.wait_for(&mut mutex.lock(), Duration::MAX)),
        sleeper(move || condvar.wait_for(&mut mutex.lock(), far)),
        sleeper(move || condvar.wait_until(&mut mutex.lock(), Instant::now() + far)),
        sleeper(move || condvar.wait_while_for(&mut mutex.lock(), unset, Duration::MAX)),
        sleeper(move || condvar.wait_while_until(&mut mutex.lock(), unset, Instant::now() + NEVER)),
    ];
    sleep(SHORT);
    *mutex.lock() = 1;
    assert_eq!(condvar.notify_all(), 5);
    assert!(join_all(waiters).iter().all(|result| !result.timed_out()));
}

fn signals_neither_shorten_nor_stretch_a_timeout<R: Lock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    assert!(storm(|timeout| condvar.wait_for(&mut mutex.lock(), timeout)).timed_out());
}

fn notifications_do_not_restart_a_predicate_timeout<R: Lock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let waiter = spawn(|| condvar.wait_while_for(&mut mutex.lock(), |_| true, 5 * SHORT));
    let mut delivered = 0;
    while !waiter.is_finished() {
        delivered += usize::from(condvar.notify_one());
        assert!(delivered < 100, "still waiting after twice the timeout");
        sleep(SHORT / 10);
    }
    assert!(waiter.join().timed_out());
}

fn waiters_leaving_head_middle_and_tail_strand_nobody<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let quitter = || pair.timed_waiter(Instant::now() + 5 * SHORT);
    let (head, first, middle, second) = (quitter(), pair.waiter(), quitter(), pair.waiter());
    assert_eq!(join_all([head, middle, quitter()]), [false; 3]);
    for (place, waiter) in [first, second, pair.waiter()].into_iter().enumerate() {
        assert!(pair.condvar.notify_one());
        assert_eq!(waiter.join(), place);
    }
    assert!(!pair.condvar.notify_one());
}

/// Has `notify` send one notification to a timed waiter with a patient one behind it.
fn exactly_one_is_notified<R: Lock>(
    timeout: Duration,
    notify: impl FnOnce(&Pair<R>, &Watched<bool>, Instant) -> bool,
) {
    let pair = Pair::<R>::fresh();
    let deadline = Instant::now() + timeout;
    let timed = pair.timed_waiter(deadline);
    let patient = spawn(|| {
        let mut guard = pair.mutex.lock();
        *guard = 1;
        pair.condvar.wait(&mut guard);
    });
    eventually("the second thread waits", || *pair.mutex.lock() == 1);
    assert!(notify(pair, &timed, deadline));
    let timed_got_it = timed.join();
    assert_eq!(pair.condvar.notify_one(), timed_got_it);
    patient.join();
}

fn notification_after_the_deadline_is_reported_or_passed_on<R: Lock>() {
    exactly_one_is_notified::<R>(2 * SHORT, |pair, timed, _| {
        while_frozen(timed, || {
            sleep(2 * SHORT);
            pair.condvar.notify_one()
        })
    });
    // Here the timed waiter has given up but cannot return yet.
    exactly_one_is_notified::<R>(2 * SHORT, |pair, _, _| {
        let _guard = pair.mutex.lock();
        sleep(3 * SHORT);
        pair.condvar.notify_one()
    });
}

fn notification_racing_a_timeout_is_reported_or_passed_on<R: Lock>() {
    for step in 0..60 {
        exactly_one_is_notified::<R>(Duration::from_millis(2), |pair, _, deadline| {
            // Sweeps the kernel's timer slack.
            spin_until(deadline + Duration::from_micros(2 * step));
            pair.condvar.notify_one()
        });
    }
}

fn counts_add_up_under_tiny_timeouts<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let notified =
        |round: &u64| pair.wait_until(Instant::now() + Duration::from_micros(round % 60));
    let waiters = [(); 4].map(|()| spawn(move || (0..400).filter(notified).count()));
    let mut sent = 0;
    while !waiters.iter().all(Watched::is_finished) {
        sent += usize::from(pair.condvar.notify_one());
        sleep(Duration::from_micros(10));
        sent += pair.condvar.notify_all();
    }
    assert_eq!(join_all(waiters).iter().sum::<usize>(), sent);
}

fn expired_wait_still_lets_the_mutex_go<R: TimedLock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let mut guard = mutex.lock();
    let waiter = queue_up(mutex, 1);
    // An unfair lock may be retaken at once any number of times, but not for ever.
    while *guard == 0 {
        assert!(condvar.wait_until(&mut guard, past()).timed_out());
    }
    drop(guard);
    join_all(waiter);
}

fn one_expired_wait_serves_the_queue<R: FairLock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let mut guard = mutex.lock();
    let waiters = queue_up(mutex, 2);
    assert!(condvar.wait_for(&mut guard, Duration::ZERO).timed_out());
    assert_eq!(*guard, 2);
    join_all(waiters);
}

fn broadcast_counts_although_the_mutex_is_held_past_the_deadline<R: TimedLock>() {
    let pair = Pair::<R>::fresh();
    let deadline = Instant::now() + 5 * SHORT;
    let timed = [(); 6].map(|()| pair.timed_waiter(deadline));
    let guard = pair.mutex.lock();
    let sent = pair.condvar.notify_all();
    sleep(6 * SHORT);
    drop(guard);
    assert_eq!(join_all(timed).iter().filter(|&&got| got).count(), sent);
}

fn predicate_met_at_the_deadline_is_no_timeout<R: TimedLock>() {
    let Pair { mutex, condvar } = Pair::<R>::fresh();
    let waiter = timed_sleeper(|| {
        let mut guard = mutex.lock();
        let result = condvar.wait_while_for(&mut guard, |n| *n == 0, 3 * SHORT);
        assert_eq!(result.timed_out(), *guard == 0);
    });
    *mutex.lock() = 1;
    waiter.join();
}

fn timed_waiter_is_not_held_up_by_a_stuck_peer_of_a_broadcast<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let peer = pair.waiter();
    let timed = sleeper(|| pair.wait_until(Instant::now() + NEVER));
    while_frozen_up_to(10, &peer, || {
        assert_eq!(pair.condvar.notify_all(), 2);
        assert!(timed.join());
        assert_eq!(*pair.mutex.lock(), 0, "returned only after its peer");
    });
    peer.join();
}
