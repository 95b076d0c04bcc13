//! The barrier.
#![cfg(not(futexkit_loom))]

use futexkit::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use support::leak;
use support::signals::{assert_sleeps_through_signals, keeps_errno, while_frozen};
use support::threads::{join_all, sleeper, spawn};

watched!(
    nobody_passes_early_and_each_round_has_one_leader,
    groups_of_none_or_one_never_wait,
    slow_waiter_survives_the_rounds_of_others,
    signals_do_not_end_a_wait,
    crowd_passes_in_groups,
    group_may_be_larger_than_any_process,
);

fn nobody_passes_early_and_each_round_has_one_leader() {
    const ROUNDS: usize = 100;
    for threads in [2, 3, 40] {
        let (barrier, arrived) = (leak(Barrier::new(threads)), leak(AtomicUsize::new(0)));
        let leads = move |round: &usize| {
            arrived.fetch_add(1, Relaxed);
            let leader = barrier.wait().is_leader();
            assert!(arrived.load(Relaxed) >= (round + 1) * threads);
            leader
        };
        let run = move || (0..ROUNDS).filter(leads).collect::<Vec<_>>();
        let mut led = join_all((0..threads).map(|_| spawn(run))).concat();
        led.sort_unstable();
        assert_eq!(led, Vec::from_iter(0..ROUNDS));
    }
}

fn groups_of_none_or_one_never_wait() {
    for barrier in [Barrier::new(0), Barrier::new(1)] {
        assert!(barrier.wait().is_leader() && barrier.wait().is_leader());
    }
}

fn slow_waiter_survives_the_rounds_of_others() {
    let barrier = leak(Barrier::new(2));
    let slow = sleeper(|| barrier.wait());
    while_frozen(&slow, || {
        assert!(barrier.wait().is_leader());
        join_all([(); 2].map(|()| spawn(|| (0..256).for_each(|_| _ = barrier.wait()))));
    });
    assert!(!slow.join().is_leader());
}

fn signals_do_not_end_a_wait() {
    let barrier = leak(Barrier::new(2));
    let waiter = sleeper(|| keeps_errno(|| barrier.wait()));
    assert_sleeps_through_signals(&waiter);
    assert!(barrier.wait().is_leader());
    waiter.join();
}

fn crowd_passes_in_groups() {
    const CROWD: usize = 24;
    for size in [2, 3, 8] {
        let (barrier, next) = (leak(Barrier::new(size)), leak(AtomicUsize::new(0)));
        let turns = move || (0..).take_while(move |_| next.fetch_add(1, Relaxed) < 200 * CROWD);
        let run = move || turns().filter(|_| barrier.wait().is_leader()).count();
        let led = join_all((0..CROWD).map(|_| spawn(run)));
        assert_eq!(led.iter().sum::<usize>(), 200 * CROWD / size);
    }
}

fn group_may_be_larger_than_any_process() {
    // Its low half is 1, with which nobody would wait.
    let barrier = leak(Barrier::new(usize::MAX / 2 + 2));
    sleeper(|| barrier.wait()).assert_sleeps();
}
