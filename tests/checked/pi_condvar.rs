//! The books of a mutex across a `PiCondvar` wait.

use crate::panic_of;
use futexkit::checked::{PiCondvar, PiMutex};
use support::threads::sleeper;
use support::{SHORT, leak};

watched!(
    waiter_holds_the_mutex_only_outside_its_wait,
    cycle_panics_with_the_mutex_held
);

fn waiter_holds_the_mutex_only_outside_its_wait() {
    let (mutex, condvar) = (leak(PiMutex::new(())), leak(PiCondvar::new()));
    drop(mutex.lock());
    let waiter = sleeper(|| {
        let mut guard = mutex.lock();
        condvar.wait(&mut guard);
        mutex.assert_held();
    });
    support::eventually("it waits", || {
        mutex.holders().is_empty() && condvar.notify_one()
    });
    waiter.join();
}

fn cycle_panics_with_the_mutex_held() {
    let (outer, inner) = (PiMutex::named("waited on", ()), PiMutex::new(()));
    let (mut guard, _inner) = (outer.lock(), inner.lock());
    let message = panic_of(|| PiCondvar::new().wait_for(&mut guard, SHORT));
    assert!(message.contains("waited on"), "{message}");
    outer.assert_held();
}
