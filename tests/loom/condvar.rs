//! The condition variable.

use std::sync::Arc;

use futexkit::Condvar;
use futexkit::lock_api::Mutex;
use futexkit::raw::{Bit31, Queue, Rounds, TwoPhase};
use futexkit_sys::os::{JoinHandle, Model, futex_calls, settle};

use crate::mutex::Lock;
use crate::support::{Data, Doomed, LONG, join_all, spawn};

const TWO: Model = Model::preemptions(3);
pub const THREE: Model = Model::preemptions(3).spurious_wakes(0).stale_reads(0);

type Sleeps = TwoPhase<Rounds<0>>;

struct Scene<R: Lock = Sleeps> {
    mutex: Mutex<R, Data>,
    condvar: Condvar,
}

impl<R: Lock> Scene<R> {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            mutex: Mutex::new(Data::new()),
            condvar: Condvar::new(),
        })
    }

    fn wait_until_set(&self) {
        let mut data = self.mutex.lock();
        self.condvar.wait_while(&mut data, |data| data.get() == 0);
        data.bump();
    }

    /// One wait. Returns the data as it was afterwards.
    fn wait(&self) -> u32 {
        let mut data = self.mutex.lock();
        self.condvar.wait(&mut data);
        data.get()
    }

    /// One timed wait. Returns whether it was notified.
    fn wait_for(&self) -> bool {
        let mut data = self.mutex.lock();
        !self.condvar.wait_for(&mut data, LONG).timed_out()
    }

    fn assert_at_rest(&self) {
        let calls = futex_calls();
        assert!(!self.condvar.notify_one(), "a waiter was left in the queue");
        assert_eq!(futex_calls(), calls, "an idle condvar made a system call");
    }
}

/// Starts a thread and lets it run until it sleeps. `wait` must begin by taking
/// `mutex`, which then orders its arrival before whatever the caller does next.
pub fn queued<S: Send + Sync + 'static, T: Send + 'static, R: Lock>(
    shared: &Arc<S>,
    mutex: &Mutex<R, Data>,
    wait: fn(&S) -> T,
) -> JoinHandle<T> {
    let waiter = spawn(shared, wait);
    settle();
    drop(mutex.lock());
    waiter
}

fn notify_one_is_not_lost<R: Lock>() {
    TWO.check(|| {
        let scene = Scene::<R>::new();
        let waiter = spawn(&scene, Scene::wait_until_set);
        scene.mutex.lock().bump();
        scene.condvar.notify_one();
        waiter.join();
        scene.assert_at_rest();
    });
}

#[test]
fn notify_one_under_bit31() {
    notify_one_is_not_lost::<Bit31>();
}

#[test]
fn notify_one_under_two_phase() {
    notify_one_is_not_lost::<Sleeps>();
}

#[test]
fn notify_one_under_queue() {
    notify_one_is_not_lost::<Queue>();
}

#[test]
fn notify_all_reaches_every_waiter() {
    THREE.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let waiters = [(); 2].map(|()| spawn(&scene, Scene::wait_until_set));
        let data = scene.mutex.lock();
        data.bump();
        scene.condvar.notify_all();
        drop(data);
        join_all(waiters);
        assert_eq!(scene.mutex.lock().get(), 3);
    });
}

#[test]
fn broadcast_meets_a_waiter_whose_time_is_up() {
    THREE.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let first = queued(&scene, &scene.mutex, Scene::wait_for);
        let second = queued(&scene, &scene.mutex, Scene::wait);
        let count = scene.condvar.notify_all();
        assert_eq!(count, 1 + usize::from(first.join()));
        second.join();
        scene.assert_at_rest();
    });
}

#[test]
fn timeout_and_notify_agree() {
    TWO.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let mut data = scene.mutex.lock();
        let notifier = spawn(&scene, |scene| {
            drop(scene.mutex.lock());
            scene.condvar.notify_one()
        });
        let result = scene.condvar.wait_for(&mut data, LONG);
        drop(data);
        assert_eq!(notifier.join(), !result.timed_out());
        scene.assert_at_rest();
    });
}

#[test]
fn timed_out_waiter_passes_the_notification_on() {
    THREE.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let first = queued(&scene, &scene.mutex, Scene::wait_for);
        let second = queued(&scene, &scene.mutex, Scene::wait);
        assert!(scene.condvar.notify_one());
        let first_took_it = first.join();
        assert_eq!(scene.condvar.notify_one(), first_took_it);
        second.join();
        scene.assert_at_rest();
    });
}

#[test]
fn later_waiter_does_not_steal_the_notification() {
    THREE.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let early = queued(&scene, &scene.mutex, Scene::wait);
        assert!(scene.condvar.notify_one());
        let late = spawn(&scene, Scene::wait);
        assert_eq!(early.join(), 0);
        settle();
        scene.mutex.lock().bump();
        assert!(scene.condvar.notify_one());
        assert_eq!(late.join(), 1);
    });
}

#[test]
fn notify_one_serves_the_oldest() {
    THREE.check(|| {
        let scene: Arc<Scene> = Scene::new();
        let waiters = [(); 2].map(|()| queued(&scene, &scene.mutex, Scene::wait));
        for (turn, waiter) in (1..).zip(waiters) {
            scene.mutex.lock().bump();
            assert!(scene.condvar.notify_one());
            assert_eq!(waiter.join(), turn);
        }
    });
}

#[test]
fn held_mutex_does_not_hold_up_the_waiter_of_another() {
    THREE.check(|| {
        let shared = Arc::new((Scene::<Sleeps>::new(), Mutex::<Bit31, _>::new(Data::new())));
        let (scene, other_mutex) = &*shared;
        let first = queued(scene, &scene.mutex, Scene::wait);
        let second = queued(&shared, other_mutex, |(scene, mutex)| {
            scene.condvar.wait(&mut mutex.lock());
        });
        let held = scene.mutex.lock();
        assert_eq!(scene.condvar.notify_all(), 2);
        second.join();
        drop(held);
        first.join();
    });
}

type Freeable = (Mutex<Sleeps, Data>, Doomed<Condvar>);

fn freeable() -> Arc<Freeable> {
    Arc::new((Mutex::new(Data::new()), Doomed::new(Condvar::new())))
}

fn wait_on((mutex, condvar): &Freeable) {
    condvar.get().wait(&mut mutex.lock());
}

#[test]
fn notifier_may_free_it_after_a_broadcast() {
    THREE.check(|| {
        let shared = freeable();
        let waiters = [(); 2].map(|()| queued(&shared, &shared.0, wait_on));
        assert_eq!(shared.1.get().notify_all(), 2);
        // SAFETY: the only call.
        unsafe { shared.1.free() };
        join_all(waiters);
    });
}

#[test]
fn woken_waiter_may_free_it() {
    TWO.check(|| {
        let shared = freeable();
        let waiter = queued(&shared, &shared.0, |shared| {
            wait_on(shared);
            // SAFETY: the only call.
            unsafe { shared.1.free() };
        });
        assert_eq!(shared.1.get().notify_all(), 1);
        waiter.join();
    });
}

#[test]
fn broadcast_wakes_three() {
    Model::preemptions(1)
        .spurious_wakes(0)
        .stale_reads(0)
        .check(|| {
            let scene = Arc::new((futexkit::Bit31Mutex::new(Data::new()), Condvar::new()));
            let waiters = [(); 3].map(|()| {
                let waiter = spawn(&scene, |(mutex, condvar)| {
                    let mut guard = mutex.lock();
                    condvar.wait(&mut guard);
                    guard.bump()
                });
                settle();
                waiter
            });
            assert_eq!(scene.1.notify_all(), 3);
            assert_eq!(waiters.map(JoinHandle::join).iter().sum::<u32>(), 6);
        });
}
