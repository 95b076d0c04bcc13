//! What only `PiMutex` does. The tests for every mutex cover the rest.
#![cfg(not(futexkit_loom))]

use futexkit::PiMutex;
use futexkit::raw::Pi;
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use support::locks::{counter, queue_up};
use support::process::{forked, isolated, isolated_stderr};
use support::sched::{become_realtime, cpu_time, realtime_or_skip};
use support::seccomp::refuse_futex_operation;
use support::threads::{Watched, join_all, sleeper, spawn};
use support::{NEVER, SHORT, eventually, lasts_at_least, leak};

watched!(
    relock_panics_and_leaves_the_lock_held,
    closing_a_cycle_panics_and_frees_the_other_thread,
    owner_borrows_its_waiters_priority,
    realtime_waiter_is_served_first,
    lock_of_an_exited_owner_stays_held,
    sleepers_do_not_inherit_from_an_exiting_owner,
    timeouts_work_without_lock_pi2,
    refused_wait_panics_with_the_cause,
    refused_unlock_aborts_with_the_cause,
    child_names_its_own_thread_as_owner,
    child_times_out_on_the_lock_of_a_thread_left_behind,
);

/// What a sandbox may answer. The kernel gives the last three for an owner that has exited.
pub const REFUSALS: [i32; 5] = [
    libc::ENOSYS,
    libc::EACCES,
    libc::EPERM,
    libc::EINVAL,
    libc::ESRCH,
];

pub fn panic_message<T>(body: impl FnOnce() -> T) -> String {
    let panic = catch_unwind(AssertUnwindSafe(body)).err().expect("a panic");
    let literal = panic.downcast_ref::<&str>().map(|text| text.to_string());
    literal.unwrap_or_else(|| *panic.downcast().unwrap())
}

/// A thread that holds `mutex` until the barrier is passed, and then calls `end` with the guard.
fn holder(
    mutex: &'static PiMutex<usize>,
    end: fn(futexkit::PiMutexGuard<'static, usize>),
) -> (Watched<()>, &'static Barrier) {
    let leave = leak(Barrier::new(2));
    let thread = sleeper(move || {
        let guard = mutex.lock();
        leave.wait();
        end(guard);
    });
    (thread, leave)
}

/// Fails unless a timed lock sleeps through its whole timeout, and gets nothing.
fn assert_times_out_asleep(mutex: &PiMutex<usize>) {
    let (timeout, before) = (10 * SHORT, cpu_time());
    assert!(lasts_at_least(timeout, || mutex.try_lock_for(timeout)).is_none());
    let used = cpu_time() - before;
    assert!(used < timeout / 4, "spun for {used:?}");
}

fn relock_panics_and_leaves_the_lock_held() {
    let mutex = counter::<Pi>();
    let guard = mutex.lock();
    assert!(panic_message(|| mutex.lock()).contains("already holds"));
    assert!(panic_message(|| mutex.try_lock_for(NEVER)).contains("already holds"));
    assert!(mutex.try_lock().is_none());
    let waiters = queue_up(mutex, 1);
    drop(guard);
    assert_eq!(join_all(waiters), [0]);
}

fn closing_a_cycle_panics_and_frees_the_other_thread() {
    let (first, second) = (counter::<Pi>(), counter::<Pi>());
    let guard = first.lock();
    let other = sleeper(|| drop((second.lock(), first.lock())));
    let message = panic_message(|| (guard, second.lock()));
    assert!(message.contains("owner waits for a lock"), "{message}");
    other.join();
    assert!(first.try_lock().is_some() && second.try_lock().is_some());
}

/// Field 18 of the thread's stat: negative while it runs at a real-time priority.
fn effective_priority() -> i32 {
    let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
    let from_third = stat.rsplit_once(") ").unwrap().1;
    from_third.split(' ').nth(15).unwrap().parse().unwrap()
}

fn realtime_waiter(mutex: &'static PiMutex<usize>) -> Watched<usize> {
    sleeper(|| {
        assert!(become_realtime());
        support::locks::take_number(&mut mutex.lock())
    })
}

fn owner_borrows_its_waiters_priority() {
    if !realtime_or_skip() {
        return;
    }
    let (mutex, own) = (counter::<Pi>(), effective_priority());
    let guard = mutex.lock();
    let waiter = realtime_waiter(mutex);
    eventually("the owner is boosted", || effective_priority() < 0);
    drop(guard);
    assert_eq!(effective_priority(), own);
    waiter.join();
}

fn realtime_waiter_is_served_first() {
    if !realtime_or_skip() {
        return;
    }
    let mutex = counter::<Pi>();
    let guard = mutex.lock();
    let (ordinary, urgent) = (queue_up(mutex, 2), realtime_waiter(mutex));
    eventually("the urgent thread is queued", || effective_priority() < 0);
    drop(guard);
    assert_eq!(urgent.join(), 0);
    join_all(ordinary);
}

fn lock_of_an_exited_owner_stays_held() {
    // A process of its own takes the thread that never returns with it.
    isolated(|| {
        let mutex = counter::<Pi>();
        spawn(|| std::mem::forget(mutex.lock())).join();
        assert_times_out_asleep(mutex);
        assert!(mutex.try_lock().is_none());
        sleeper(|| drop(mutex.lock()));
    });
}

fn sleepers_do_not_inherit_from_an_exiting_owner() {
    let mutex = counter::<Pi>();
    let (owner, leave) = holder(mutex, std::mem::forget);
    let waiters = [(); 2].map(|()| {
        spawn(|| {
            // The second call finds this thread's own ID in the word.
            assert_times_out_asleep(mutex);
            assert_times_out_asleep(mutex);
        })
    });
    waiters.iter().for_each(Watched::settle);
    leave.wait();
    owner.join();
    join_all(waiters);
    assert!(mutex.is_locked());
    assert_times_out_asleep(mutex);
}

fn timeouts_work_without_lock_pi2() {
    for errno in REFUSALS {
        let mutex = counter::<Pi>();
        let guard = mutex.lock();
        let sandboxed = move || refuse_futex_operation(libc::FUTEX_LOCK_PI2, errno);
        let quitter = spawn(move || {
            sandboxed();
            assert_times_out_asleep(mutex);
        });
        quitter.join();
        let patient = sleeper(move || {
            sandboxed();
            mutex.try_lock_for(std::time::Duration::MAX).is_some()
        });
        drop(guard);
        assert!(patient.join());
    }
}

fn refused_wait_panics_with_the_cause() {
    for errno in REFUSALS {
        let mutex = counter::<Pi>();
        let guard = mutex.lock();
        let refused = spawn(move || {
            refuse_futex_operation(libc::FUTEX_LOCK_PI, errno);
            panic_message(|| mutex.lock())
        });
        let message = refused.join();
        assert!(message.contains("refused FUTEX_LOCK_PI"), "{message}");
        assert!(message.contains(&format!("os error {errno}")), "{message}");
        drop(guard);
        assert!(mutex.try_lock().is_some());
    }
}

fn refused_unlock_aborts_with_the_cause() {
    let (status, stderr) = isolated_stderr(|| {
        let mutex = counter::<Pi>();
        let _guard = mutex.lock();
        queue_up(mutex, 1);
        refuse_futex_operation(libc::FUTEX_UNLOCK_PI, libc::EPERM);
    });
    assert_eq!(status.signal(), Some(libc::SIGABRT));
    assert!(stderr.contains("refused FUTEX_UNLOCK_PI"), "{stderr}");
}

fn child_names_its_own_thread_as_owner() {
    isolated(|| {
        let (held, free) = (counter::<Pi>(), counter::<Pi>());
        let _guard = held.lock();
        drop(free.lock());
        // The kernel reports a relock only if the word holds the caller's true ID.
        let child = || {
            assert!(panic_message(|| held.lock()).contains("already holds"));
            let _guard = free.lock();
            assert!(panic_message(|| free.lock()).contains("already holds"));
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(child) };
    });
}

fn child_times_out_on_the_lock_of_a_thread_left_behind() {
    isolated(|| {
        let mutex = counter::<Pi>();
        let (owner, leave) = holder(mutex, drop);
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(|| spawn(|| assert_times_out_asleep(mutex)).join()) };
        leave.wait();
        owner.join();
        assert!(mutex.try_lock().is_some());
    });
}
