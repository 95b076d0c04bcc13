//! The reader-writer lock with its counts full.
#![cfg(not(futexkit_loom))]

use crate::rwlock::{Lock, MODES, admits, fresh};
use futexkit::futex::Futex;
use futexkit::{RwLockReadGuard, RwLockUpgradableReadGuard as Upgradable};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{Builder, JoinHandle};
use std::time::Duration;
use support::process::isolated;
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, eventually, lasts_at_least, skip};

watched!(
    full_reader_count_is_refused,
    full_sleeper_count_strands_nobody,
    more_writers_than_can_be_counted_all_finish,
    more_readers_than_can_be_counted_all_finish,
);

fn full_reader_count_is_refused() {
    let lock = fresh();
    let guards: Vec<RwLockReadGuard<'_, u32>> = std::iter::from_fn(|| lock.try_read()).collect();
    assert_eq!(guards.len(), 131_071);
    let ways: [&dyn Fn(); 3] = [
        &|| drop(lock.read()),
        &|| drop(lock.try_read_for(NEVER)),
        &|| drop(Upgradable::downgrade(lock.upgradable_read())),
    ];
    for way in ways {
        let panic = catch_unwind(AssertUnwindSafe(way)).unwrap_err();
        let message = panic.downcast::<String>().unwrap();
        assert!(message.contains("too many read guards"), "{message}");
        assert_eq!(admits(lock), [false, true, false]);
    }
    drop(guards);
    assert_eq!(admits(lock), [true; 3]);
}

const FULL: u32 = (1 << 13) - 1;
const BOTH_COUNTS: u32 = (1 << 26) - 1;

/// The counts of waiters, as laid out in src/rwlock/sleepers.rs.
fn sleepers(lock: &Lock) -> &Futex {
    // SAFETY: the raw lock is two futexes in C's layout, and the one that holds the lock is left alone.
    unsafe { &(*std::ptr::from_ref(lock.raw()).cast::<[Futex; 2]>())[1] }
}

/// One real sleeper and 8,190 pretended ones fill a count.
fn full_sleeper_count_strands_nobody() {
    for (hold, one) in MODES.into_iter().zip([1, FULL + 1, FULL + 1]) {
        let lock = fresh();
        let sleepers = sleepers(lock);
        let counts = || sleepers.load(Relaxed) & BOTH_COUNTS;
        let guard = lock.write();
        let counted = sleeper(move || drop(hold(lock)));
        assert_eq!(counts(), one);
        sleepers.fetch_add((FULL - 1) * one, Relaxed);

        let uncounted = [(); 3].map(|()| sleeper(move || drop(hold(lock))));
        let quitter = spawn(|| {
            assert!(lasts_at_least(SHORT, || lock.try_read_for(SHORT)).is_none());
            assert!(lasts_at_least(SHORT, || lock.try_write_for(SHORT)).is_none());
        });
        quitter.join();
        assert_eq!(counts(), FULL * one);

        drop(guard);
        counted.join();
        join_all(uncounted);
        assert_eq!(counts(), (FULL - 1) * one);
        assert!(!lock.is_locked());
    }
}

/// Waits for at most so long, and returns whether it got in.
type Wait = fn(&Lock, Duration) -> bool;

const WRITE: Wait = |lock, time| lock.try_write_for(time).map(|mut n| *n += 1).is_some();
const READ: Wait = |lock, time| lock.try_read_for(time).is_some();

/// Overfills the count whose unit is `one` with threads that `wait`, beside a few of the `other` kind.
fn overfill(wait: Wait, other: Wait, one: u32) {
    let lock = fresh();
    let guard = lock.write();
    let start = |wait: Wait, count: u32, time: fn(u32) -> Duration| {
        let small = || Builder::new().stack_size(1 << 16);
        let threads = (0..count).map(|n| small().spawn(move || wait(lock, time(n))));
        threads.collect::<Result<Vec<_>, _>>()
    };
    let entries = |threads: Vec<JoinHandle<bool>>| {
        let entered = threads.into_iter().map(|thread| thread.join().unwrap());
        entered.map(u32::from).sum::<u32>()
    };
    let crowd = || {
        // These are counted, and leave at any stage of what follows.
        let early = start(wait, 100, |n| 3 * n * SHORT)?;
        let patient = start(wait, FULL + 200, |_| NEVER)?;
        let others = start(other, 20, |_| NEVER)?;
        eventually("the count is full", || {
            (sleepers(lock).load(Relaxed) / one) & FULL == FULL
        });
        assert_eq!(entries(start(wait, 50, |_| SHORT)?), 0);
        let racing = start(wait, 100, |n| n * SHORT / 10)?;
        std::io::Result::Ok((early, patient, others, racing))
    };
    let (early, patient, others, racing) = match crowd() {
        Ok(threads) => threads,
        Err(error) => return skip(&format!("needs 9,000 threads: {error}")),
    };
    drop(guard);
    assert_eq!((entries(patient), entries(others)), (FULL + 200, 20));
    let entered = FULL + 200 + entries(early) + entries(racing);
    assert_eq!(*lock.read(), if one == 1 { 20 } else { entered });
    assert_eq!(sleepers(lock).load(Relaxed) & BOTH_COUNTS, 0);
    assert_eq!(admits(lock), [true; 3]);
}

fn more_writers_than_can_be_counted_all_finish() {
    isolated(|| overfill(WRITE, READ, FULL + 1));
}

fn more_readers_than_can_be_counted_all_finish() {
    isolated(|| overfill(READ, WRITE, 1));
}
