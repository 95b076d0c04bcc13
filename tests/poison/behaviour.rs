//! What the locks do, and when they are poisoned.

use super::sync::{Arc, Condvar, Mutex, RwLock, RwLockWriteGuard};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};
use std::time::Duration;
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, eventually, lasts_at_least, leak, unwind};

/// Panics while it holds what `take` returns.
fn panic_with<G>(take: impl FnOnce() -> G) {
    let result = catch_unwind(AssertUnwindSafe(|| {
        let _held = take();
        unwind()
    }));
    assert_eq!(
        result.unwrap_err().downcast_ref(),
        Some(&"a deliberate panic")
    );
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

#[track_caller]
fn poisoned<T>(result: LockResult<T>) -> T {
    result.err().expect("it should be poisoned").into_inner()
}

#[track_caller]
fn try_poisoned<T>(result: TryLockResult<T>) -> T {
    match result {
        Err(TryLockError::Poisoned(error)) => error.into_inner(),
        _ => panic!("it should be free and poisoned"),
    }
}

fn would_block<T>(result: TryLockResult<T>) -> bool {
    matches!(result, Err(TryLockError::WouldBlock))
}

/// What a mutex and the writing side of an rwlock have in common.
macro_rules! exclusive {
    ($name:ident: $Lock:ident, $lock:ident, $try_lock:ident) => {
        mod $name {
            use super::*;

            fn excludes() {
                let lock = leak($Lock::<u32>::default());
                let count = || {
                    for _ in 0..500 {
                        let mut guard = lock.$lock().unwrap();
                        let seen = *guard;
                        assert!(would_block(lock.$try_lock()));
                        *guard = seen + 1;
                    }
                };
                let held = lock.$lock().unwrap();
                let threads = [(); 4].map(|()| sleeper(count));
                drop(held);
                join_all(threads);
                assert_eq!(*lock.$try_lock().unwrap(), 2000);
            }

            fn panic_poisons_every_way_to_the_data() {
                let mut lock = $Lock::from(1);
                *lock.get_mut().unwrap() += 1;
                assert!(!lock.is_poisoned());
                panic_with(|| lock.$try_lock().unwrap());
                assert!(lock.is_poisoned());
                *poisoned(lock.$lock()) += 1;
                *try_poisoned(lock.$try_lock()) += 1;
                *poisoned(lock.get_mut()) += 1;
                assert_eq!(poisoned(lock.into_inner()), 5);
            }

            fn error_holds_the_lock_until_it_is_dropped() {
                let lock = $Lock::new(());
                panic_with(|| lock.$lock());
                let error = lock.$lock().unwrap_err();
                assert!(would_block(lock.$try_lock()));
                drop(error);
                drop(try_poisoned(lock.$try_lock()));
            }

            fn sleeper_is_told_of_the_panic_that_woke_it() {
                let lock = leak($Lock::new(()));
                let held = lock.$lock().unwrap();
                let thread = sleeper(|| lock.$lock().is_err());
                panic_with(|| held);
                assert!(thread.join());
            }

            fn poison_can_be_cleared_and_come_back() {
                let lock = $Lock::new(7);
                for _ in 0..2 {
                    panic_with(|| lock.$lock().unwrap());
                    let held = poisoned(lock.$lock());
                    lock.clear_poison();
                    drop(held);
                    assert!(!lock.is_poisoned());
                }
                assert_eq!(lock.into_inner().unwrap(), 7);
            }

            fn guard_taken_during_a_panic_does_not_poison() {
                let lock = $Lock::new(0);
                panic_with(|| OnDrop(|| *lock.$lock().unwrap() += 1));
                assert_eq!(lock.into_inner().unwrap(), 1);
            }

            fn panic_that_the_guard_outlives_does_not_poison() {
                let lock = $Lock::new(());
                let mut held = lock.$lock().unwrap();
                panic_with(|| &mut held);
                drop(held);
                assert!(!lock.is_poisoned());
            }

            fn holds_unsized_data_and_drops_it_once() {
                let owned = Arc::new(());
                let lock: Arc<$Lock<[_]>> = Arc::new($Lock::new([Arc::clone(&owned)]));
                panic_with(|| lock.$lock());
                assert_eq!(poisoned(lock.$lock()).len(), 1);
                drop(lock);
                assert_eq!(Arc::strong_count(&owned), 1);
            }

            fn formats_without_blocking() {
                let lock = $Lock::new(7);
                let text = || format!("{lock:?}");
                let theirs = std::sync::$Lock::new(7);
                let _held = theirs.$lock().unwrap();
                let form = |fields| format!("{} {{ {fields}, .. }}", stringify!($Lock));
                assert_eq!(text(), form("data: 7, poisoned: false"));
                let held = lock.$lock().unwrap();
                assert_eq!(format!("{held:>3} {held:#x?}"), "  7 0x7");
                assert_eq!(text(), format!("{theirs:?}"));
                panic_with(|| held);
                assert_eq!(text(), form("data: 7, poisoned: true"));
            }

            watched!(
                excludes,
                panic_poisons_every_way_to_the_data,
                error_holds_the_lock_until_it_is_dropped,
                sleeper_is_told_of_the_panic_that_woke_it,
                poison_can_be_cleared_and_come_back,
                guard_taken_during_a_panic_does_not_poison,
                panic_that_the_guard_outlives_does_not_poison,
                holds_unsized_data_and_drops_it_once,
                formats_without_blocking,
            );
        }
    };
}

exclusive!(mutex: Mutex, lock, try_lock);
exclusive!(writer: RwLock, write, try_write);

fn readers_share_and_keep_writers_out() {
    let lock = leak(RwLock::new("x"));
    let (first, second) = (lock.read().unwrap(), lock.try_read().unwrap());
    assert_eq!(format!("{first:>2} {second:?}"), " x \"x\"");
    assert!(would_block(lock.try_write()));
    let writer = sleeper(|| *lock.write().unwrap() = "y");
    drop(first);
    writer.assert_sleeps();
    drop(second);
    writer.join();
    assert_eq!(*lock.read().unwrap(), "y");
}

fn readers_see_poison_but_do_not_cause_it() {
    let lock = leak(RwLock::new(7));
    panic_with(|| (lock.read().unwrap(), lock.try_read().unwrap()));
    let held = lock.try_write().unwrap();
    assert!(would_block(lock.try_read()));
    let reader = sleeper(|| *poisoned(lock.read()));
    panic_with(|| held);
    assert_eq!((reader.join(), *try_poisoned(lock.try_read())), (7, 7));
}

fn downgrade_admits_readers_and_no_writer() {
    let lock = leak(RwLock::new(0));
    let mut held = lock.write().unwrap();
    let reader = sleeper(|| *lock.read().unwrap());
    *held = 1;
    let held = RwLockWriteGuard::downgrade(held);
    assert_eq!((reader.join(), *held), (1, 1));
    drop(held);

    let held = lock.write().unwrap();
    let writer = sleeper(|| *lock.write().unwrap() = 2);
    let held = RwLockWriteGuard::downgrade(held);
    writer.assert_sleeps();
    assert_eq!(*held, 1);
    drop(held);
    writer.join();
}

fn downgrade_neither_poisons_nor_clears() {
    let lock = RwLock::new(());
    panic_with(|| RwLockWriteGuard::downgrade(lock.write().unwrap()));
    let mut held = lock.write().ok();
    panic_with(|| OnDrop(|| drop(RwLockWriteGuard::downgrade(held.take().unwrap()))));
    panic_with(|| lock.write().unwrap());
    drop(RwLockWriteGuard::downgrade(poisoned(lock.write())));
    assert!(lock.is_poisoned());
}

/// Sets the value to 1 and waits. Returns the value, plus 1 after a timeout, and whether it is poisoned.
type Wait = fn(&Condvar, &Mutex<u8>) -> (u8, bool);

#[expect(deprecated)]
const WAITS: [Wait; 6] = {
    fn seen<T>(result: LockResult<T>, value: impl FnOnce(T) -> u8) -> (u8, bool) {
        let is_poisoned = result.is_err();
        let inner = result.unwrap_or_else(PoisonError::into_inner);
        (value(inner), is_poisoned)
    }
    macro_rules! wait {
        ($method:ident($($argument:expr),*), $value:expr) => {
            |condvar, mutex| {
                let mut guard = mutex.lock().unwrap();
                *guard = 1;
                seen(condvar.$method(guard, $($argument),*), $value)
            }
        };
    }
    [
        wait!(wait(), |guard| *guard),
        wait!(wait_while(|v| *v == 1), |guard| *guard),
        wait!(wait_timeout(NEVER), |(g, end)| *g
            + u8::from(end.timed_out())),
        wait!(wait_timeout(Duration::MAX), |(g, end)| *g
            + u8::from(end.timed_out())),
        wait!(wait_timeout_ms(u32::MAX), |(g, woken)| *g
            + u8::from(!woken)),
        wait!(wait_timeout_while(Duration::MAX, |v| *v == 1), |(
            g,
            end,
        )| *g
            + u8::from(end.timed_out())),
    ]
};

fn every_wait_is_woken_and_reports_poison() {
    for (wait, panics) in WAITS.into_iter().flat_map(|w| [(w, false), (w, true)]) {
        let (condvar, mutex) = leak((Condvar::default(), Mutex::new(0)));
        let waiter = spawn(move || wait(condvar, mutex));
        eventually("it waits", || *mutex.lock().unwrap() == 1);
        let mut held = mutex.lock().unwrap();
        *held = 2;
        condvar.notify_one();
        if panics {
            panic_with(|| held);
        } else {
            drop(held);
        }
        assert_eq!(waiter.join(), (2, panics));
        assert!(!would_block(mutex.try_lock()));
    }
}

fn notify_all_wakes_all_and_conditions_are_tested_again() {
    let (condvar, mutex) = leak((Condvar::new(), Mutex::new((0, false))));
    let is_closed = |(tests, open): &mut (u32, bool)| {
        *tests += 1;
        !*open
    };
    let untimed = spawn(move || {
        condvar
            .wait_while(mutex.lock().unwrap(), is_closed)
            .unwrap()
            .1
    });
    let timed = spawn(move || {
        let result = condvar.wait_timeout_while(mutex.lock().unwrap(), NEVER, is_closed);
        result.unwrap().0.1
    });
    eventually("both wait", || mutex.lock().unwrap().0 >= 2);
    condvar.notify_all();
    eventually("both wait again", || mutex.lock().unwrap().0 >= 4);
    mutex.lock().unwrap().1 = true;
    condvar.notify_all();
    assert_eq!(join_all([untimed, timed]), [true; 2]);
}

#[expect(deprecated)]
fn timeouts_do_not_end_early_and_return_with_the_mutex() {
    let (condvar, mutex) = (Condvar::new(), Mutex::new(()));
    let mut guard = mutex.lock().unwrap();
    for timeout in [Duration::ZERO, SHORT] {
        let ms = timeout.as_millis().try_into().unwrap();
        let first = lasts_at_least(timeout, || condvar.wait_timeout(guard, timeout)).unwrap();
        let second = lasts_at_least(timeout, || condvar.wait_timeout_ms(first.0, ms)).unwrap();
        let wait = || condvar.wait_timeout_while(second.0, timeout, |()| true);
        let third = lasts_at_least(timeout, wait).unwrap();
        assert!(first.1.timed_out() && !second.1 && third.1.timed_out());
        assert!(would_block(mutex.try_lock()));
        guard = third.0;
    }
}

fn condition_that_ends_with_the_time_is_no_timeout() {
    let (condvar, mutex) = (Condvar::new(), Mutex::new(true));
    let (mut guard, mut timeout) = (mutex.lock().unwrap(), SHORT);
    // A thread that is preempted for the whole timeout tests the condition only once.
    loop {
        let (mut tests, end);
        (tests, *guard) = (0, true);
        let once = |first: &mut bool| {
            tests += 1;
            std::mem::take(first)
        };
        (guard, end) = condvar.wait_timeout_while(guard, timeout, once).unwrap();
        assert_eq!(end.timed_out(), tests == 1);
        if tests == 2 {
            break;
        }
        timeout *= 2;
    }
}

fn only_a_real_wait_reports_earlier_poison() {
    let (condvar, mutex) = (Condvar::new(), Mutex::new(()));
    panic_with(|| mutex.lock());
    let guard = condvar
        .wait_while(poisoned(mutex.lock()), |()| false)
        .unwrap();
    let (guard, end) = condvar
        .wait_timeout_while(guard, NEVER, |()| false)
        .unwrap();
    assert!(!end.timed_out());
    assert!(poisoned(condvar.wait_timeout(guard, SHORT)).1.timed_out());
}

fn panic_in_a_condition_or_after_a_wait_poisons() {
    let (condvar, mutex) = (Condvar::new(), Mutex::new(()));
    let lock = || {
        mutex.clear_poison();
        mutex.try_lock().unwrap()
    };
    panic_with(|| condvar.wait_while(lock(), |()| unwind()));
    assert!(mutex.is_poisoned());
    panic_with(|| condvar.wait_timeout_while(lock(), NEVER, |()| unwind()));
    assert!(mutex.is_poisoned());
    panic_with(|| condvar.wait_timeout(lock(), Duration::ZERO));
    assert!(mutex.is_poisoned());
    panic_with(|| OnDrop(|| drop(condvar.wait_timeout(lock(), Duration::ZERO))));
    assert!(!mutex.is_poisoned());
    assert_eq!(format!("{condvar:?}"), "Condvar { .. }");
}

watched!(
    readers_share_and_keep_writers_out,
    readers_see_poison_but_do_not_cause_it,
    downgrade_admits_readers_and_no_writer,
    downgrade_neither_poisons_nor_clears,
    every_wait_is_woken_and_reports_poison,
    notify_all_wakes_all_and_conditions_are_tested_again,
    timeouts_do_not_end_early_and_return_with_the_mutex,
    condition_that_ends_with_the_time_is_no_timeout,
    only_a_real_wait_reports_earlier_poison,
    panic_in_a_condition_or_after_a_wait_poisons,
);
