//! The features that pass through to lock_api.
#![cfg(not(futexkit_loom))]

#[cfg(feature = "arc_lock")]
mod arc_lock {
    use futexkit::lock_api::Mutex;
    use std::sync::Arc;
    use support::SHORT;
    use support::locks::TimedLock;
    use support::threads::{sleeper, spawn};

    for_locks!(sleeping: arc_guard_excludes_and_is_released_with_its_arc);

    fn arc_guard_excludes_and_is_released_with_its_arc<R: TimedLock>() {
        let mutex = Arc::new(Mutex::<R, _>::new(1));
        let (weak, other) = (Arc::downgrade(&mutex), mutex.clone());
        let mut guard = mutex.lock_arc();
        assert!(spawn(move || mutex.try_lock_arc_for(SHORT).is_none()).join());
        let waiter = sleeper(move || *other.lock_arc());
        *guard = 2;
        drop(guard);
        assert_eq!(waiter.join(), 2);
        assert!(weak.upgrade().is_none());
    }
}

#[cfg(feature = "serde")]
mod serde {
    use futexkit::lock_api::Mutex;
    use support::locks::Lock;

    for_locks!(any: mutex_is_serialised_as_its_value);

    fn mutex_is_serialised_as_its_value<R: Lock>() {
        let mutex: Mutex<R, Vec<u8>> = serde_json::from_str("[1, 2]").unwrap();
        mutex.lock().push(3);
        assert_eq!(serde_json::to_string(&mutex).unwrap(), "[1,2,3]");
        assert!(!mutex.is_locked());
    }
}
