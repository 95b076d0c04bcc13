//! `try_lock_for` and `try_lock_until`.
#![cfg(not(futexkit_loom))]

use std::thread::sleep;
use std::time::{Duration, Instant};
use support::locks::{TimedLock, counter, queue_up};
use support::signals::{storm, while_frozen};
use support::threads::{join_all, sleeper, spawn, timed_sleeper};
use support::{NEVER, SHORT, lasts_at_least, past, spin_until};

for_locks!(sleeping + checked:
    timeouts_never_end_early,
    expired_timeout_takes_a_free_lock_only,
    huge_timeout_sleeps_until_the_unlock,
    signals_neither_shorten_nor_stretch_a_timeout,
    waiters_leaving_head_middle_and_tail_strand_nobody,
    waiter_woken_after_its_deadline_takes_the_lock_or_passes_it_on,
    unlock_racing_a_timeout_strands_nobody,
    counts_add_up_under_tiny_timeouts,
);

fn timeouts_never_end_early<R: TimedLock>() {
    let mutex = counter::<R>();
    let _guard = mutex.lock();
    let waiter = spawn(|| {
        for timeout in [1, 30, 900, 1100, 10_000].map(Duration::from_micros) {
            assert!(lasts_at_least(timeout, || mutex.try_lock_for(timeout)).is_none());
            let until = || mutex.try_lock_until(Instant::now() + timeout);
            assert!(lasts_at_least(timeout, until).is_none());
        }
    });
    waiter.join();
    assert!(mutex.is_locked());
}

fn expired_timeout_takes_a_free_lock_only<R: TimedLock>() {
    let mutex = counter::<R>();
    let attempts = || {
        let zero = mutex.try_lock_for(Duration::ZERO).is_some();
        (zero, mutex.try_lock_until(past()).is_some())
    };
    let guard = mutex.lock();
    assert_eq!(spawn(attempts).join(), (false, false));
    drop(guard);
    assert_eq!(attempts(), (true, true));
}

fn huge_timeout_sleeps_until_the_unlock<R: TimedLock>() {
    let mutex = counter::<R>();
    // Too much for an `Instant`, for signed seconds, and for 64 bits of nanoseconds.
    let [signed, nanos] = [i64::MAX as u64, 1 << 40].map(Duration::from_secs);
    let guard = mutex.try_lock_for(Duration::MAX).unwrap();
    let mut waiters = Vec::from(
        [Duration::MAX, signed, nanos, NEVER]
            .map(|timeout| sleeper(move || mutex.try_lock_for(timeout).is_some())),
    );
    waiters.push(sleeper(move || {
        mutex.try_lock_until(Instant::now() + nanos).is_some()
    }));
    sleep(SHORT);
    drop(guard);
    assert_eq!(join_all(waiters), [true; 5]);
}

fn signals_neither_shorten_nor_stretch_a_timeout<R: TimedLock>() {
    let mutex = counter::<R>();
    let _guard = mutex.lock();
    assert!(storm(|timeout| mutex.try_lock_for(timeout).is_none()));
}

fn waiters_leaving_head_middle_and_tail_strand_nobody<R: TimedLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let quitter = || timed_sleeper(|| mutex.try_lock_for(5 * SHORT).is_some());
    let (head, first) = (quitter(), queue_up(mutex, 1));
    let (middle, second) = (quitter(), queue_up(mutex, 1));
    assert_eq!(join_all([head, middle, quitter()]), [false; 3]);
    let late = queue_up(mutex, 1);
    drop(guard);
    join_all([first, second, late].into_iter().flatten());
    assert_eq!(mutex.try_lock().as_deref(), Some(&3));
}

fn waiter_woken_after_its_deadline_takes_the_lock_or_passes_it_on<R: TimedLock>() {
    for relock in [false, true] {
        let mutex = counter::<R>();
        let guard = mutex.lock();
        let timed = timed_sleeper(|| mutex.try_lock_for(2 * SHORT).map(|mut n| *n += 1).is_some());
        let patient = queue_up(mutex, 1);
        let barged = while_frozen(&timed, || {
            sleep(2 * SHORT);
            drop(guard);
            relock.then(|| mutex.try_lock())
        });
        let took = timed.join();
        drop(barged);
        join_all(patient);
        assert_eq!(mutex.try_lock().as_deref(), Some(&(1 + usize::from(took))));
    }
}

fn unlock_racing_a_timeout_strands_nobody<R: TimedLock>() {
    for step in 0..60 {
        let mutex = counter::<R>();
        let guard = mutex.lock();
        let deadline = Instant::now() + Duration::from_millis(2);
        let timed = timed_sleeper(move || mutex.try_lock_until(deadline).map(|mut n| *n += 1));
        let patient = queue_up(mutex, 1);
        // Sweeps the kernel's timer slack.
        spin_until(deadline + Duration::from_micros(2 * step));
        drop(guard);
        let took = timed.join().is_some();
        join_all(patient);
        assert_eq!(mutex.try_lock().as_deref(), Some(&(1 + usize::from(took))));
    }
}

fn counts_add_up_under_tiny_timeouts<R: TimedLock>() {
    let mutex = counter::<R>();
    let work = move |patient: bool| {
        let attempt = |round: &u64| {
            let timeout = if patient {
                NEVER
            } else {
                Duration::from_micros(round % 40)
            };
            let Some(mut guard) = mutex.try_lock_for(timeout) else {
                return false;
            };
            let seen = *guard;
            spin_until(Instant::now() + Duration::from_micros(round % 50));
            *guard = seen + 1;
            true
        };
        (0..400).filter(attempt).count()
    };
    let wins = join_all((0..5).map(|n| spawn(move || work(n < 2))));
    assert_eq!(wins[..2], [400; 2]);
    assert_eq!(mutex.try_lock().as_deref(), Some(&wins.iter().sum()));
}
