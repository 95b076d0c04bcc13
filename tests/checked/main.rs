//! `futexkit::checked`, one module a topic.
#![cfg(all(feature = "checked", not(loom)))]

#[macro_use]
#[path = "../support/locks.rs"]
#[allow(unused_macros, reason = "`for_locks` is replaced below")]
mod locks;
#[path = "../support/mod.rs"]
mod support;

/// Runs the plain locks' generic tests over the checked ones.
macro_rules! for_locks {
    ($need:ident: $($test:ident),+ $(,)?) => {
        mod $need {
            for_locks!(@ two_phase TwoPhase $($test)+);
            for_locks!(@ bit31 Bit31 $($test)+);
            for_locks!(@ queue Queue $($test)+);
            for_locks!(@ asymmetric Asymmetric $($test)+);
            for_locks!(@ pi Pi $($test)+);
        }
    };
    (@ $name:ident $raw:ident $($test:ident)+) => {
        mod $name {
            $(#[test]
            fn $test() {
                crate::support::watchdog(super::super::$test::<futexkit::checked::raw::$raw>);
            })+
        }
    };
}

#[path = "../locks/condvar.rs"]
mod condvar;
#[path = "../locks/mutex.rs"]
mod mutex;
#[path = "../locks/mutex_timeouts.rs"]
mod mutex_timeouts;

mod drop_in;
mod first_use;
mod lifetime;
mod order;
mod owner;
mod pi_condvar;
mod poison;
mod report;

/// The message of the panic that `body` must end in.
#[track_caller]
fn panic_of<T>(body: impl FnOnce() -> T) -> String {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| drop(body())));
    *outcome.expect_err("no panic").downcast().unwrap()
}

/// Fails unless `message` names each of these lines of the caller's file.
#[track_caller]
fn assert_names_lines(message: &str, lines: &[u32]) {
    for line in lines {
        let place = format!("{}:{line}:", std::panic::Location::caller().file());
        assert!(message.contains(&place), "no {place} in {message}");
    }
}

/// The report's one row of this name.
#[track_caller]
fn row(name: &str) -> futexkit::checked::LockReport {
    let mut rows = futexkit::checked::report().locks;
    rows.retain(|lock| lock.name == name);
    assert_eq!(rows.len(), 1, "{rows:?}");
    rows.remove(0)
}
