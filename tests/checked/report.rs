//! The contention figures.

use crate::support::process::isolated;
use crate::support::threads::{sleeper, spawn};
use crate::support::{SHORT, leak};
use crate::{assert_names_lines, row};
use futexkit::checked::*;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

watched!(
    waits_and_holds_are_counted_at_their_sites,
    condvar_wait_is_not_hold_time,
    dropped_locks_are_folded_by_name,
    readers_lose_no_count,
    table_escapes_control_characters,
);

fn waits_and_holds_are_counted_at_their_sites() {
    let mutex = leak(Mutex::named("counted", ()));
    let (guard, held) = (mutex.lock(), line!());
    let waiter = sleeper(|| (mutex.lock(), line!()).1);
    assert!(mutex.try_lock().is_none());
    assert_eq!(row("counted").holders[0].site.line(), held);
    sleep(SHORT);
    drop(guard);
    let waited = waiter.join();
    let lock = row("counted");
    assert_eq!((lock.acquisitions, lock.contended), (2, 1));
    assert!(lock.longest_wait >= SHORT && lock.total_wait == lock.longest_wait);
    assert!(lock.longest_hold >= SHORT && lock.total_hold >= lock.longest_hold);
    assert_eq!(lock.sites[0].total_wait, lock.total_wait);
    assert_names_lines(&report().to_string(), &[waited]);
}

fn condvar_wait_is_not_hold_time() {
    let mutex = Mutex::named("waited on", ());
    let start = Instant::now();
    let mut guard = mutex.lock();
    Condvar::new().wait_while_for(&mut guard, |()| true, SHORT * 5);
    assert_eq!(mutex.holders()[0].site.line(), line!() - 1);
    drop(guard);
    let whole = start.elapsed();
    assert!(row("waited on").total_hold + SHORT * 5 / 2 <= whole);
}

fn drop_after_a_wait(name: &'static str, wait: Duration) {
    let mutex = Arc::new(Mutex::named(name, ()));
    let (guard, shared) = (mutex.lock(), Arc::clone(&mutex));
    let waiter = sleeper(move || drop(shared.lock()));
    sleep(wait);
    drop(guard);
    waiter.join();
}

#[test]
fn only_the_1024_worst_names_of_dropped_locks_are_kept() {
    isolated(|| {
        let brief = |number: u32| drop_after_a_wait(number.to_string().leak(), Duration::ZERO);
        (0..1024).for_each(brief);
        let before = report().locks;
        assert_eq!(before.len(), 1024);
        let least = before[1023].total_wait;
        drop_after_a_wait("newcomer", least + SHORT);
        let after = report().locks;
        assert_eq!((after.len(), row("newcomer").dropped), (1024, 1));
        let is_gone = |lock: &&LockReport| after.iter().all(|kept| kept.name != lock.name);
        assert_eq!(before.iter().find(is_gone).unwrap().total_wait, least);
    });
}

fn dropped_locks_are_folded_by_name() {
    for _ in 0..3 {
        drop_after_a_wait("short-lived", Duration::ZERO);
    }
    let lock = row("short-lived");
    assert_eq!((lock.dropped, lock.acquisitions, lock.contended), (3, 6, 3));
    assert_eq!((lock.sites.len(), lock.sites[0].contended), (1, 3));
}

fn readers_lose_no_count() {
    let lock = leak(RwLock::named("read often", ()));
    let readers = [(); 12].map(|()| spawn(|| (0..5000).for_each(|_| drop(lock.read()))));
    readers.into_iter().for_each(|reader| reader.join());
    assert_eq!(row("read often").acquisitions, 60_000);
    assert!(lock.holders().is_empty());
}

fn table_escapes_control_characters() {
    let mutex = Mutex::named("red\x1b[31m\n", ());
    drop(mutex.lock());
    assert!(report().to_string().contains(r"red\u{1b}[31m\n"));
}
