use std::thread;

use super::pl::{
    RwLock, RwLockReadGuard, RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard as Write,
};
use crate::support::{SHORT, elsewhere, in_threads, times_out, until};

/// Which of a read, an upgradable read and a write could begin now.
fn admits(lock: &RwLock<()>) -> [bool; 3] {
    let read = lock.try_read().is_some();
    let upgradable = lock.try_upgradable_read().is_some();
    [read, upgradable, lock.try_write().is_some()]
}

#[test]
fn each_change_of_mode_admits_the_right_others() {
    let lock = RwLock::new(());
    let guard = lock.upgradable_read();
    assert_eq!(admits(&lock), [true, false, false]);
    let guard = Upgradable::try_upgrade(guard).unwrap();
    assert_eq!(admits(&lock), [false; 3]);
    assert!(lock.is_locked_exclusive());
    let guard = Write::downgrade_to_upgradable(guard);
    assert_eq!(admits(&lock), [true, false, false]);
    let guard = Upgradable::downgrade(guard);
    assert_eq!(admits(&lock), [true, true, false]);
    assert!(lock.is_locked() && !lock.is_locked_exclusive());
    RwLockReadGuard::unlock_fair(guard);
    let guard = Write::downgrade(lock.write());
    assert_eq!(admits(&lock), [true, true, false]);
    drop(guard);
    Upgradable::unlock_fair(lock.upgradable_read());
    Write::unlock_fair(lock.write());
    assert_eq!(admits(&lock), [true; 3]);
    assert!(!lock.is_locked());
}

#[test]
fn timed_calls_give_up_and_leave_no_trace() {
    let lock = RwLock::new(());
    let guard = lock.write();
    times_out(
        |t| lock.try_read_for(t).is_some(),
        |t| lock.try_read_until(t).is_some(),
    );
    times_out(
        |t| lock.try_upgradable_read_for(t).is_some(),
        |t| lock.try_upgradable_read_until(t).is_some(),
    );
    let _guard = Write::downgrade(guard);
    times_out(
        |t| lock.try_write_for(t).is_some(),
        |t| lock.try_write_until(t).is_some(),
    );
    times_out(
        |t| Upgradable::try_upgrade_for(lock.upgradable_read(), t).is_ok(),
        |t| Upgradable::try_upgrade_until(lock.upgradable_read(), t).is_ok(),
    );
    assert_eq!(admits(&lock), [true, true, false]);
}

#[test]
fn waiting_writer_bars_plain_readers() {
    let lock = RwLock::new(0);
    thread::scope(|scope| {
        let guard = lock.read();
        let writer = scope.spawn(|| *lock.write() = 1);
        until(|| lock.try_read().is_none());
        assert!(elsewhere(|| lock.try_read_for(SHORT).is_none()));
        drop(guard);
        // Once the readers have left, the stand-in waits only briefly for the writer to run.
        writer.join().unwrap();
        assert_eq!(*lock.read(), 1);
    });
}

#[test]
fn readers_never_see_half_a_write() {
    let lock = RwLock::new([0, 0]);
    let add = |pair: &mut [u32; 2]| {
        pair[0] += 1;
        thread::yield_now();
        pair[1] += 1;
    };
    in_threads(4, || {
        for _ in 0..50 {
            add(&mut lock.write());
            add(&mut Upgradable::upgrade(lock.upgradable_read()));
            let mut pair = lock.read();
            RwLockReadGuard::bump(&mut pair);
            assert_eq!(pair[0], pair[1]);
        }
    });
    assert_eq!(lock.into_inner(), [400, 400]);
}
