//! The contention figures.

use crate::{assert_names_lines, row};
use futexkit::checked::{RwLockUpgradableReadGuard as Up, *};
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};
use support::process::{forked, isolated};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, eventually, leak};

watched!(
    waits_and_holds_are_counted_at_their_sites,
    condvar_wait_is_not_hold_time,
    dropped_locks_are_folded_by_name,
    living_locks_are_merged_by_name,
    every_kind_of_wait_is_listed,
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

fn living_locks_are_merged_by_name() {
    let [a, b, c] = leak([(); 3].map(|()| Mutex::named("namesake", ())));
    drop(c.lock());
    let guards = (a.lock(), b.lock());
    let waiter = spawn(|| drop(b.lock()));
    eventually("it waits", || row("namesake").waiters.len() == 1);
    let lock = row("namesake");
    assert_eq!((lock.alive, lock.dropped, lock.acquisitions), (3, 0, 3));
    let ids = [a, b].map(|it| it.holders()[0].lock_id);
    assert!(ids[0] != ids[1] && lock.holders.iter().map(|it| it.lock_id).eq(ids));
    assert_eq!(lock.waiters[0].lock_id, ids[1]);
    let (table, id, thread) = (report().to_string(), ids[1], waiter.tid());
    assert!(table.contains("1  namesake (3 locks)"), "{table}");
    assert!(table.contains(&format!("#{id} wanted by thread {thread}")));
    drop(guards);
    waiter.join();
}

fn every_kind_of_wait_is_listed() {
    let lock = leak(RwLock::named("awaited", ()));
    let waiters = || row("awaited").waiters;
    let guard = lock.read();
    #[rustfmt::skip]
    let calls: [(fn(&_), _, _); 4] = [
        (|it: &RwLock<()>| drop(Up::upgrade(it.upgradable_read())), line!(), (true, false)),
        (|it: &RwLock<()>| drop(it.try_write_for(NEVER)), line!(), (true, true)),
        (|it: &RwLock<()>| drop(it.upgradable_read()), line!(), (false, false)),
        (|it: &RwLock<()>| drop(it.write()), line!(), (true, false)),
    ];
    let mut threads = Vec::new();
    for (index, (call, line, how)) in calls.into_iter().enumerate() {
        threads.push(spawn(move || call(lock)));
        eventually("it is listed", || waiters().len() > index);
        let id = threads[index].tid() as u32;
        let it = waiters().into_iter().find(|it| it.thread_id == id).unwrap();
        assert_eq!((it.site.line(), (it.exclusive, it.timed)), (line, how));
    }
    assert!(lock.try_write_for(SHORT).is_none());
    assert_eq!(waiters().len(), 4);
    drop(guard);
    join_all(threads);
    assert!(waiters().is_empty());
}

#[test]
fn live_deadlock_comes_first_and_stays_with_the_parent() {
    isolated(|| {
        set_handler(|_| ());
        drop_after_a_wait("past", Duration::ZERO);
        let (a, b) = leak((Mutex::named("a", ()), Mutex::named("b", ())));
        let meet = leak(Barrier::new(2));
        for (first, second) in [(a, b), (b, a)] {
            spawn(move || drop((first.lock(), meet.wait(), second.lock())));
        }
        let are_awaited = |locks: &[LockReport]| locks.iter().all(|it| it.waiters.len() == 1);
        eventually("both come first", || {
            report().locks.get(..2).is_some_and(are_awaited)
        });
        for (held, wanted) in [(row("a"), row("b")), (row("b"), row("a"))] {
            assert_eq!(held.holders[0].thread_id, wanted.waiters[0].thread_id);
        }
        // SAFETY: the process is isolated, and its other threads only wait for those two locks.
        unsafe { forked(|| assert!(row("a").waiters.is_empty())) };
    });
}

/// Later versions of the crate may add to the stored form, but must keep all of this.
#[cfg(feature = "serde")]
#[test]
fn serialised_report_has_all_that_the_stored_sample_has() {
    use serde_json::Value;

    fn covers(now: &Value, sample: &Value) -> bool {
        match (now, sample) {
            (_, Value::Object(fields)) => fields.iter().all(|(key, it)| covers(&now[key], it)),
            (_, Value::Array(items)) => covers(&now[0], &items[0]),
            _ => std::mem::discriminant(now) == std::mem::discriminant(sample),
        }
    }

    isolated(|| {
        let mutex = leak(Mutex::named("stored", ()));
        let contend = || {
            let guard = mutex.lock();
            let waiter = spawn(|| drop(mutex.lock()));
            eventually("it waits", || !row("stored").waiters.is_empty());
            let report = report();
            drop(guard);
            waiter.join();
            report
        };
        let (_, report) = (contend(), contend());
        let now = serde_json::to_value(&report).unwrap();
        let sample = serde_json::from_str(include_str!("report-v1.json")).unwrap();
        assert!(covers(&now, &sample), "{now:#}");
        assert_eq!(now["version"], 1);
        let (lock, stored) = (&report.locks[0], &now["locks"][0]);
        assert_eq!(stored["total_wait"], lock.total_wait.as_secs_f64());
        assert_eq!(
            stored["waiters"][0]["site"]["line"],
            lock.waiters[0].site.line()
        );
    });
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
