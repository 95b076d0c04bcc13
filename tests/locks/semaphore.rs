//! The semaphore.
#![cfg(not(futexkit_loom))]

use futexkit::Semaphore;
use std::panic::{UnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::{sleep, yield_now};
use std::time::{Duration, Instant};
use support::signals::{storm, while_frozen, without_help_from};
use support::threads::{Watched, join_all, sleeper, spawn, timed_sleeper, woken_by};
use support::{GRACE, NEVER, SHORT, lasts_at_least, leak, past, unwind};

watched!(
    release_serves_sleepers_where_a_sandbox_refuses_requeue,
    permits_go_back_unless_forgotten,
    two_quick_releases_wake_two_sleepers,
    release_wakes_only_as_many_as_it_covers,
    permits_are_saved_for_a_starving_large_request,
    saving_for_a_large_request_does_not_lock_out_an_older_one,
    large_request_that_gives_up_lets_the_small_ones_in,
    acquire_gives_way_to_a_starving_waiter,
    waiters_leave_from_anywhere_in_the_queue,
    huge_and_past_timeouts,
    signals_do_not_move_a_timeout,
    overflow_is_refused_and_changes_nothing,
    mixed_requests_never_exceed_the_pool,
    overtaken_sleeper_keeps_its_place,
);

fn empty() -> &'static Semaphore {
    leak(Semaphore::default())
}

fn saving_for_a_large_request_does_not_lock_out_an_older_one() {
    for steps in [&[2][..], &[1, 1]] {
        let pool = empty();
        let older = sleeper(|| {
            pool.acquire();
            pool.release_many(2);
        });
        let large = sleeper(|| pool.acquire_many(3));
        sleep(Duration::from_millis(3));
        steps.iter().for_each(|&permits| pool.release_many(permits));
        join_all(vec![older, large]);
        assert_eq!(pool.available_permits(), 0);
    }
}

fn permits_go_back_unless_forgotten() {
    let pool = Semaphore::new(5);
    let three = pool.try_permit_many(3).unwrap();
    assert_eq!((three.count(), pool.available_permits()), (3, 2));
    assert!(pool.try_permit_many(3).is_none());
    assert!(pool.try_permit_many_for(3, SHORT).is_none());
    pool.try_permit_until(past()).unwrap().forget();
    let unwinds = || {
        let _permit = pool.permit();
        unwind()
    };
    assert!(catch_unwind(unwinds).is_err());
    drop(three);
    assert_eq!(format!("{pool:?}"), "Semaphore { permits: 4, .. }");
}

fn two_quick_releases_wake_two_sleepers() {
    let semaphore = empty();
    let sleepers = [(); 2].map(|()| sleeper(|| semaphore.acquire()));
    while_frozen(&sleepers[0], || (0..2).for_each(|_| semaphore.release()));
    join_all(sleepers);
    assert_eq!(semaphore.available_permits(), 0);
}

fn release_wakes_only_as_many_as_it_covers() {
    let semaphore = empty();
    let sleepers = [(); 5].map(|()| sleeper(|| semaphore.acquire()));
    assert_eq!(woken_by(&sleepers, || semaphore.release_many(2)), 2);
    semaphore.release_many(3);
    join_all(sleepers);
}

/// A request for three, for which one permit has been saved.
pub fn starving(semaphore: &'static Semaphore, timeout: Duration) -> Watched<bool> {
    let large = timed_sleeper(move || semaphore.try_acquire_many_for(3, timeout));
    sleep(SHORT);
    semaphore.release();
    large
}

fn permits_are_saved_for_a_starving_large_request() {
    let semaphore = empty();
    let large = starving(semaphore, NEVER);
    for _ in 0..2 {
        assert!(!semaphore.try_acquire());
        assert!(semaphore.try_acquire_many(0));
        semaphore.release();
    }
    assert!(large.join());
}

fn large_request_that_gives_up_lets_the_small_ones_in() {
    let semaphore = empty();
    let large = starving(semaphore, 10 * SHORT);
    semaphore.acquire();
    assert!(!large.join());
    assert_eq!(semaphore.available_permits(), 0);
}

fn acquire_gives_way_to_a_starving_waiter() {
    let semaphore = empty();
    let waiter = sleeper(|| semaphore.acquire());
    sleep(SHORT);
    without_help_from(&waiter, || {
        semaphore.release();
        assert!(semaphore.try_acquire());
    });
    for take in [Semaphore::acquire, |s: &Semaphore| assert!(s.try_acquire())] {
        waiter.assert_sleeps();
        without_help_from(&waiter, || {
            semaphore.release();
            lasts_at_least(GRACE, || take(semaphore));
        });
    }
    semaphore.release();
    waiter.join();
}

fn waiters_leave_from_anywhere_in_the_queue() {
    let semaphore = empty();
    let quitter = |n: u32| timed_sleeper(move || semaphore.try_acquire_for(n * SHORT));
    let stayer = || sleeper(|| semaphore.acquire());
    let (head, first, middle, second) = (quitter(3), stayer(), quitter(2), stayer());
    assert_eq!(join_all([head, middle, quitter(1)]), [false; 3]);
    semaphore.release_many(2);
    join_all([first, second]);
}

fn huge_and_past_timeouts() {
    let semaphore = empty();
    assert!(!semaphore.try_acquire_for(Duration::ZERO));
    assert!(!semaphore.try_acquire_until(past()));
    assert!(!lasts_at_least(SHORT, || semaphore
        .try_acquire_until(Instant::now() + SHORT)));
    let patient = sleeper(|| semaphore.try_acquire_for(Duration::MAX));
    semaphore.release_many(2);
    assert!(patient.join());
    assert!(semaphore.try_acquire_until(past()));
}

fn signals_do_not_move_a_timeout() {
    assert!(!storm(|timeout| empty().try_acquire_for(timeout)));
}

fn overflow_is_refused_and_changes_nothing() {
    const MAX: usize = Semaphore::MAX_PERMITS;
    fn refused(action: impl FnOnce() + UnwindSafe) {
        let panic = catch_unwind(action).unwrap_err();
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref().copied()).unwrap();
        assert!(text.contains("MAX_PERMITS"), "{text}");
    }
    let semaphore = leak(Semaphore::new(MAX - 1));
    refused(|| _ = Semaphore::new(MAX + 1));
    refused(|| semaphore.acquire_many(MAX + 1));
    refused(|| semaphore.release_many(usize::MAX));
    assert!(!semaphore.try_acquire_many(usize::MAX));
    let all = sleeper(|| semaphore.acquire_many(MAX));
    refused(|| semaphore.release_many(2));
    assert_eq!(semaphore.available_permits(), MAX - 1);
    semaphore.release();
    all.join();
}

fn mixed_requests_never_exceed_the_pool() {
    let (pool, used) = (leak(Semaphore::new(4)), leak(AtomicUsize::new(0)));
    join_all((0..8).map(|thread| {
        spawn(move || {
            for step in 0..300 {
                let wanted = 1 + (thread + step) % 4;
                let timeout = [NEVER, SHORT / 100, SHORT / 5][step % 3];
                if let Some(_permit) = pool.try_permit_many_for(wanted, timeout) {
                    assert!(used.fetch_add(wanted, Relaxed) + wanted <= 4);
                    yield_now();
                    used.fetch_sub(wanted, Relaxed);
                }
            }
        })
    }));
    assert!(pool.try_acquire_many(4) && !pool.try_acquire());
}

fn overtaken_sleeper_keeps_its_place() {
    let semaphore = empty();
    let first = sleeper(|| semaphore.acquire());
    let second = without_help_from(&first, || {
        semaphore.release();
        assert!(semaphore.try_acquire());
        sleeper(|| semaphore.acquire())
    });
    woken_by(std::slice::from_ref(&first), || ());
    semaphore.release();
    first.join();
    second.assert_sleeps();
    semaphore.release();
    second.join();
}

fn release_serves_sleepers_where_a_sandbox_refuses_requeue() {
    let semaphore = leak(Semaphore::new(0));
    let waiters = [(); 2].map(|()| sleeper(|| semaphore.acquire()));
    support::seccomp::refuse_futex_operation(libc::FUTEX_CMP_REQUEUE, libc::EPERM);
    for waiter in waiters {
        semaphore.release();
        waiter.join();
    }
}
