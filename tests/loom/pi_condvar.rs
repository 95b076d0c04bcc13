//! `PiCondvar`. To it, a model's thread is more urgent than those started before.

use std::sync::Arc;

use futexkit::{PiCondvar, PiMutex};
use futexkit_sys::os::{Model, futex_calls};

use crate::condvar::queued;
use crate::support::{Data, Doomed, LONG, spawn};

const TWO: Model = Model::preemptions(2);
const THREE: Model = Model::preemptions(2).spurious_wakes(0).stale_reads(0);

struct Scene {
    mutex: PiMutex<Data>,
    condvar: Doomed<PiCondvar>,
}

impl Scene {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            mutex: PiMutex::new(Data::new()),
            condvar: Doomed::new(PiCondvar::new()),
        })
    }

    /// One wait. Returns the data as it was afterwards.
    fn wait(&self) -> u32 {
        let mut data = self.mutex.lock();
        self.condvar.get().wait(&mut data);
        data.get()
    }

    /// One timed wait. Returns whether it was notified.
    fn wait_for(&self) -> bool {
        let mut data = self.mutex.lock();
        let result = self.condvar.get().wait_for(&mut data, LONG);
        data.bump();
        !result.timed_out()
    }

    fn assert_at_rest(&self) {
        let calls = futex_calls();
        assert!(!self.condvar.get().notify_one(), "a waiter was left");
        assert_eq!(futex_calls(), calls, "an idle condvar made a system call");
        assert!(!self.mutex.is_locked());
    }
}

#[test]
fn notification_is_not_lost_with_or_without_the_mutex() {
    for holds_mutex in [false, true] {
        TWO.check(move || {
            let scene = Scene::new();
            let waiter = spawn(&scene, |scene| {
                let mut data = scene.mutex.lock();
                (scene.condvar.get()).wait_while(&mut data, |data| data.get() == 0);
            });
            let data = scene.mutex.lock();
            data.bump();
            let held = holds_mutex.then_some(data);
            scene.condvar.get().notify_one();
            drop(held);
            waiter.join();
            scene.assert_at_rest();
        });
    }
}

#[test]
fn timeout_and_notification_agree() {
    TWO.check(|| {
        let scene = Scene::new();
        let waiter = queued(&scene, &scene.mutex, Scene::wait_for);
        let data = scene.mutex.lock();
        let delivered = scene.condvar.get().notify_one();
        data.bump();
        drop(data);
        assert_eq!(waiter.join(), delivered, "the counts differ");
        scene.assert_at_rest();
    });
}

#[test]
fn urgent_waiter_is_notified_or_passed_by() {
    THREE.check(|| {
        let scene = Scene::new();
        let patient = queued(&scene, &scene.mutex, Scene::wait);
        let urgent = queued(&scene, &scene.mutex, Scene::wait_for);
        assert!(scene.condvar.get().notify_one());
        assert_eq!(urgent.join(), scene.condvar.get().notify_one());
        patient.join();
        scene.assert_at_rest();
    });
}

#[test]
fn may_be_freed_right_after_a_broadcast() {
    THREE.check(|| {
        let scene = Scene::new();
        let patient = queued(&scene, &scene.mutex, Scene::wait);
        let timed = queued(&scene, &scene.mutex, Scene::wait_for);
        let data = scene.mutex.lock();
        let count = scene.condvar.get().notify_all();
        assert!(scene.condvar.get().retire());
        // SAFETY: this is the only call.
        unsafe { scene.condvar.free() };
        drop(data);
        patient.join();
        assert_eq!(count, 1 + usize::from(timed.join()), "the counts differ");
    });
}

#[test]
fn may_be_freed_by_the_notified_waiter() {
    TWO.check(|| {
        let scene = Scene::new();
        let waiter = queued(&scene, &scene.mutex, |scene| {
            scene.wait();
            // SAFETY: this is the only call.
            unsafe { scene.condvar.free() };
        });
        assert!(scene.condvar.get().notify_one());
        waiter.join();
    });
}
