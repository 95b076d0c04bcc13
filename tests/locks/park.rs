//! `setpark`, `park` and `unpark`.
#![cfg(not(futexkit_loom))]

use futexkit::park::{Handle, current, park, park_for, park_until, setpark};
use std::sync::OnceLock;
use std::thread::sleep;
use std::time::{Duration, Instant};
use support::locks::{Pair, TimedLock};
use support::process::{forked, isolated};
use support::signals::{assert_sleeps_through_signals, keeps_errno, storm, while_frozen};
use support::threads::{Watched, join_all, spawn};
use support::{SHORT, eventually, lasts_at_least, leak, past, spin_until};

watched!(
    unpark_after_setpark_makes_park_return,
    unpark_before_setpark_is_refused_and_forgotten,
    one_park_takes_one_unpark,
    second_setpark_keeps_a_delivered_unpark,
    park_announces_itself_and_sleeps_through_signals,
    one_of_many_unparkers_delivers,
    timeouts_never_end_early_and_withdraw_the_announcement,
    expired_timeout_still_takes_a_delivered_unpark,
    huge_timeout_sleeps_until_unparked,
    signals_neither_shorten_nor_stretch_a_timeout,
    unpark_after_the_deadline_is_reported_alike_on_both_sides,
    unpark_racing_a_timeout_is_reported_alike_on_both_sides,
    unpark_of_an_exited_thread_is_refused,
    handle_of_an_exited_thread_reaches_no_new_thread,
);
for_locks!(sleeping:
    blocking_keeps_a_delivered_unpark,
    unpark_while_blocked_is_kept_and_does_not_end_the_block,
    blocking_does_not_count_as_an_unpark,
);

/// Starts `body` and returns once it sleeps or has ended.
fn parker<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> (Watched<T>, &'static Handle) {
    let handle = leak(OnceLock::new());
    let thread = spawn(|| {
        handle.get_or_init(current);
        body()
    });
    eventually("the handle is there", || handle.get().is_some());
    thread.settle();
    (thread, handle.get().unwrap())
}

fn unpark_after_setpark_makes_park_return() {
    setpark();
    let handle = current();
    assert!(spawn(move || handle.unpark()).join());
    park();
}

fn unpark_before_setpark_is_refused_and_forgotten() {
    assert!(!current().unpark());
    setpark();
    assert!(!park_for(SHORT));
}

fn one_park_takes_one_unpark() {
    setpark();
    assert!(current().unpark());
    assert!(!current().unpark());
    park();
    assert!(!current().unpark());
    assert!(!park_for(SHORT));
}

fn second_setpark_keeps_a_delivered_unpark() {
    setpark();
    assert!(current().unpark());
    setpark();
    assert!(park_for(Duration::ZERO));
}

fn park_announces_itself_and_sleeps_through_signals() {
    let (thread, handle) = parker(|| keeps_errno(park));
    assert_sleeps_through_signals(&thread);
    assert!(keeps_errno(|| handle.unpark()));
    thread.join();
}

fn one_of_many_unparkers_delivers() {
    for _ in 0..20 {
        let (thread, handle) = parker(park);
        let start = Instant::now() + SHORT / 10;
        let unpark = move || {
            spin_until(start);
            handle.unpark()
        };
        let delivered = join_all((0..3).map(|_| spawn(unpark)));
        assert_eq!(delivered.iter().filter(|&&yes| yes).count(), 1);
        thread.join();
    }
}

fn timeouts_never_end_early_and_withdraw_the_announcement() {
    for timeout in [0, 1, 30, 1100, 5000].map(Duration::from_micros) {
        assert!(!lasts_at_least(timeout, || park_for(timeout)));
        assert!(!current().unpark());
        setpark();
        assert!(!lasts_at_least(timeout, || park_until(
            Instant::now() + timeout
        )));
        assert!(!current().unpark());
    }
}

fn expired_timeout_still_takes_a_delivered_unpark() {
    assert!(!park_until(past()));
    setpark();
    assert!(current().unpark());
    assert!(park_until(past()));
}

fn huge_timeout_sleeps_until_unparked() {
    let far = Instant::now() + Duration::from_secs(1 << 40);
    for (thread, handle) in [
        parker(|| park_for(Duration::MAX)),
        parker(move || park_until(far)),
    ] {
        sleep(SHORT);
        thread.assert_sleeps();
        assert!(handle.unpark());
        assert!(thread.join());
    }
}

fn signals_neither_shorten_nor_stretch_a_timeout() {
    assert!(!storm(park_for));
}

fn unpark_after_the_deadline_is_reported_alike_on_both_sides() {
    let (thread, handle) = parker(|| park_for(2 * SHORT));
    let delivered = while_frozen(&thread, || {
        sleep(2 * SHORT);
        handle.unpark()
    });
    assert_eq!(thread.join(), delivered);
}

fn unpark_racing_a_timeout_is_reported_alike_on_both_sides() {
    for step in 0..120 {
        let deadline = Instant::now() + SHORT / 10;
        let (thread, handle) = parker(move || park_until(deadline));
        // Sweeps the kernel's timer slack.
        spin_until(deadline + Duration::from_micros(step));
        let delivered = handle.unpark();
        assert_eq!(thread.join(), delivered);
    }
}

fn exited_after_setpark() -> Handle {
    let thread = spawn(|| {
        setpark();
        current()
    });
    thread.join()
}

fn unpark_of_an_exited_thread_is_refused() {
    assert!(!spawn(current).join().unpark());
    assert!(!exited_after_setpark().unpark());
}

fn handle_of_an_exited_thread_reaches_no_new_thread() {
    for _ in 0..50 {
        let stale = exited_after_setpark();
        // Likely to get the exited thread's stack and thread-local storage.
        let (thread, handle) = parker(park);
        assert!(!stale.unpark());
        assert!(handle.unpark());
        thread.join();
    }
}

/// Has a thread run `before`, sleep on a mutex and on a condvar, then try to park; true if it was
/// unparked. `meanwhile` runs during the sleep on the mutex.
fn park_after_blocking<R: TimedLock>(before: fn(), meanwhile: fn(&Handle)) -> bool {
    let pair = Pair::<R>::fresh();
    let guard = pair.mutex.lock();
    let (thread, handle) = parker(move || {
        before();
        pair.wait();
        assert!(!pair.wait_until(Instant::now() + SHORT));
        park_for(Duration::ZERO)
    });
    meanwhile(handle);
    thread.assert_sleeps();
    drop(guard);
    thread.assert_sleeps();
    eventually("the thread waits on the condvar", || {
        pair.condvar.notify_one()
    });
    thread.join()
}

fn blocking_keeps_a_delivered_unpark<R: TimedLock>() {
    let deliver = || {
        setpark();
        assert!(current().unpark());
    };
    assert!(park_after_blocking::<R>(deliver, |_| ()));
}

fn unpark_while_blocked_is_kept_and_does_not_end_the_block<R: TimedLock>() {
    assert!(park_after_blocking::<R>(setpark, |handle| assert!(
        handle.unpark()
    )));
}

fn blocking_does_not_count_as_an_unpark<R: TimedLock>() {
    assert!(!park_after_blocking::<R>(setpark, |_| ()));
    assert!(!park_after_blocking::<R>(
        || (),
        |handle| assert!(!handle.unpark())
    ));
}

#[test]
fn forking_thread_keeps_its_announcement_and_its_unpark() {
    isolated(|| {
        let (other, others_handle) = parker(park);
        let me = leak(current());
        let in_child = |body: &dyn Fn()| {
            // SAFETY: the other thread is asleep.
            unsafe { forked(body) }
        };
        in_child(&|| assert!(!me.unpark()));
        setpark();
        in_child(&|| {
            assert!(!others_handle.unpark());
            assert!(spawn(|| me.unpark()).join());
            assert!(park_for(Duration::ZERO));
        });
        assert!(me.unpark());
        in_child(&|| {
            assert!(!me.unpark());
            assert!(park_for(Duration::ZERO));
        });
        assert!(park_for(Duration::ZERO));
        assert!(others_handle.unpark());
        other.join();
    });
}
