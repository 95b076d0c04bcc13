//! `Cancel`, and the waits that it ends.

use std::sync::Arc;

use futexkit::channel::{RecvCancelError, SendCancelError, bounded};
use futexkit::{Cancel, Condvar, Monitor, Mutex, Semaphore, WaitError};
use futexkit_sys::os::{Model, settle};

use crate::support::{Data, LONG, join_all, spawn};

const TWO: Model = Model::preemptions(3).roomy();
const THREE: Model = Model::preemptions(2)
    .spurious_wakes(0)
    .stale_reads(0)
    .roomy();

#[test]
fn waiter_wakes_and_sees_what_came_before() {
    TWO.check(|| {
        let scene = Arc::new((Cancel::new(), Data::new()));
        let waiter = spawn(&scene, |(cancel, data)| {
            if !cancel.wait_for(LONG) {
                cancel.wait();
            }
            data.get()
        });
        scene.1.bump();
        scene.0.cancel();
        assert_eq!(waiter.join(), 1);
    });
}

#[test]
fn new_descendants_are_not_missed() {
    TWO.check(|| {
        let parent = Arc::new(Cancel::new());
        let waiter = spawn(&parent, |parent| {
            let grandchild = parent.child().child();
            grandchild.wait();
            // Dropped after the join, since loom does not see `Arc` order a drop.
            grandchild
        });
        parent.cancel();
        assert!(waiter.join().is_cancelled());
    });
}

#[test]
fn condvar_wait_ends_with_the_mutex_held() {
    TWO.check(|| {
        let scene = Arc::new((Mutex::new(Data::new()), Condvar::new(), Cancel::new()));
        let waiter = spawn(&scene, |(mutex, condvar, cancel)| {
            let mut data = mutex.lock();
            let result = condvar.wait_cancellable(&mut data, cancel, None);
            assert_eq!(result, Err(WaitError::Cancelled));
            data.bump();
        });
        scene.2.cancel();
        scene.0.lock().bump();
        waiter.join();
        assert!(!scene.1.notify_one());
    });
}

#[test]
fn cancelled_wait_uses_up_no_notification() {
    THREE.check(|| {
        let scene = Arc::new((Mutex::new(()), Condvar::new(), Cancel::new()));
        let waiter = spawn(&scene, |(mutex, condvar, cancel)| {
            condvar.wait_cancellable(&mut mutex.lock(), cancel, None)
        });
        let canceller = spawn(&scene, |(.., cancel)| cancel.cancel());
        let notifier = spawn(&scene, |(_, condvar, _)| condvar.notify_one());
        assert_eq!(waiter.join().is_ok(), notifier.join());
        canceller.join();
    });
}

#[test]
fn monitor_is_handed_over_or_left_free() {
    THREE.check(|| {
        let scene = Arc::new((Monitor::new(Data::new()), Cancel::new()));
        let waiter = spawn(&scene, |(monitor, cancel)| {
            // The model sees a race on this if the condition runs after the wait is over.
            let calls = Data::new();
            let ready = |data: &Data| calls.bump() > 0 && data.get() == 1;
            let guard = monitor.lock_when_cancellable(ready, cancel, None);
            calls.bump();
            guard.map_or(1, |data| data.bump())
        });
        let canceller = spawn(&scene, |(_, cancel)| cancel.cancel());
        scene.0.lock().bump();
        let last = waiter.join();
        canceller.join();
        assert_eq!(scene.0.lock().get(), last);
    });
}

#[test]
fn monitor_wait_ends_with_the_lock_held() {
    Model::preemptions(2).roomy().check(|| {
        let scene = Arc::new((Monitor::new(Data::new()), Cancel::new()));
        let mut data = scene.0.lock();
        let canceller = spawn(&scene, |(monitor, cancel)| {
            cancel.cancel();
            monitor.lock().bump();
        });
        let result = data.wait_until_cancellable(|_| false, &scene.1, None);
        assert_eq!(result, Err(WaitError::Cancelled));
        data.bump();
        drop(data);
        canceller.join();
    });
}

#[test]
fn semaphore_wait_ends() {
    TWO.check(|| {
        let scene = Arc::new((Semaphore::new(0), Cancel::new()));
        let waiter = spawn(&scene, |(semaphore, cancel)| {
            semaphore.permit_cancellable(cancel, None).err()
        });
        scene.1.cancel();
        assert_eq!(waiter.join(), Some(WaitError::Cancelled));
    });
}

#[test]
fn cancelled_wait_uses_up_no_permit() {
    THREE.check(|| {
        let scene = Arc::new((Semaphore::new(0), Cancel::new()));
        let first = spawn(&scene, |(semaphore, cancel)| {
            drop(semaphore.permit_cancellable(cancel, None));
        });
        settle();
        let second = spawn(&scene, |(semaphore, _)| drop(semaphore.permit()));
        settle();
        let canceller = spawn(&scene, |(_, cancel)| cancel.cancel());
        scene.0.release();
        join_all([first, second, canceller]);
        assert_eq!(scene.0.available_permits(), 1);
    });
}

#[test]
fn cancelled_receive_uses_up_no_item() {
    THREE.check(|| {
        let scene = Arc::new((bounded(1), Cancel::new()));
        let receiver = spawn(&scene, |((_, rx), cancel)| {
            rx.recv_cancellable(cancel, None)
        });
        let canceller = spawn(&scene, |(_, cancel)| cancel.cancel());
        let (tx, rx) = &scene.0;
        tx.send(7).unwrap();
        let results = (receiver.join(), rx.try_recv().ok());
        canceller.join();
        assert!(matches!(
            results,
            (Ok(7), None) | (Err(RecvCancelError::Cancelled), Some(7))
        ));
    });
}

#[test]
fn cancelled_send_keeps_its_item() {
    THREE.check(|| {
        let scene = Arc::new((bounded(0), Cancel::new()));
        let sender = spawn(&scene, |((tx, _), cancel)| {
            tx.send_cancellable(7, cancel, None)
        });
        let receiver = spawn(&scene, |((_, rx), _)| rx.try_recv().ok());
        scene.1.cancel();
        assert!(matches!(
            (sender.join(), receiver.join()),
            (Ok(()), Some(7)) | (Err(SendCancelError::Cancelled(7)), None)
        ));
    });
}
