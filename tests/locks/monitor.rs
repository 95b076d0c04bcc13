//! The monitor.
#![cfg(not(futexkit_loom))]

use futexkit::{Monitor, MonitorGuard};
use static_assertions::{assert_impl_all, assert_not_impl_any};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;
use support::signals::{storm, while_frozen};
use support::threads::{join_all, sleeper, spawn, timed_sleeper, woken_by};
use support::{SHORT, lasts_at_least, leak, past, unwind};

assert_impl_all!(Monitor<Cell<u8>>: Send, Sync, Default, From<Cell<u8>>);
assert_not_impl_any!(Monitor<Rc<u8>>: Send, Sync);
assert_impl_all!(MonitorGuard<'static, u8>: Sync);
assert_not_impl_any!(MonitorGuard<'static, u8>: Send);
assert_not_impl_any!(MonitorGuard<'static, Cell<u8>>: Send, Sync);

watched!(
    only_the_waiter_whose_condition_holds_is_woken,
    run_of_hand_offs_keeps_its_order_and_wakes_no_idle_waiter,
    nobody_gets_in_between_the_test_and_the_waiter,
    panic_of_a_condition_surfaces_in_its_own_thread,
    condition_may_panic_while_the_unlocker_unwinds,
    timeout_waits_for_a_running_condition_and_keeps_its_panic,
    waiters_leave_from_anywhere_in_the_queue,
    timed_wait_returns_with_the_lock,
    huge_and_past_timeouts,
    signals_do_not_move_a_timeout,
    forgotten_guard_leaves_it_locked,
    two_threads_that_take_turns_let_a_third_in,
);

fn zero() -> &'static Monitor<u32> {
    leak(Monitor::new(0))
}

fn panics(body: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(body)).is_err()
}

fn fails_on_one(&n: &u32) -> bool {
    n == 1 && unwind()
}

fn only_the_waiter_whose_condition_holds_is_woken() {
    let monitor = zero();
    let waiters = [1, 2, 3].map(|own| sleeper(move || *monitor.lock_when(|&n| n == own)));
    assert_eq!(woken_by(&waiters, || *monitor.lock() = 9), 0);
    assert_eq!(woken_by(&waiters, || *monitor.lock() = 2), 1);
    *monitor.lock() = 3;
    *monitor.lock() = 1;
    assert_eq!(join_all(waiters), [1, 2, 3]);
}

fn run_of_hand_offs_keeps_its_order_and_wakes_no_idle_waiter() {
    let monitor = zero();
    let take_number = move || {
        let mut next = monitor.lock_when(|&n| n > 0);
        *next += 1;
        *next - 1
    };
    let idle = move || drop(monitor.lock_when(|&n| n == u32::MAX));
    let (busy, idle): (Vec<_>, Vec<_>) = (0..12)
        .map(|_| (sleeper(take_number), sleeper(idle)))
        .unzip();
    let run = || {
        *monitor.lock() = 1;
        assert!(busy.into_iter().map(|thread| thread.join()).eq(1..=12));
    };
    assert_eq!(woken_by(&idle, run), 0);
    *monitor.lock() = u32::MAX;
    join_all(idle);
}

fn nobody_gets_in_between_the_test_and_the_waiter() {
    let monitor = zero();
    let waiter = sleeper(|| std::mem::replace(&mut *monitor.lock_when(|&n| n == 1), 2));
    while_frozen(&waiter, || {
        *monitor.lock() = 1;
        assert!(monitor.try_lock_when(|&n| n == 1).is_none());
    });
    assert_eq!(waiter.join(), 1);
}

/// `set_to_one` makes two conditions panic and a third true.
fn conditions_panic_when(set_to_one: fn(&Monitor<u32>)) {
    let monitor = zero();
    let waiters = [
        sleeper(|| panics(|| drop(monitor.lock_when(fails_on_one)))),
        sleeper(|| panics(|| monitor.lock().wait_until(fails_on_one))),
        sleeper(|| panics(|| drop(monitor.lock_when(|&n| n == 1)))),
    ];
    set_to_one(monitor);
    assert_eq!(join_all(waiters), [true, true, false]);
    assert!(panics(|| drop(monitor.lock_when(fails_on_one))));
    assert!(!monitor.is_locked());
}

fn panic_of_a_condition_surfaces_in_its_own_thread() {
    conditions_panic_when(|monitor| *monitor.lock() = 1);
}

fn condition_may_panic_while_the_unlocker_unwinds() {
    conditions_panic_when(|monitor| {
        assert!(panics(|| {
            let mut guard = monitor.lock();
            *guard = 1;
            unwind()
        }));
    });
}

fn timeout_waits_for_a_running_condition_and_keeps_its_panic() {
    let monitor = zero();
    let waiter = timed_sleeper(|| {
        let mut ran = false;
        let slow = |&n: &u32| {
            if n == 1 {
                std::thread::sleep(10 * SHORT);
                ran = true;
                unwind();
            }
            false
        };
        let panicked = panics(|| drop(monitor.try_lock_when_for(slow, 5 * SHORT)));
        (ran, panicked)
    });
    *monitor.lock() = 1;
    let (ran, panicked) = waiter.join();
    assert_eq!(ran, panicked);
    assert!(!monitor.is_locked());
}

fn waiters_leave_from_anywhere_in_the_queue() {
    let monitor = zero();
    let quit = move |n: u32| monitor.try_lock_when_for(|&n| n > 0, n * SHORT).is_none();
    let quitter = |n| timed_sleeper(move || quit(n));
    let stayer = || sleeper(|| *monitor.lock_when(|&n| n > 0) += 1);
    let (head, first, middle, second) = (quitter(3), stayer(), quitter(2), stayer());
    assert_eq!(join_all([head, middle, quitter(1)]), [true; 3]);
    *monitor.lock() = 1;
    join_all([first, second]);
    assert_eq!(*monitor.lock(), 3);
}

fn timed_wait_returns_with_the_lock() {
    let monitor = zero();
    let mut guard = monitor.lock();
    assert!(!lasts_at_least(SHORT, || guard.wait_until_for(|&n| n == 1, SHORT)));
    assert!(monitor.is_locked());
    let setter = sleeper(|| *monitor.lock() = 1);
    assert!(guard.wait_until_until(|&n| n == 1, past()));
    assert!(monitor.is_locked());
    setter.join();
}

fn huge_and_past_timeouts() {
    let monitor = zero();
    assert!(monitor.try_lock_until(past()).is_some());
    assert!(monitor.try_lock_when_until(|&n| n == 0, past()).is_some());
    assert!(
        monitor
            .try_lock_when_for(|&n| n == 1, Duration::ZERO)
            .is_none()
    );
    let patient = sleeper(|| {
        monitor
            .try_lock_when_for(|&n| n == 1, Duration::MAX)
            .is_some()
    });
    *monitor.lock() = 1;
    assert!(patient.join());
}

fn signals_do_not_move_a_timeout() {
    assert!(storm(|timeout| zero()
        .try_lock_when_for(|_| false, timeout)
        .is_none()));
}

fn forgotten_guard_leaves_it_locked() {
    let monitor: &mut Monitor<[u8]> = &mut Monitor::new([1, 2]);
    assert_eq!(format!("{monitor:?}"), "Monitor { data: [1, 2] }");
    std::mem::forget(monitor.lock());
    assert!(lasts_at_least(SHORT, || monitor.try_lock_for(SHORT)).is_none());
    assert_eq!(format!("{monitor:?}"), "Monitor { data: <locked> }");
    assert_eq!(monitor.get_mut(), [1, 2]);
}

fn two_threads_that_take_turns_let_a_third_in() {
    let turn = leak(Monitor::new(Some(0_u64)));
    let players = [0, 1].map(|own| {
        spawn(move || {
            let mut guard = turn.lock();
            while let Some(n) = *guard {
                *guard = Some(n + u64::from(n % 2 == own));
                guard.wait_until(|n| n.is_none_or(|n| n % 2 == own));
            }
        })
    });
    drop(turn.lock_when(|&n| n > Some(200)));
    assert!(turn.lock().take() > Some(200));
    join_all(players);
}

#[test]
fn waiter_whose_condition_has_been_tested_misses_no_unlock() {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    support::watchdog(|| {
        for _ in 0..100 {
            let (monitor, tested) =
                support::leak((futexkit::Monitor::new(false), AtomicBool::new(false)));
            let waiter = std::thread::spawn(|| {
                drop(monitor.lock_when(|&raised| {
                    tested.store(true, SeqCst);
                    raised
                }));
            });
            while !tested.load(SeqCst) {
                std::thread::yield_now();
            }
            *monitor.lock() = true;
            *monitor.lock() = false;
            waiter.join().unwrap();
        }
    });
}
