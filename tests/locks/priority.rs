//! A real-time waiter shares one CPU with an ordinary holder, which runs only if the waiter sleeps.
#![cfg(not(futexkit_loom))]

use crate::rwlock::{self, MODES};
use futexkit::{Monitor, RwLockUpgradableReadGuard, Semaphore};
use std::time::{Duration, Instant};
use support::gates::Gate;
use support::leak;
use support::locks::{Pair, TimedLock, counter};
use support::sched::{become_realtime, cpu_time, pin_to_one_cpu, realtime_or_skip};
use support::threads::{Watched, spawn};

for_locks!(sleeping: realtime_waiter_sleeps, realtime_thread_preempting_any_step_does_not_livelock);
for_gates!(realtime_waiter_sleeps_at_a_gate);
watched!(
    realtime_waiter_sleeps_on_a_rwlock,
    realtime_thread_preempting_a_rwlock_does_not_livelock,
    realtime_thread_preempting_a_semaphore_or_monitor_does_not_livelock,
);

/// The kernel breaks a real-time livelock after most of a second, so it shows as CPU time.
fn realtime(body: impl FnOnce() + Send + 'static) -> Watched<()> {
    spawn(|| {
        assert!(become_realtime());
        body();
        let used = cpu_time();
        assert!(used < Duration::from_millis(500), "spun for {used:?}");
    })
}

/// Checks that `wait` sleeps until `release`.
fn sleeps_until(wait: impl FnOnce() + Send + 'static, release: impl FnOnce()) {
    if !realtime_or_skip() {
        return;
    }
    pin_to_one_cpu();
    let waiter = realtime(wait);
    waiter.assert_sleeps();
    release();
    waiter.join();
}

/// Repeats `step` while a real-time thread keeps breaking in with its own.
fn preempt(step: impl Fn() + Copy + Send + 'static) {
    if !realtime_or_skip() {
        return;
    }
    pin_to_one_cpu();
    let preemptor = realtime(move || {
        for _ in 0..300 {
            std::thread::sleep(Duration::from_micros(100));
            step();
        }
    });
    while !preemptor.is_finished() {
        step();
    }
    preemptor.join();
}

fn realtime_waiter_sleeps<R: TimedLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    sleeps_until(|| drop(mutex.lock()), || drop(guard));
}

fn realtime_waiter_sleeps_at_a_gate<G: Gate>() {
    let gate = leak(G::closed());
    sleeps_until(|| gate.pass(), || gate.open());
}

fn realtime_waiter_sleeps_on_a_rwlock() {
    let [read, _, write] = MODES;
    let behind_a_writer = MODES.map(|wanted| (write, wanted));
    for (held, wanted) in behind_a_writer.into_iter().chain([(read, write)]) {
        let lock = rwlock::fresh();
        let guard = held(lock);
        sleeps_until(move || drop(wanted(lock)), || drop(guard));
    }
}

fn realtime_thread_preempting_any_step_does_not_livelock<R: TimedLock>() {
    let pair = Pair::<R>::fresh();
    // Passes through the mutex and through the guards of both wait queues.
    preempt(|| {
        drop(pair.mutex.lock());
        pair.wait_until(Instant::now());
        pair.condvar.notify_all();
    });
}

fn realtime_thread_preempting_a_rwlock_does_not_livelock() {
    let lock = rwlock::fresh();
    preempt(|| {
        drop(lock.read());
        drop(lock.write());
        drop(RwLockUpgradableReadGuard::upgrade(lock.upgradable_read()));
    });
}

fn realtime_thread_preempting_a_semaphore_or_monitor_does_not_livelock() {
    let (semaphore, monitor) = (leak(Semaphore::new(1)), leak(Monitor::new(())));
    preempt(|| {
        semaphore.acquire();
        semaphore.release();
        drop(monitor.lock());
    });
}
