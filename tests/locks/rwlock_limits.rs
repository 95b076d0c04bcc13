//! The reader-writer lock with its counts full.
#![cfg(not(loom))]

use crate::rwlock::{MODES, admits, fresh};
use crate::support::threads::{join_all, sleeper, spawn};
use crate::support::{NEVER, SHORT, lasts_at_least};
use futexkit::futex::Futex;
use futexkit::{RwLockReadGuard, RwLockUpgradableReadGuard as Upgradable};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

watched!(
    full_reader_count_is_refused,
    full_sleeper_count_strands_nobody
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

/// One real sleeper and 8,190 pretended ones fill a count, as laid out in src/rwlock/sleepers.rs.
fn full_sleeper_count_strands_nobody() {
    const FULL: u32 = (1 << 13) - 1;
    const BOTH_COUNTS: u32 = (1 << 26) - 1;
    for (hold, one) in MODES.into_iter().zip([1, FULL + 1, FULL + 1]) {
        let lock = fresh();
        // SAFETY: the raw lock is two futexes in C's layout, and only the counts are changed.
        let [_, sleepers] = unsafe { &*std::ptr::from_ref(lock.raw()).cast::<[Futex; 2]>() };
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
