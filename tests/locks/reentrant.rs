//! `ReentrantMutex`.
#![cfg(not(futexkit_loom))]

use futexkit::{MappedReentrantMutexGuard, ReentrantMutex, ReentrantMutexGuard};
use static_assertions::{assert_impl_all, assert_not_impl_any};
use std::cell::Cell;
use std::thread;
use support::process::{forked, isolated};
use support::seccomp::forbid_syscalls;
use support::threads::{join_all, sleeper, spawn};
use support::{SHORT, lasts_at_least, leak, unwind};

assert_impl_all!(ReentrantMutex<Cell<u8>>: Send, Sync, Default, std::fmt::Debug);
assert_not_impl_any!(ReentrantMutexGuard<'static, u8>: Send);
assert_not_impl_any!(ReentrantMutexGuard<'static, Cell<u8>>: Send, Sync);
assert_not_impl_any!(MappedReentrantMutexGuard<'static, u8>: Send);

watched!(
    only_the_last_guard_unlocks,
    no_nested_update_is_lost,
    no_later_thread_owns_an_exited_threads_lock,
    panic_releases_every_level,
    child_still_owns_it,
    owner_keeps_its_identity_in_a_thread_local_destructor,
    zero_bytes_lock_without_a_system_call,
);

type Counter = ReentrantMutex<Cell<usize>>;

fn counter() -> &'static Counter {
    leak(Counter::default())
}

fn only_the_last_guard_unlocks() {
    let mutex = counter();
    let (outer, inner) = (mutex.lock(), mutex.try_lock().unwrap());
    let waiter = sleeper(|| mutex.lock().get());
    drop(outer);
    let timed = spawn(|| lasts_at_least(SHORT, || mutex.try_lock_for(SHORT).is_none()));
    assert!(timed.join());
    inner.set(1);
    drop(inner);
    assert_eq!(waiter.join(), 1);
}

fn no_nested_update_is_lost() {
    let mutex = counter();
    let work = || {
        for _ in 0..3000 {
            let outer = mutex.lock();
            let seen = mutex.lock().get();
            outer.set(seen + 1);
        }
    };
    join_all((0..4).map(|_| spawn(work)));
    assert_eq!(mutex.lock().get(), 12_000);
}

fn no_later_thread_owns_an_exited_threads_lock() {
    let mutex = counter();
    spawn(|| std::mem::forget(mutex.lock())).join();
    for _ in 0..2000 {
        let owns = || mutex.is_owned_by_current_thread() || mutex.try_lock().is_some();
        assert!(!thread::spawn(owns).join().unwrap());
    }
}

fn panic_releases_every_level() {
    let mutex = counter();
    let panicking = thread::spawn(|| {
        let _levels = (mutex.lock(), mutex.lock());
        unwind();
    });
    assert!(panicking.join().is_err());
    assert!(mutex.try_lock().is_some());
}

fn child_still_owns_it() {
    isolated(|| {
        let mutex = counter();
        let mut held = Some(mutex.lock());
        let waiter = sleeper(|| drop(mutex.lock()));
        let child = || {
            assert!(mutex.try_lock().is_some());
            assert!(spawn(|| mutex.try_lock().is_none()).join());
            held = None;
            assert!(spawn(|| mutex.try_lock().is_some()).join());
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(child) };
        drop(held);
        waiter.join();
    });
}

fn owner_keeps_its_identity_in_a_thread_local_destructor() {
    static MUTEX: Counter = Counter::new(Cell::new(0));
    struct Relocks(ReentrantMutexGuard<'static, Cell<usize>>);
    impl Drop for Relocks {
        fn drop(&mut self) {
            MUTEX.lock().set(self.0.get() + 1);
        }
    }
    thread_local!(static HELD: Relocks = Relocks(MUTEX.lock()));
    spawn(|| HELD.with(|_| ())).join();
    assert_eq!(MUTEX.lock().get(), 1);
}

fn zero_bytes_lock_without_a_system_call() {
    isolated(|| {
        // SAFETY: the library promises that all-zero bytes are a valid lock.
        let mutex = unsafe { std::mem::zeroed::<Counter>() };
        drop(counter().lock());
        forbid_syscalls();
        drop((mutex.lock(), mutex.lock()));
        assert!(!mutex.is_locked());
    });
}
