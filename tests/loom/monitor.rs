//! The monitor.

use std::sync::Arc;

use futexkit::Monitor;
use futexkit_sys::os::{Model, Question};

use crate::support::{Data, Doomed, LONG, join_all, spawn};

const TWO: Model = Model::preemptions(3);
const THREE: Model = Model::preemptions(2).spurious_wakes(0).stale_reads(0);

fn fresh() -> Arc<Monitor<Data>> {
    Arc::new(Monitor::new(Data::new()))
}

#[test]
fn three_threads_go_in_the_order_of_their_conditions() {
    THREE.check(|| {
        let monitor = fresh();
        let waiters = [2, 1].map(|turn| {
            spawn(&monitor, move |monitor| {
                assert_eq!(
                    monitor.lock_when(|data| data.get() == turn).bump(),
                    turn + 1
                );
            })
        });
        monitor.lock().bump();
        join_all(waiters);
    });
}

#[test]
fn timeout_against_hand_off() {
    TWO.check(|| {
        let monitor = fresh();
        let waiter = spawn(&monitor, |monitor| {
            // The model sees a race on this if the condition runs after the wait is over.
            let calls = Data::new();
            let ready = |data: &Data| calls.bump() > 0 && data.get() == 1;
            let guard = monitor.try_lock_when_for(ready, LONG);
            calls.bump();
            guard.map_or(1, |data| data.bump())
        });
        monitor.lock().bump();
        let last = waiter.join();
        assert_eq!(monitor.lock().get(), last);
    });
}

#[test]
fn timed_wait_returns_with_the_lock() {
    Model::preemptions(2).check(|| {
        let monitor = fresh();
        let mut data = monitor.lock();
        let setter = spawn(&monitor, |monitor| monitor.lock().bump());
        let set = data.wait_until_for(|data| data.get() == 1, LONG);
        assert_eq!(data.bump(), 1 + u32::from(set));
        drop(data);
        setter.join();
    });
}

#[test]
fn next_owner_may_free_it() {
    TWO.check(|| {
        let monitor = Arc::new(Doomed::new(Monitor::new(false)));
        let setter = spawn(&monitor, |monitor| *monitor.get().lock() = true);
        drop(monitor.get().lock_when(|&set| set));
        // SAFETY: the only call.
        unsafe { monitor.free() };
        setter.join();
    });
}

#[test]
fn spinner_takes_a_free_lock_and_checks_its_condition() {
    let report = THREE.decisions(2, &[Question::Spin]).check(|| {
        let monitor = fresh();
        let guard = monitor.lock();
        let waiter = spawn(&monitor, |monitor| {
            monitor.lock_when(|data| data.get() == 2).bump()
        });
        guard.bump();
        drop(guard);
        monitor.lock().bump();
        assert_eq!(waiter.join(), 3);
    });
    let takes = report.after(Question::Spin).changes.contains(&(0, 1));
    assert!(takes, "never reached: a spinner acquires");
}

#[test]
fn waiter_that_is_woken_early_waits_for_its_turn() {
    THREE.decisions(1, &[Question::Lead]).check(|| {
        let monitor = fresh();
        let guard = monitor.lock();
        let waiters = [(); 2].map(|()| spawn(&monitor, |monitor| monitor.lock().bump()));
        guard.bump();
        drop(guard);
        join_all(waiters);
        assert_eq!(monitor.lock().get(), 3);
    });
}

#[test]
fn timeout_against_an_early_wake() {
    THREE.decisions(1, &[Question::Lead]).check(|| {
        let monitor = fresh();
        let guard = monitor.lock();
        let first = spawn(&monitor, |monitor| monitor.lock().bump());
        let second = spawn(&monitor, |monitor| {
            // The model sees a race on this if the condition runs after the wait is over.
            let calls = Data::new();
            let guard = monitor.try_lock_when_for(|_| calls.bump() > 0, LONG);
            calls.bump();
            guard.map(|data| data.bump()).is_some()
        });
        drop(guard);
        first.join();
        let served = second.join();
        assert_eq!(monitor.lock().get(), 1 + u32::from(served));
    });
}
