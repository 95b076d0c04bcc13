//! The queue lock. Its nodes are dropped as they leave the stack, so every model
//! here also checks that nobody touches one afterwards.

use std::sync::Arc;

use futexkit::QueueMutex;
use futexkit::raw::Queue;
use futexkit_sys::os::{Question, settle};

use crate::mutex::*;
use crate::support::{Data, assert_some_change, spawn};

common_models!(Queue, 3, 2);

#[test]
fn serves_in_order_of_arrival() {
    CROWDED.check(|| {
        let mutex = Arc::new(QueueMutex::new(Data::new()));
        let guard = mutex.lock();
        let waiters = [(); 2].map(|()| {
            let waiter = spawn(&mutex, |mutex| mutex.lock().bump());
            settle();
            waiter
        });
        drop(guard);
        assert_eq!(mutex.lock().bump(), 3);
        assert_eq!(waiters.map(|waiter| waiter.join()), [1, 2]);
    });
}

#[test]
fn threads_spin_for_the_guard_and_for_the_hand_off() {
    const GUARD_TAKEN: u32 = 1 << 2;
    let model = CROWDED.decisions(2, &[Question::Spin]);
    let report = release::<Queue>(model, &[], unlock, locks, &[locks]);
    assert_some_change(
        &report.after(Question::Spin),
        "a spinner takes the guard",
        |old, new| !old & new & GUARD_TAKEN != 0,
    );
    next_owner_frees::<Queue>(model, unlock);
}
