//! A real-time waiter shares one CPU with an ordinary holder, which runs only if the waiter sleeps.
#![cfg(not(loom))]

use crate::locks::{Pair, TimedLock, counter};
use crate::support::sched::{become_realtime, cpu_time, pin_to_one_cpu, realtime_or_skip};
use crate::support::threads::{Watched, spawn};
use std::time::{Duration, Instant};

for_locks!(sleeping: realtime_waiter_sleeps, realtime_thread_preempting_any_step_does_not_livelock);

/// The kernel breaks a real-time livelock after most of a second, so it shows as CPU time.
fn realtime(body: impl FnOnce() + Send + 'static) -> Watched<()> {
    spawn(|| {
        assert!(become_realtime());
        body();
        let used = cpu_time();
        assert!(used < Duration::from_millis(500), "spun for {used:?}");
    })
}

fn realtime_waiter_sleeps<R: TimedLock>() {
    if !realtime_or_skip() {
        return;
    }
    pin_to_one_cpu();
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiter = realtime(|| *mutex.lock() += 1);
    waiter.assert_sleeps();
    drop(guard);
    waiter.join();
    assert_eq!(*mutex.lock(), 1);
}

fn realtime_thread_preempting_any_step_does_not_livelock<R: TimedLock>() {
    if !realtime_or_skip() {
        return;
    }
    pin_to_one_cpu();
    let pair = Pair::<R>::fresh();
    // Passes through the mutex and through the guards of both wait queues.
    let step = || {
        drop(pair.mutex.lock());
        pair.wait_until(Instant::now());
        pair.condvar.notify_all();
    };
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
