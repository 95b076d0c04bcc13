//! The next owner may free a lock while the call that released it is still returning.
//! A late access faults, so each test has a process of its own.
#![cfg(not(futexkit_loom))]

use futexkit::Condvar;
use futexkit::lock_api::{Mutex, MutexGuard};
use nix::sys::mman::MapFlags;
use std::time::{Duration, Instant};
use support::locks::{FairLock, TimedLock, counter};
use support::memory::{map, revoke};
use support::process::isolated;
use support::sched::{become_realtime, pin_to_one_cpu};
use support::signals::{keeps_errno, while_frozen};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, spin_until};

for_locks!(freeable:
    woken_owner_frees_the_mutex,
    spinning_owner_frees_the_mutex,
    notifier_frees_the_condvar_right_after_a_broadcast,
    woken_waiter_frees_the_condvar,
);
for_locks!(fair: owner_by_fair_unlock_frees_the_mutex);

/// Runs `scene` many times across CPUs, then on one, where a woken thread preempts its waker.
fn repeat(scene: impl Fn(u64)) {
    isolated(|| {
        (0..40).for_each(&scene);
        pin_to_one_cpu();
        (0..20).for_each(&scene);
    });
}

fn lock_then_free<R: TimedLock>(mutex: &Mutex<R, ()>) {
    drop(mutex.lock());
    // SAFETY: the mutex is from `map`, and this was its last user.
    unsafe { revoke(mutex) };
}

fn sleeper_frees_after<R: TimedLock>(release: fn(MutexGuard<'static, R, ()>)) {
    repeat(|_| {
        let mutex = map(Mutex::<R, ()>::new(()), MapFlags::MAP_PRIVATE);
        let guard = mutex.lock();
        let next = sleeper(|| {
            // Where permitted, this makes the preemption certain instead of likely.
            become_realtime();
            lock_then_free(mutex);
        });
        keeps_errno(|| release(guard));
        next.join();
    });
}

fn woken_owner_frees_the_mutex<R: TimedLock>() {
    sleeper_frees_after::<R>(drop);
}

fn owner_by_fair_unlock_frees_the_mutex<R: FairLock>() {
    sleeper_frees_after::<R>(MutexGuard::unlock_fair);
}

fn spinning_owner_frees_the_mutex<R: TimedLock>() {
    repeat(|step| {
        let mutex = map(Mutex::<R, ()>::new(()), MapFlags::MAP_PRIVATE);
        let guard = mutex.lock();
        let start = Instant::now() + Duration::from_micros(500);
        let next = spawn(move || {
            spin_until(start);
            lock_then_free(mutex);
        });
        spin_until(start + Duration::from_nanos(250 * step));
        keeps_errno(|| drop(guard));
        next.join();
    });
}

fn notifier_frees_the_condvar_right_after_a_broadcast<R: TimedLock>() {
    isolated(|| {
        let (mutex, condvar) = (counter::<R>(), map(Condvar::new(), MapFlags::MAP_PRIVATE));
        let wait = |timeout| sleeper(move || condvar.wait_for(&mut mutex.lock(), timeout));
        let waiters = [Duration::MAX, NEVER]
            .repeat(3)
            .into_iter()
            .map(wait)
            .collect::<Vec<_>>();
        let guard = mutex.lock();
        while_frozen(&waiters[0], || {
            assert_eq!(condvar.notify_all(), 6);
            // SAFETY: the condvar is from `map`, and nobody waits on it any more.
            unsafe { revoke(condvar) };
        });
        drop(guard);
        assert!(join_all(waiters).iter().all(|result| !result.timed_out()));
    });
}

fn woken_waiter_frees_the_condvar<R: TimedLock>() {
    repeat(|step| {
        let (mutex, condvar) = (counter::<R>(), map(Condvar::new(), MapFlags::MAP_PRIVATE));
        let waiter = sleeper(|| {
            become_realtime();
            condvar.wait(&mut mutex.lock());
            // SAFETY: the condvar is from `map`, and its one notification has arrived.
            unsafe { revoke(condvar) };
        });
        match step % 2 {
            0 => assert!(condvar.notify_one()),
            _ => assert_eq!(condvar.notify_all(), 1),
        }
        waiter.join();
    });
}
