//! Who is charged for a wait. The profile is the process's, so each test has its own.

use std::thread::sleep;
use std::time::Duration;

use futexkit::observe::{Profile, profile, set_profiling};
use futexkit::{Mutex, RwLock, Semaphore};

use crate::{holds, line, remote};
use support::memory::allocations_in;
use support::process::isolated;
use support::threads::{join_all, sleeper, spawn};
use support::{SHORT, leak};

fn lines(profile: &Profile) -> Vec<(u32, u32, &'static str)> {
    let rows = profile.rows.iter();
    rows.map(|row| (line(&row.waiter), line(&row.holder), row.action))
        .collect()
}

/// Returns the waiter's line.
fn contend<G>(held: G, wait: impl FnOnce() -> u32 + Send + 'static) -> u32 {
    let waiter = sleeper(wait);
    sleep(SHORT);
    drop(held);
    waiter.join()
}

#[test]
fn a_wait_is_charged_to_both_lines() {
    isolated(|| {
        macro_rules! check {
            ($action:literal, $held:ident, $wait:expr) => {
                let before = profile();
                let waiter = contend($held.0, move || ($wait, line!()).1);
                let added = profile().since(&before);
                assert_eq!(lines(&added), [(waiter, $held.1, $action)]);
                assert!(added.rows[0].time >= SHORT && added.rows[0].waits == 1);
            };
        }
        let (mutex, rwlock, one) = leak((Mutex::new(()), RwLock::new(()), Semaphore::new(1)));
        let held = (mutex.lock(), line!());
        check!("lock a mutex", held, mutex.lock());
        let held = (rwlock.read(), line!());
        check!("write an RwLock", held, rwlock.write());
        let held = (rwlock.write(), line!());
        check!("read an RwLock", held, rwlock.read());
        let held = (one.permit(), line!());
        check!("acquire a semaphore", held, one.permit());
        assert_eq!(remote().profile(), Some((profile(), true)));
        let text = profile().to_string();
        assert!(text.contains("in 1 wait to write an RwLock"), "{text}");
    });
}

#[test]
fn a_queue_behind_a_long_hold_is_charged_to_it_though_others_ask_meanwhile() {
    isolated(|| {
        let lock = leak(Mutex::new(()));
        let (held, holder) = (lock.lock(), line!());
        let (wait, waiter) = (|| lock.lock(), line!());
        let asks = move || (wait(), lock.try_lock_for(Duration::ZERO).is_some()).1;
        let queue: Vec<_> = (0..4).map(|_| sleeper(asks)).collect();
        sleep(SHORT * 100);
        drop(held);
        assert_eq!(join_all(queue), [false; 4]);
        let profile = profile();
        assert_eq!(lines(&profile)[0], (waiter, holder, "lock a mutex"));
        assert_eq!(profile.rows[0].waits, 4);
    });
}

#[test]
fn it_can_be_switched_off_and_on_and_holders_are_noted_either_way() {
    isolated(|| {
        let lock = leak(Mutex::new(()));
        for (on, waits) in [(true, 1), (false, 1), (true, 2)] {
            set_profiling(on);
            let held = lock.lock();
            assert_eq!(holds().len(), 1);
            contend(held, || (lock.lock(), 0).1);
            let (profile, is_on) = remote().profile().unwrap();
            assert_eq!((profile.rows[0].waits, is_on), (waits, on));
        }
    });
}

#[test]
fn a_million_contended_locks_allocate_nothing_and_take_a_row_or_two() {
    isolated(|| {
        let locks = leak(Vec::from_iter((0..1_000_000).map(Mutex::new)));
        let contend = |lock: &Mutex<_>| {
            let _held = lock.lock();
            assert!(lock.try_lock_for(Duration::ZERO).is_none());
        };
        let fresh = spawn(move || allocations_in(|| locks.iter().for_each(contend)));
        assert_eq!(fresh.join(), 0);
        // The holder is unknown, or known from a lock that had this address's place in the table.
        let rows = profile().rows;
        assert!((1..=2).contains(&rows.len()), "{rows:?}");
    });
}

#[test]
fn pairs_that_find_no_room_share_a_row() {
    isolated(|| {
        let lock = Mutex::new(());
        let _held = lock.lock();
        for address in 1..6000 {
            let _caller = futexkit::observe::hooks::caller_at(address);
            assert!(lock.try_lock_for(Duration::from_micros(11)).is_none());
        }
        let rows = profile().rows;
        assert!(rows.len() <= 4097 && rows.iter().any(|it| it.action == "take other locks"));
    });
}

#[test]
#[cfg(feature = "serde")]
fn it_serialises_with_a_version() {
    isolated(|| {
        let lock = leak(Mutex::new(()));
        let waiter = contend(lock.lock(), || (lock.lock(), line!()).1);
        let json = serde_json::to_value(profile()).unwrap();
        let row = &json["rows"][0];
        assert_eq!(json["version"], 1);
        assert_eq!(row["waiter"]["line"], waiter);
        assert_eq!(row["holder"]["file"], file!());
        assert!(row["seconds"].as_f64().unwrap() >= SHORT.as_secs_f64());
    });
}
