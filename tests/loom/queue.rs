//! The queue lock. Its nodes are dropped as they leave the stack, so every model
//! here also checks that nobody touches one afterwards.

use std::sync::Arc;

use futexkit::QueueMutex;
use futexkit::raw::Queue;
use futexkit_sys::os::settle;

use crate::mutex::*;
use crate::support::{Data, spawn};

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
