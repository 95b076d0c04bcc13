//! One-time initialisation.
#![cfg(not(futexkit_loom))]

use futexkit::{Once, OnceState};
use std::panic::catch_unwind;
use support::signals::assert_sleeps_through_signals;
use support::threads::{join_all, sleeper};
use support::{leak, unwind};

watched!(
    callers_sleep_until_the_closure_returns,
    one_waiter_runs_its_closure_after_a_panic,
    wait_outlasts_a_panic,
    call_from_its_own_closure_panics,
);

fn callers_sleep_until_the_closure_returns() {
    let once = leak(Once::default());
    assert_eq!(once.state(), OnceState::New);
    let mut callers = Vec::new();
    once.call_once_force(|before| {
        assert_eq!(
            (before, once.state()),
            (OnceState::New, OnceState::InProgress)
        );
        callers.extend([(); 3].map(|()| sleeper(|| once.call_once(|| panic!("ran twice")))));
        assert_sleeps_through_signals(&callers[0]);
    });
    join_all(callers);
    assert_eq!(format!("{once:?}"), "Once { state: Done }");
    Once::new_completed().call_once(|| panic!("ran though completed"));
}

fn one_waiter_runs_its_closure_after_a_panic() {
    let once = leak(Once::new());
    let call = || {
        let mut told = None;
        once.call_once_force(|before| told = Some(before));
        told
    };
    let (send, callers) = std::sync::mpsc::channel();
    let failed = catch_unwind(move || {
        once.call_once(|| {
            send.send([(); 3].map(|()| sleeper(call))).unwrap();
            unwind()
        });
    });
    assert!(failed.is_err());
    let told = join_all(callers.recv().unwrap()).into_iter().flatten();
    assert_eq!(Vec::from_iter(told), [OnceState::Poisoned]);
}

fn wait_outlasts_a_panic() {
    let once = leak(Once::new());
    let waiters = [Once::wait, Once::wait_force].map(|wait| sleeper(move || wait(once)));
    assert!(catch_unwind(|| once.call_once(|| unwind())).is_err());
    assert!(once.state().is_poisoned());
    waiters.iter().for_each(|waiter| waiter.assert_sleeps());
    once.call_once(|| ());
    join_all(waiters);
    assert!(once.is_completed());
}

fn call_from_its_own_closure_panics() {
    let calls: [fn(&Once); 3] = [
        |once| once.call_once(|| ()),
        |once| Once::new().call_once(|| once.call_once_force(|_| ())),
        Once::wait,
    ];
    for again in calls {
        let once = leak(Once::new());
        let panic = catch_unwind(|| once.call_once(|| again(once))).unwrap_err();
        let cause = "deadlock: a Once was called from inside its own closure";
        assert_eq!(panic.downcast_ref::<&str>(), Some(&cause));
        let waiter = sleeper(|| once.wait());
        once.call_once(|| ());
        waiter.join();
    }
}
