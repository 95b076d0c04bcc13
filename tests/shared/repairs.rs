//! Updates that panic, and resets.

use crate::peer::{Counter, Peer, counter, repaired};
use futexkit::shared::LockError;
use std::panic::{AssertUnwindSafe, catch_unwind};
use support::threads::{join_all, sleeper};
use support::unwind;

watched!(
    reported_panic_counts_as_a_death,
    reported_panic_outlasts_a_killed_repairer,
    reset_revives_the_mutex_for_peers_that_have_it_mapped,
    unfinished_reset_changes_nothing,
    reset_returns_only_a_repair_that_is_due,
);

fn tear(segment: Counter) {
    let update = || {
        segment.mutex().lock().unwrap().with_reporting_panic(|n| {
            *n = 1;
            unwind()
        })
    };
    assert!(catch_unwind(AssertUnwindSafe(update)).is_err());
}

fn unrecoverable() -> Counter {
    let segment = counter();
    tear(segment);
    drop(segment.mutex().lock());
    assert_unrecoverable(segment);
    segment
}

fn assert_unrecoverable(segment: Counter) {
    assert!(matches!(
        segment.mutex().lock(),
        Err(LockError::Unrecoverable)
    ));
}

fn reported_panic_counts_as_a_death() {
    let segment = counter();
    let mutex = segment.mutex();
    assert_eq!(mutex.lock().unwrap().with_reporting_panic(|n| *n + 5), 5);
    let waiter = sleeper(|| segment.condvar().wait(mutex.lock().unwrap()).unwrap().get());
    Peer::start(|| tear(segment)).succeeds();
    assert_eq!(repaired(mutex.try_lock()).get(), 1);
    assert_eq!(waiter.join(), 1);
}

fn reported_panic_outlasts_a_killed_repairer() {
    let segment = counter();
    tear(segment);
    let repairer = Peer::owner(segment);
    assert!(segment.mutex().try_lock().unwrap().is_none());
    drop(repairer);
    drop(repaired(segment.mutex().lock()));
    assert!(segment.mutex().lock().is_ok());
}

fn reset_revives_the_mutex_for_peers_that_have_it_mapped() {
    let mutex = unrecoverable().mutex();
    let mut repair = mutex.reset().unwrap();
    let peer = Peer::asleep(|| assert_eq!(mutex.lock().unwrap().get(), 9));
    let rivals = [(); 2].map(|()| sleeper(|| mutex.reset().is_some()));
    repair.set(9);
    drop(repair.mark_consistent());
    peer.succeeds();
    assert_eq!(join_all(rivals), [false; 2]);
}

fn unfinished_reset_changes_nothing() {
    let segment = unrecoverable();
    drop(segment.mutex().reset());
    assert_unrecoverable(segment);
    Peer::start(|| std::mem::forget(segment.mutex().reset())).succeeds();
    assert_unrecoverable(segment);
}

fn reset_returns_only_a_repair_that_is_due() {
    let segment = counter();
    assert!(segment.mutex().reset().is_none());
    drop(Peer::owner(segment));
    drop(segment.mutex().reset().unwrap().mark_consistent());
    assert!(segment.mutex().lock().is_ok());
}
