//! The preload's condition variable, whose waiters can be cancelled.

use std::mem::MaybeUninit;
use std::sync::Arc;

use futexkit::Bit31Mutex;
use futexkit::bridge::{StepwiseCondvar, Wait};
use futexkit::futex::Futex;
use futexkit_sys::os::{JoinHandle, Model};

use crate::condvar::{THREE, queued};
use crate::support::{Data, Doomed, LONG};

struct Scene {
    mutex: Bit31Mutex<Data>,
    condvar: Doomed<StepwiseCondvar>,
}

impl Scene {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            mutex: Bit31Mutex::new(Data::new()),
            condvar: Doomed::new(StepwiseCondvar::default()),
        })
    }

    /// One wait, which is cancelled when its first sleep ends for any reason if `cancelled`.
    /// Returns whether it was notified.
    fn wait(&self, cancelled: bool) -> bool {
        let mut place = MaybeUninit::<Wait>::uninit();
        let wait = place.as_mut_ptr();
        let guard = self.mutex.lock();
        // SAFETY: the steps are in order and `place` stays. A sleep's word is a `Futex`.
        unsafe {
            Wait::begin(wait, self.condvar.get(), None);
            drop(guard);
            while let Some(sleep) = Wait::next_sleep(wait) {
                let futex = &*sleep.word.cast::<Futex>();
                if cancelled {
                    futex.wait_for(sleep.expected, LONG);
                    break;
                }
                futex.wait(sleep.expected);
            }
            Wait::settle(wait, cancelled)
        }
    }

    fn waiter(self: &Arc<Self>) -> JoinHandle<bool> {
        queued(self, &self.mutex, |scene| scene.wait(false))
    }

    fn cancelled_waiter(self: &Arc<Self>) -> JoinHandle<bool> {
        queued(self, &self.mutex, |scene| scene.wait(true))
    }

    fn destroy(&self) {
        assert!(self.condvar.get().retire(), "a thread still waits");
        // SAFETY: each model calls this once.
        unsafe { self.condvar.free() };
    }
}

#[test]
fn cancelled_waiter_passes_the_notification_on() {
    THREE.check(|| {
        let scene = Scene::new();
        let (cancelled, other) = (scene.cancelled_waiter(), scene.waiter());
        scene.condvar.get().notify_one();
        assert!(other.join());
        cancelled.join();
        scene.destroy();
    });
}

#[test]
fn retire_outlasts_a_waiter_that_passes_a_notification_on() {
    THREE.check(|| {
        let scene = Scene::new();
        let (cancelled, other) = (scene.cancelled_waiter(), scene.waiter());
        scene.condvar.get().notify_one();
        scene.condvar.get().notify_all();
        scene.destroy();
        assert!(other.join());
        cancelled.join();
    });
}

#[test]
fn retire_outlasts_a_waiter_that_leaves() {
    Model::preemptions(3).check(|| {
        let scene = Scene::new();
        let cancelled = scene.cancelled_waiter();
        scene.condvar.get().notify_one();
        scene.destroy();
        cancelled.join();
    });
}

#[test]
fn retire_refuses_while_a_thread_waits() {
    Model::preemptions(3).check(|| {
        let scene = Scene::new();
        let waiter = scene.waiter();
        assert!(!scene.condvar.get().retire());
        scene.condvar.get().notify_one();
        scene.destroy();
        assert!(waiter.join());
    });
}

#[test]
fn retire_outlasts_two_debtors() {
    let model = Model::preemptions(1).spurious_wakes(0).stale_reads(0);
    model.check(|| {
        let scene = Scene::new();
        let waiters = [(); 3].map(|()| scene.waiter());
        (0..3).for_each(|_| scene.condvar.get().notify_one());
        scene.destroy();
        assert_eq!(waiters.map(JoinHandle::join), [true; 3]);
    });
}
