//! `setpark`, `park` and `unpark`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::{QueueMutex, park};
use futexkit_sys::os::sync::AtomicU32;
use futexkit_sys::os::{self, Model};

use crate::support::{Data, LONG, spawn};

const TWO: Model = Model::preemptions(4);
const THREE: Model = Model::preemptions(2);

#[test]
fn unpark_after_setpark_is_delivered_and_publishes() {
    TWO.spurious_wakes(2).check(|| {
        let shared = Arc::new((park::current(), Data::new()));
        park::setpark();
        let waker = spawn(&shared, |(handle, data)| {
            data.bump();
            assert!(handle.unpark());
        });
        park::park();
        assert_eq!(shared.1.get(), 1);
        waker.join();
    });
}

#[test]
fn flag_is_seen_or_unpark_is_delivered() {
    TWO.check(|| {
        let shared = Arc::new((park::current(), AtomicU32::new(0)));
        let waker = spawn(&shared, |(handle, flag)| {
            flag.store(1, Relaxed);
            handle.unpark();
        });
        park::setpark();
        if shared.1.load(Relaxed) == 0 {
            park::park();
        }
        waker.join();
    });
}

#[test]
fn timeout_and_unpark_agree() {
    TWO.check(|| {
        let shared = Arc::new((park::current(), Data::new()));
        park::setpark();
        let waker = spawn(&shared, |(handle, data)| {
            data.bump();
            handle.unpark()
        });
        let unparked = park::park_for(LONG);
        if unparked {
            assert_eq!(shared.1.get(), 1);
        }
        assert_eq!(waker.join(), unparked);
        assert!(!park::park_for(Default::default()), "an unpark was kept");
    });
}

#[test]
fn one_of_two_unparks_is_delivered() {
    THREE.check(|| {
        let shared = Arc::new(park::current());
        park::setpark();
        let wakers = [(); 2].map(|()| spawn(&shared, park::Handle::unpark));
        park::park();
        let delivered = wakers.map(|waker| waker.join());
        assert_ne!(delivered[0], delivered[1]);
    });
}

#[test]
fn blocking_on_a_lock_does_not_eat_the_unpark() {
    THREE.check(|| {
        let shared = Arc::new((park::current(), QueueMutex::new(())));
        park::setpark();
        let waker = spawn(&shared, |(handle, mutex)| {
            let _guard = mutex.lock();
            assert!(handle.unpark());
        });
        drop(shared.1.lock());
        park::park();
        waker.join();
    });
}

#[test]
fn exited_thread_is_not_unparked() {
    TWO.check(|| {
        let thread = os::spawn(|| {
            park::setpark();
            park::current()
        });
        assert!(!thread.join().unpark());
    });
}
