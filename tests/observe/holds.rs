//! Each way to take, trade and release a lock leaves the right notes.

use std::time::{Duration, Instant};

use futexkit::lock_api::{self, RawMutexFair, RawMutexTimed, RawRwLockTimed};
use futexkit::observe::Site;
use futexkit::observe::remote::Kind;
use futexkit::{
    Condvar, Mutex, MutexGuard, PiCondvar, PiMutex, ReadMostlyLock, ReentrantMutex, RwLock,
    RwLockReadGuard as Read, RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard as Write,
    Semaphore, raw,
};

use crate::{brief, holds, me, thread};
use support::threads::{sleeper, spawn};
use support::{NEVER, SHORT, leak, watchdog};

#[track_caller]
fn holds_only<G>(guard: G) {
    assert_eq!(holds().len(), 1, "{:?}", holds());
    drop(guard);
    assert_eq!(thread(me()), None);
}

/// Runs a call on this line in another thread while `$held` keeps it waiting.
macro_rules! waits {
    ($held:expr, $wait:ident $timed:literal, $hold:ident, $call:expr) => {{
        let held = $held;
        let waiter = sleeper(move || holds_only(takes!($hold, $call)));
        let noted = thread(waiter.tid()).unwrap();
        assert_eq!(brief(&noted.wait.unwrap()), (Kind::$wait, line!()));
        assert_eq!(noted.is_timed, $timed);
        drop(held);
        waiter.join();
    }};
}

fn later() -> Instant {
    Instant::now() + NEVER
}

fn mutex<R: RawMutexTimed<Duration = Duration, Instant = Instant> + Sync + 'static>() {
    let lock = leak(lock_api::Mutex::<R, _>::new(()));
    holds_only(takes!(Write, lock.lock()));
    holds_only(takes!(Write, lock.try_lock()));
    holds_only(takes!(Write, lock.try_lock_for(NEVER)));
    holds_only(takes!(Write, lock.try_lock_until(later())));
    waits!(lock.lock(), Mutex false, Write, lock.lock());
    waits!(lock.lock(), Mutex true, Write, lock.try_lock_for(NEVER));
    waits!(lock.lock(), Mutex true, Write, lock.try_lock_until(later()));

    let mut guard = lock.lock();
    let refused = spawn(|| {
        assert!(lock.try_lock().is_none() && lock.try_lock_for(SHORT).is_none());
        thread(me())
    });
    assert_eq!(refused.join(), None);
    lock_api::MutexGuard::unlocked(&mut guard, || assert_eq!(holds(), []));
    takes!(Write, Condvar::new().wait_for(&mut guard, SHORT));
    holds_only(guard);
}

#[test]
fn mutexes() {
    watchdog(mutex::<raw::TwoPhase>);
    watchdog(mutex::<raw::Bit31>);
    watchdog(mutex::<raw::Queue>);
    watchdog(mutex::<raw::Asymmetric>);
    watchdog(mutex::<raw::Pi>);
}

fn fair<R: RawMutexFair + Sync + 'static>() {
    let lock = leak(lock_api::Mutex::<R, _>::new(()));
    lock_api::MutexGuard::unlock_fair(lock.lock());
    let mut guard = lock.lock();
    for bumps in [true, false] {
        let waiter = sleeper(|| holds_only(takes!(Write, lock.lock())));
        if bumps {
            lock_api::MutexGuard::bump(&mut guard);
            assert_eq!(holds().len(), 1);
        } else {
            lock_api::MutexGuard::unlock_fair(guard);
            assert_eq!(holds(), []);
            return waiter.join();
        }
        waiter.join();
    }
}

#[test]
fn fair_unlocks() {
    watchdog(fair::<raw::TwoPhase>);
    watchdog(fair::<raw::Queue>);
    watchdog(|| {
        let lock = leak(RwLock::new(()));
        type Unlock = fn(&'static RwLock<()>, &dyn Fn());
        let unlocks: [Unlock; 3] = [
            |lock, then| Read::unlock_fair((lock.read(), then()).0),
            |lock, then| Write::unlock_fair((lock.write(), then()).0),
            |lock, then| Upgradable::unlock_fair((lock.upgradable_read(), then()).0),
        ];
        for unlock in unlocks {
            unlock(lock, &|| ());
            assert_eq!(holds(), []);
            let writer = std::cell::OnceCell::new();
            unlock(lock, &|| {
                _ = writer.set(sleeper(|| holds_only(lock.write())))
            });
            assert_eq!(holds(), []);
            writer.into_inner().unwrap().join();
        }
    });
}

#[test]
fn a_condvar_wait_gives_up_the_hold_and_takes_it_at_its_own_line() {
    macro_rules! check {
        ($mutex:ty, $condvar:ty) => {
            let (lock, changed) = (leak(<$mutex>::new(false)), leak(<$condvar>::new()));
            let waiter = sleeper(|| {
                let mut guard = elsewhere(lock);
                changed.wait_while(&mut guard, |done| !*done);
                assert_eq!(holds(), [(Kind::Write, line!())]);
                holds_only(guard);
            });
            assert_eq!(thread(waiter.tid()), None);
            let mut guard = lock.lock();
            *guard = true;
            changed.notify_all();
            holds_only(guard);
            waiter.join();
        };
    }
    fn elsewhere<R: lock_api::RawMutex>(
        lock: &lock_api::Mutex<R, bool>,
    ) -> lock_api::MutexGuard<'_, R, bool> {
        lock.lock()
    }
    watchdog(|| {
        check!(Mutex<bool>, Condvar);
        check!(PiMutex<bool>, PiCondvar);
        let lock = PiMutex::new(());
        let mut guard = lock.lock();
        takes!(Write, PiCondvar::new().wait_for(&mut guard, SHORT));
        holds_only(guard);
    });
}

fn rwlock<R>(lock: &'static lock_api::RwLock<R, ()>, prepare: impl Fn())
where
    R: RawRwLockTimed<Duration = Duration, Instant = Instant> + Sync,
{
    let read = || {
        prepare();
        lock.read()
    };
    prepare();
    holds_only(takes!(Read, lock.read()));
    holds_only(takes!(Read, lock.try_read()));
    holds_only(takes!(Read, lock.try_read_for(NEVER)));
    holds_only(takes!(Read, lock.try_read_until(later())));
    holds_only(takes!(Write, lock.write()));
    prepare();
    holds_only(takes!(Write, lock.try_write()));
    holds_only(takes!(Write, lock.try_write_for(NEVER)));
    holds_only(takes!(Write, lock.try_write_until(later())));
    waits!(lock.write(), Read false, Read, lock.read());
    waits!(lock.write(), Read true, Read, lock.try_read_for(NEVER));
    waits!(read(), Write false, Write, lock.write());
    waits!(read(), Write true, Write, lock.try_write_for(NEVER));

    let (first, second) = (read(), lock.read());
    assert!(lock.try_write().is_none() && lock.try_write_for(SHORT).is_none());
    assert_eq!(holds().len(), 2);
    drop(first);
    holds_only(second);
}

#[test]
fn rwlocks() {
    watchdog(|| rwlock(leak(RwLock::new(())), || ()));
    watchdog(|| rwlock(leak(ReadMostlyLock::new(())), || ()));
}

#[test]
fn readers_in_slots() {
    watchdog(|| {
        let lock = leak(ReadMostlyLock::new(()));
        rwlock(lock, || {
            // SAFETY: it is only printed.
            while format!("{:?}", unsafe { lock.raw() }).contains("ordinary") {
                (0..100).for_each(|_| drop(lock.read()));
            }
            assert_eq!(holds(), []);
        });
    });
}

#[test]
fn upgrades_and_downgrades() {
    watchdog(|| {
        let lock = leak(RwLock::new(()));
        let up = || lock.upgradable_read();
        holds_only(takes!(Upgradable, lock.upgradable_read()));
        holds_only(takes!(Upgradable, lock.try_upgradable_read()));
        holds_only(takes!(Upgradable, lock.try_upgradable_read_for(NEVER)));
        holds_only(takes!(Upgradable, lock.try_upgradable_read_until(later())));
        holds_only(takes!(Write, Upgradable::upgrade(up())));
        holds_only(takes!(Write, Upgradable::try_upgrade(up())));
        holds_only(takes!(Write, Upgradable::try_upgrade_for(up(), NEVER)));
        holds_only(takes!(Write, Upgradable::try_upgrade_until(up(), later())));
        holds_only(takes!(Read, Upgradable::downgrade(up())));
        holds_only(takes!(Read, Write::downgrade(lock.write())));
        let guard = lock.write();
        holds_only(takes!(Upgradable, Write::downgrade_to_upgradable(guard)));
        waits!(up(), Upgradable false, Upgradable, lock.upgradable_read());
        waits!(lock.read(), Upgrade false, Write, Upgradable::upgrade(up()));

        let (reader, guard) = (lock.read(), up());
        let before = holds();
        let mut guard = Upgradable::try_upgrade_for(guard, SHORT).unwrap_err();
        assert_eq!(holds(), before);
        drop(reader);
        guard.with_upgraded(|()| assert_eq!(holds()[0].0, Kind::Write));
        assert_eq!(holds()[0].0, Kind::Upgradable);
        holds_only(guard);
    });
}

#[test]
fn permits() {
    watchdog(|| {
        let all = leak(Semaphore::new(2));
        holds_only(takes!(Permit, all.permit()));
        holds_only(takes!(Permit, all.permit_many(2)));
        holds_only(takes!(Permit, all.try_permit()));
        holds_only(takes!(Permit, all.try_permit_many(2)));
        holds_only(takes!(Permit, all.try_permit_for(NEVER)));
        holds_only(takes!(Permit, all.try_permit_until(later())));
        waits!(all.permit(), Permit false, Permit, all.permit_many(2));
        waits!(all.permit_many(2), Permit true, Permit, all.try_permit_for(NEVER));
        all.permit().forget();
        all.acquire();
        assert!(all.try_permit_for(SHORT).is_none());
        assert_eq!(thread(me()), None);
    });
}

#[test]
fn a_reentrant_mutex_is_held_once() {
    let lock = ReentrantMutex::new(());
    let (outer, inner) = (lock.lock(), lock.lock());
    let site = thread(me()).unwrap().holds.remove(0).site;
    assert!(matches!(site, Site::Address(_)), "{site}");
    drop(outer);
    holds_only(inner);
}

#[test]
fn holds_beyond_the_fourteenth_are_left_out_in_any_order_of_release() {
    let locks: Vec<_> = (0..40).map(Mutex::new).collect();
    for reverses in [false, true] {
        let mut guards: Vec<MutexGuard<'_, _>> = locks.iter().map(|it| it.lock()).collect();
        assert_eq!(holds().len(), 14);
        if reverses {
            guards.reverse();
        }
        drop(guards);
        holds_only(takes!(Write, locks[39].lock()));
    }
}
