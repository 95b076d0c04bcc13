//! `futexkit::checked`, one module a topic. `tests/locks` runs its generic tests over these locks too.
#![cfg(all(feature = "checked", not(futexkit_loom)))]

#[macro_use]
extern crate support;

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
