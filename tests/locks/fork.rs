//! A forked child has the parent's locks and none of the threads that wait for them.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::MutexGuard;
use futexkit::park;
use std::sync::OnceLock;
use std::thread::sleep;
use support::SHORT;
use support::locks::{FairLock, Pair, TimedLock, contend, counter, queue_up};
use support::process::{forked, isolated};
use support::signals::interrupt;
use support::threads::{Watched, join_all, sleeper};

for_locks!(sleeping:
    child_unlocks_then_contends,
    child_queues_threads_then_unlocks,
    grandchild_can_use_the_lock_too,
    child_notifies_its_own_waiter,
);
for_locks!(fair: fair_unlock_in_the_child_hands_over_to_nobody);
watched!(
    child_keeps_a_delivered_unpark,
    child_cannot_unpark_a_thread_of_the_parent
);

type Guard<R> = MutexGuard<'static, R, usize>;

/// Forks several times while holding a lock whose sleepers have waited, and been overtaken, for
/// longer and longer. The child gets the guard.
fn fork_over_sleepers<R: TimedLock>(child: fn(Guard<R>)) {
    isolated(|| {
        let mutex = counter::<R>();
        let mut held = Some(mutex.lock());
        let waiters = [(); 3].map(|()| sleeper(|| while *mutex.lock() == 0 {}));
        for _ in 0..4 {
            waiters.iter().for_each(Watched::assert_sleeps);
            // SAFETY: the process is isolated and its other threads sleep.
            unsafe { forked(|| child(held.take().unwrap())) };
            sleep(SHORT / 4);
            // Both give a sleeper the chance to notice that it starves.
            MutexGuard::unlocked(held.as_mut().unwrap(), || ());
            waiters.iter().for_each(interrupt);
        }
        *held.unwrap() = 1;
        join_all(waiters);
    });
}

fn release_then_contend<R: TimedLock>(guard: Guard<R>, release: fn(Guard<R>)) {
    let mutex = MutexGuard::mutex(&guard);
    release(guard);
    assert!(
        mutex.try_lock().is_some(),
        "handed to a thread of the parent"
    );
    contend(mutex, 200);
}

fn child_unlocks_then_contends<R: TimedLock>() {
    fork_over_sleepers::<R>(|guard| release_then_contend(guard, drop));
}

fn fair_unlock_in_the_child_hands_over_to_nobody<R: FairLock>() {
    fork_over_sleepers::<R>(|guard| release_then_contend(guard, MutexGuard::unlock_fair));
}

fn child_queues_threads_then_unlocks<R: TimedLock>() {
    fork_over_sleepers::<R>(|guard| {
        let mutex = MutexGuard::mutex(&guard);
        // These reuse the stacks on which the parent's waiters were queued.
        let waiters = queue_up(mutex, 4);
        drop(guard);
        join_all(waiters);
        assert_eq!(mutex.try_lock().as_deref(), Some(&4));
    });
}

fn grandchild_can_use_the_lock_too<R: TimedLock>() {
    fork_over_sleepers::<R>(|guard| {
        let waiters = queue_up(MutexGuard::mutex(&guard), 2);
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(|| release_then_contend(guard, drop)) };
        join_all(waiters);
    });
}

fn child_notifies_its_own_waiter<R: TimedLock>() {
    isolated(|| {
        let pair = Pair::<R>::fresh();
        let waiters = pair.waiters(2);
        let notify_own = || {
            let own = pair.waiter();
            assert!(pair.condvar.notify_one());
            own.join();
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe {
            forked(notify_own);
            forked(|| assert_eq!(pair.condvar.notify_all(), 0));
        }
        assert_eq!(pair.condvar.notify_all(), 2);
        join_all(waiters);
    });
}

fn child_keeps_a_delivered_unpark() {
    isolated(|| {
        park::setpark();
        assert!(park::current().unpark());
        // SAFETY: the process is isolated, and the child needs no lock.
        unsafe { forked(park::park) };
        park::park();
    });
}

fn child_cannot_unpark_a_thread_of_the_parent() {
    static HANDLE: OnceLock<park::Handle> = OnceLock::new();
    isolated(|| {
        let thread = sleeper(|| {
            HANDLE.get_or_init(park::current);
            park::park();
        });
        let handle = HANDLE.wait();
        thread.assert_sleeps();
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(|| assert!(!handle.unpark())) };
        assert!(handle.unpark());
        thread.join();
    });
}
