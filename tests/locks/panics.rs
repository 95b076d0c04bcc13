//! A panic releases the lock and strands no waiter.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::RawMutex;
use futexkit::raw::Bit31;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Instant;
use support::locks::{Lock, Pair, TimedLock, counter, queue_up};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, eventually, unwind};

for_locks!(sleeping: panic_in_a_critical_section_lets_sleepers_in);
for_locks!(any: panic_in_a_predicate_lets_the_broadcast_go_on);
watched!(
    panicking_unlock_leaves_no_waiter_behind,
    panicking_unlock_keeps_the_other_waiters,
    panicking_unlock_lets_a_broadcast_go_on,
);

fn panics<T>(body: impl FnOnce() -> T) -> bool {
    catch_unwind(AssertUnwindSafe(body)).is_err()
}

fn panic_in_a_critical_section_lets_sleepers_in<R: TimedLock>() {
    let mutex = counter::<R>();
    let guard = mutex.lock();
    let waiters = queue_up(mutex, 3);
    assert!(panics(|| {
        let _guard = guard;
        unwind()
    }));
    join_all(waiters);
    assert_eq!(mutex.try_lock().as_deref(), Some(&3));
}

fn panic_in_a_predicate_lets_the_broadcast_go_on<R: Lock>() {
    let pair = Pair::<R>::fresh();
    let predicate = |n: &mut usize| *n == 0 || unwind();
    let wait = move || panics(|| pair.condvar.wait_while(&mut pair.mutex.lock(), predicate));
    let (panickers, others) = ([(); 4].map(|()| sleeper(wait)), pair.waiters(3));
    *pair.mutex.lock() = 1;
    assert_eq!(pair.condvar.notify_all(), 7);
    assert_eq!(join_all(panickers), [true; 4]);
    join_all(others);
    assert_eq!(pair.mutex.try_lock().as_deref(), Some(&4));
}

thread_local! {
    /// Runs in this thread's next `Foreign::unlock`, which then panics.
    static BEFORE_PANIC: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// Somebody else's mutex: it has no timed forms, and its unlock may panic, as lock_api allows.
struct Foreign(Bit31);

// SAFETY: `Bit31` provides the exclusion, and `unlock` releases it before any panic.
unsafe impl RawMutex for Foreign {
    const INIT: Self = Self(Bit31::INIT);
    type Guard = <Bit31 as RawMutex>::Guard;

    fn lock(&self) -> Self::Guard {
        self.0.lock()
    }

    fn try_lock(&self) -> Option<Self::Guard> {
        self.0.try_lock()
    }

    unsafe fn unlock(&self, guard: Self::Guard) {
        // SAFETY: the caller holds this lock, and so the inner one.
        unsafe { self.0.unlock(guard) };
        if let Some(action) = BEFORE_PANIC.take() {
            action();
            unwind();
        }
    }

    fn is_locked(&self) -> bool {
        self.0.is_locked()
    }
}

fn wait_with_panicking_unlock(pair: &Pair<Foreign>, before_panic: impl FnOnce() + 'static) {
    let mut guard = pair.mutex.lock();
    BEFORE_PANIC.set(Some(Box::new(before_panic)));
    assert!(panics(|| pair.condvar.wait(&mut guard)));
    assert!(
        pair.mutex.is_locked(),
        "the surviving guard must own the mutex"
    );
}

fn panicking_unlock_leaves_no_waiter_behind() {
    let pair = Pair::<Foreign>::fresh();
    wait_with_panicking_unlock(pair, || ());
    assert!(!pair.condvar.notify_one());
    BEFORE_PANIC.set(Some(Box::new(|| ())));
    assert!(panics(|| pair.wait_until(Instant::now() + NEVER)));
    assert_eq!(pair.condvar.notify_all(), 0);
    assert!(!pair.mutex.is_locked());
}

fn panicking_unlock_keeps_the_other_waiters() {
    let pair = Pair::<Foreign>::fresh();
    let mut waiters = pair.waiters(2);
    spawn(|| wait_with_panicking_unlock(pair, || ())).join();
    waiters.push(pair.waiter());
    assert_eq!(pair.condvar.notify_all(), 3);
    join_all(waiters);
}

fn panicking_unlock_lets_a_broadcast_go_on() {
    for ahead in [0, 1, 5] {
        let pair = Pair::<Foreign>::fresh();
        let waiters = pair.waiters(ahead);
        // The broadcast finds the panicking thread queued, with others behind it.
        wait_with_panicking_unlock(pair, move || {
            drop(pair.waiters(8));
            assert_eq!(pair.condvar.notify_all(), ahead + 9);
        });
        join_all(waiters);
        eventually("all waiters return", || *pair.mutex.lock() == ahead + 8);
    }
}
