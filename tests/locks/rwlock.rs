//! The reader-writer lock on real threads.
#![cfg(not(futexkit_loom))]

use futexkit::{RwLockReadGuard, RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard};
use nix::sys::mman::MapFlags;
use static_assertions::{assert_eq_size, assert_impl_all, assert_not_impl_any};
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use support::memory::{map, revoke};
use support::process::{forked, isolated};
use support::sched::{become_realtime, pin_to_one_cpu};
use support::seccomp::forbid_syscalls;
use support::signals::{storm, while_frozen, while_frozen_up_to, without_help_from};
use support::threads::{Watched, join_all, sleeper, spawn, timed_sleeper, woken_by};
use support::{GRACE, SHORT, eventually, lasts_at_least, leak, past, unwind};

pub type Lock = futexkit::RwLock<u32>;
/// Takes the lock in one mode and returns the guard.
pub type Hold = fn(&'static Lock) -> Box<dyn Guard>;
pub trait Guard {}
impl<T> Guard for T {}

pub const MODES: [Hold; 3] = [
    |lock| Box::new(lock.read()),
    |lock| Box::new(lock.upgradable_read()),
    |lock| Box::new(lock.write()),
];

assert_eq_size!(futexkit::RwLock<()>, u64);
assert_impl_all!(Lock: Send, Sync, Default);
assert_not_impl_any!(futexkit::RwLock<Cell<u8>>: Sync);
assert_not_impl_any!(RwLockWriteGuard<'static, Cell<u8>>: Send, Sync);

watched!(
    writer_that_comes_during_a_fair_hand_off_is_woken_after_it,
    upgrader_is_woken_when_a_fair_turn_for_readers_ends,
    modes_exclude_what_they_should,
    every_operation_at_once_keeps_exclusion,
    readers_pass_an_upgradable_holder_and_those_who_wait_for_it,
    writer_that_gives_up_lets_readers_in,
    upgrade_that_gives_up_keeps_its_guard,
    downgrade_wakes_readers_and_no_writer_comes_between,
    unlock_wakes_one_writer,
    fair_unlock_serves_readers_then_a_writer,
    writer_gives_way_to_a_starving_waiter,
    reader_gives_way_to_a_waiting_writer,
    fair_read_unlock_keeps_the_lock_for_a_sleeping_writer,
    nobody_starves_beside_busy_threads,
    huge_and_past_timeouts,
    signals_do_not_change_timeouts,
    panic_releases_every_mode,
    no_syscall_once_waiters_have_left,
    next_owner_frees_the_lock,
    child_of_a_fork_forgets_the_waiters,
    works_in_a_thread_local_destructor,
);

pub fn fresh() -> &'static Lock {
    leak(Lock::new(0))
}

fn reader(lock: &'static Lock) -> Watched<u32> {
    sleeper(|| *lock.read())
}

fn add(lock: &Lock) -> u32 {
    let mut guard = lock.write();
    *guard += 1;
    *guard
}

fn writer(lock: &'static Lock) -> Watched<u32> {
    sleeper(|| add(lock))
}

/// Whether a read, an upgradable read and a write would succeed.
pub fn admits(lock: &Lock) -> [bool; 3] {
    let read = lock.try_read().is_some();
    let upgradable = lock.try_upgradable_read().is_some();
    [read, upgradable, lock.try_write().is_some()]
}

/// Threads mix every operation. A writer makes the value odd for a moment.
fn contend(lock: &'static Lock, rounds: u32) {
    let start = *lock.read();
    let write = |value: &mut u32| {
        *value += 1;
        std::hint::black_box(&mut *value);
        if *value % 512 == 1 {
            std::thread::sleep(SHORT / 5);
        }
        *value += 1;
        2
    };
    let read = |value: &u32| {
        assert_eq!(value % 2, 0, "a reader met a writer");
        0
    };
    let brief = Duration::from_micros(30);
    let step = move |n: u32| match n % 9 {
        0 => write(&mut lock.write()),
        1 => lock.try_write_for(brief).map_or(0, |mut g| write(&mut g)),
        2 => lock.try_read_for(brief).map_or(0, |g| read(&g)),
        3 => write(&mut Upgradable::upgrade(lock.upgradable_read())),
        4 => lock.try_upgradable_read_for(brief).map_or(0, |guard| {
            Upgradable::try_upgrade_for(guard, brief).map_or(0, |mut g| write(&mut g))
        }),
        5 => {
            let mut guard = lock.write();
            RwLockWriteGuard::bump(&mut guard);
            write(&mut guard) + read(&RwLockWriteGuard::downgrade(guard))
        }
        _ => read(&lock.read()),
    };
    let threads = (0..6).map(|n| spawn(move || (n..n + rounds).map(step).sum::<u32>()));
    let added: u32 = join_all(threads).iter().sum();
    assert_eq!(*lock.read(), start + added);
    assert_eq!(admits(lock), [true; 3]);
}

fn modes_exclude_what_they_should() {
    // SAFETY: all-zero bytes are promised to be an unlocked lock, and are a `u32`.
    let lock: &Lock = leak(unsafe { std::mem::zeroed() });
    let expected = [[true, true, false], [true, false, false], [false; 3]];
    for (hold, expected) in MODES.into_iter().zip(expected) {
        assert!(!lock.is_locked());
        let _guard = hold(lock);
        assert_eq!(admits(lock), expected);
        assert!(lock.is_locked());
        assert_eq!(lock.is_locked_exclusive(), !expected[0]);
        assert_eq!(format!("{lock:?}").contains('0'), expected[0]);
    }
}

fn every_operation_at_once_keeps_exclusion() {
    contend(fresh(), 10_000);
}

fn readers_pass_an_upgradable_holder_and_those_who_wait_for_it() {
    let lock = fresh();
    let guard = lock.upgradable_read();
    let waiters = [writer(lock), sleeper(|| *lock.upgradable_read())];
    assert_eq!(*lock.read(), 0);
    *Upgradable::upgrade(guard) = 10;
    assert_eq!(join_all(waiters)[0], 11);
}

fn writer_that_gives_up_lets_readers_in() {
    let lock = fresh();
    let _guard = lock.read();
    let quitter = timed_sleeper(|| lock.try_write_for(10 * SHORT).is_some());
    assert!(!lock.is_locked_exclusive());
    join_all([(); 3].map(|()| timed_sleeper(|| *lock.read())));
    assert!(!quitter.join());
    assert_eq!(admits(lock), [true, true, false]);
}

fn upgrade_that_gives_up_keeps_its_guard() {
    let lock = fresh();
    let (plain, guard) = (lock.read(), lock.upgradable_read());
    let guard = Upgradable::try_upgrade(guard).unwrap_err();
    let guard = lasts_at_least(SHORT, || Upgradable::try_upgrade_for(guard, SHORT)).unwrap_err();
    assert_eq!(admits(lock), [true, false, false]);
    drop(plain);
    assert!(Upgradable::try_upgrade_until(guard, past()).is_ok());
}

fn downgrade_wakes_readers_and_no_writer_comes_between() {
    let lock = fresh();
    let mut guard = lock.write();
    let (readers, writer) = ([reader(lock), reader(lock)], writer(lock));
    *guard = 5;
    let guard = RwLockWriteGuard::downgrade_to_upgradable(guard);
    assert_eq!(join_all(readers), [5, 5]);
    let guard = Upgradable::downgrade(guard);
    eventually("the writer bars readers", || lock.try_read().is_none());
    assert_eq!(*guard, 5);
    drop(guard);
    assert_eq!(writer.join(), 6);
}

fn unlock_wakes_one_writer() {
    let lock = fresh();
    let guard = lock.write();
    let keep = || sleeper(|| std::mem::forget(lock.write()));
    let writers = [keep(), keep(), keep()];
    assert_eq!(woken_by(&writers, || drop(guard)), 1);
}

fn fair_unlock_serves_readers_then_a_writer() {
    let lock = fresh();
    let guard = lock.write();
    let sleepers = [writer(lock), reader(lock), reader(lock)];
    while_frozen_up_to(20, &sleepers[0], || {
        RwLockWriteGuard::unlock_fair(guard);
        assert!(lock.try_upgradable_read().is_none());
    });
    assert_eq!(join_all(sleepers), [1, 0, 0]);
}

fn fair_read_unlock_keeps_the_lock_for_a_sleeping_writer() {
    let lock = fresh();
    let guard = lock.read();
    let sleeping = writer(lock);
    let late = without_help_from(&sleeping, || {
        RwLockReadGuard::unlock_fair(guard);
        assert_eq!(admits(lock), [false; 3]);
        assert!(lock.try_read_for(SHORT).is_none());
        assert!(lock.try_upgradable_read_for(SHORT).is_none());
        assert!(lock.try_write_for(SHORT).is_none());
        writer(lock)
    });
    assert_eq!(join_all([sleeping, late]), [1, 2]);
    assert_eq!(admits(lock), [true; 3]);
}

fn writer_gives_way_to_a_starving_waiter() {
    let waits = [reader, writer].into_iter();
    for (wait, tries) in waits.flat_map(|wait| [(wait, false), (wait, true)]) {
        let lock = fresh();
        let guard = lock.write();
        let starving = wait(lock);
        std::thread::sleep(SHORT);
        // The signal makes it look again, now that its patience is over.
        while_frozen_up_to(20, &starving, || ());
        starving.assert_sleeps();
        without_help_from(&starving, || {
            drop(guard);
            lasts_at_least(GRACE, || match tries {
                true => drop(lock.try_write().unwrap()),
                false => drop(lock.write()),
            });
        });
        starving.join();
        assert_eq!(admits(lock), [true; 3]);
    }
}

fn reader_gives_way_to_a_waiting_writer() {
    let lock = fresh();
    let mut guard = lock.read();
    let waiting = writer(lock);
    without_help_from(&waiting, || {
        lasts_at_least(GRACE, || RwLockReadGuard::unlocked(&mut guard, || ()));
    });
    drop(guard);
    waiting.join();
}

fn nobody_starves_beside_busy_threads() {
    for busy in MODES {
        let (lock, stop) = (fresh(), leak(AtomicBool::new(false)));
        let hogs = [(); 3].map(|()| {
            spawn(move || {
                while !stop.load(Relaxed) {
                    let _guard = busy(lock);
                    std::thread::sleep(Duration::from_micros(100));
                }
            })
        });
        for hold in MODES.repeat(5) {
            eventually("the hogs are at work", || lock.is_locked());
            drop(hold(lock));
        }
        stop.store(true, Relaxed);
        join_all(hogs);
    }
}

fn huge_and_past_timeouts() {
    let lock = fresh();
    let in_no_time = || {
        let read = lock.try_read_until(past()).is_some();
        let upgradable = lock.try_upgradable_read_until(past()).is_some();
        [read, upgradable, lock.try_write_until(past()).is_some()]
    };
    assert_eq!(in_no_time(), [true; 3]);
    for hold in MODES {
        let _guard = hold(lock);
        assert_eq!(in_no_time(), admits(lock));
    }
    let guard = lock.write();
    let waiters = [
        sleeper(|| lock.try_read_for(Duration::MAX).is_some()),
        sleeper(|| lock.try_upgradable_read_for(Duration::MAX).is_some()),
        sleeper(|| lock.try_write_for(Duration::MAX).is_some()),
    ];
    drop(guard);
    assert_eq!(join_all(waiters), [true; 3]);
}

fn signals_do_not_change_timeouts() {
    let (read, written) = (fresh(), fresh());
    let _guards = (read.read(), written.write());
    assert!(storm(|timeout| read.try_write_for(timeout).is_none()));
    assert!(storm(|timeout| written.try_write_for(timeout).is_none()));
    assert!(storm(|timeout| written.try_read_for(timeout).is_none()));
}

fn panic_releases_every_mode() {
    for hold in MODES {
        let lock = fresh();
        let guard = hold(lock);
        let next = writer(lock);
        let unwound = catch_unwind(AssertUnwindSafe(move || {
            let _guard = guard;
            unwind();
        }));
        assert!(unwound.is_err());
        assert_eq!(next.join(), 1);
    }
}

fn no_syscall_once_waiters_have_left() {
    isolated(|| {
        let (read, written) = (fresh(), fresh());
        contend(read, 500);
        contend(written, 500);
        let guards = (read.read(), written.write());
        for lock in [read, written] {
            join_all([2, 1, 3].into_iter().flat_map(|n| {
                [
                    timed_sleeper(move || drop(lock.try_write_for(n * SHORT))),
                    timed_sleeper(move || drop(lock.try_read_for(n * SHORT))),
                ]
            }));
        }
        forbid_syscalls();
        drop(guards);
        for lock in [read, written] {
            assert_eq!(admits(lock), [true; 3]);
            let guard = Upgradable::upgrade(lock.upgradable_read());
            drop((RwLockWriteGuard::downgrade(guard), lock.read()));
            RwLockWriteGuard::unlock_fair(lock.write());
        }
    });
}

fn next_owner_frees_the_lock() {
    isolated(|| {
        pin_to_one_cpu();
        for hold in MODES.repeat(10) {
            let lock = map(Lock::new(0), MapFlags::MAP_PRIVATE);
            let guard = hold(lock);
            let next = sleeper(|| {
                // Where permitted, this makes it preempt the unlock.
                become_realtime();
                add(lock);
                // SAFETY: the lock is from `map`, and this was its last user.
                unsafe { revoke(lock) };
            });
            drop(guard);
            next.join();
        }
    });
}

fn child_of_a_fork_forgets_the_waiters() {
    isolated(|| {
        for hold in MODES {
            let lock = fresh();
            let guard = hold(lock);
            let held = admits(lock);
            let waiters = [writer(lock), writer(lock), timed_sleeper(|| *lock.read())];
            std::thread::sleep(SHORT);
            // They look again, and are starving now.
            for waiter in &waiters {
                while_frozen_up_to(20, waiter, || ());
                waiter.settle();
            }
            let mut guard = Some(guard);
            // SAFETY: the other threads sleep on the lock or have ended.
            unsafe {
                forked(|| {
                    assert_eq!(admits(lock), held);
                    guard = None;
                    assert!(!lock.is_locked());
                    contend(lock, 500);
                });
            }
            drop(guard);
            join_all(waiters);
        }
    });
}

fn works_in_a_thread_local_destructor() {
    struct AddsOnExit(&'static Lock);
    impl Drop for AddsOnExit {
        fn drop(&mut self) {
            add(self.0);
        }
    }
    thread_local!(static LAST: Cell<Option<AddsOnExit>> = const { Cell::new(None) });
    let lock = fresh();
    let guard = lock.read();
    let thread = spawn(|| LAST.set(Some(AddsOnExit(lock))));
    eventually("the destructor waits", || lock.try_read().is_none());
    drop(guard);
    thread.join();
    assert_eq!(*lock.read(), 1);
}

fn writer_that_comes_during_a_fair_hand_off_is_woken_after_it() {
    let lock = leak(futexkit::RwLock::new(Vec::new()));
    let guard = lock.write();
    let first = sleeper(|| lock.write().push("first"));
    let late = while_frozen(&first, || {
        RwLockWriteGuard::unlock_fair(guard);
        sleeper(|| lock.write().push("late"))
    });
    join_all([first, late]);
    assert_eq!(*lock.read(), ["first", "late"]);
}

fn upgrader_is_woken_when_a_fair_turn_for_readers_ends() {
    let lock = leak(futexkit::RwLock::new(0));
    let guard = lock.write();
    let reader = sleeper(|| *lock.read());
    let upgrader = while_frozen(&reader, || {
        RwLockWriteGuard::unlock_fair(guard);
        sleeper(|| *Upgradable::upgrade(lock.upgradable_read()) += 1)
    });
    assert_eq!(reader.join(), 0);
    upgrader.join();
}
