//! futexkit's feature `observe` names the program's lines through either stand-in.

use std::time::{Duration, Instant};

use futexkit::observe::Site;
use parking_lot::{Condvar, FairMutex, Mutex, Once, RwLock};
use parking_lot::{RwLockUpgradableReadGuard as Upgradable, RwLockWriteGuard as Writer};
use support::notes::{is_line, me, of, taken_here, waits_here};

const SHORT: Duration = Duration::from_millis(1);

#[test]
fn holds_are_named() {
    let (mutex, fair, rwlock) = (Mutex::new(()), FairMutex::new(()), RwLock::new(()));
    drop(taken_here(mutex.lock()));
    drop(taken_here(mutex.try_lock()));
    drop(taken_here(mutex.try_lock_for(SHORT)));
    drop(taken_here(fair.lock()));
    drop(taken_here(fair.try_lock_until(Instant::now())));
    drop(taken_here(rwlock.read()));
    drop(taken_here(rwlock.try_read()));
    drop(taken_here(rwlock.try_write_for(SHORT)));
    let guard = taken_here(rwlock.write());
    let guard = taken_here(Writer::downgrade_to_upgradable(guard));
    drop(taken_here(Upgradable::downgrade(guard)));
    let guard = taken_here(rwlock.upgradable_read());
    let guard = taken_here(Upgradable::upgrade(guard));
    drop(taken_here(Writer::downgrade(guard)));
    Once::new().call_once(|| taken_here(()));
    assert_eq!(of(me()), None);
}

#[test]
fn waits_are_named() {
    let (mutex, fair, rwlock) = (Mutex::new(()), FairMutex::new(()), RwLock::new(()));
    waits_here(mutex.lock(), || drop(taken_here(mutex.lock())));
    waits_here(fair.lock(), || drop(taken_here(fair.lock())));
    waits_here(rwlock.read(), || drop(taken_here(rwlock.write())));
    waits_here(rwlock.write(), || drop(taken_here(rwlock.read())));
    waits_here(rwlock.write(), || drop((mutex.lock(), rwlock.read())));
}

#[test]
fn condvar_wait_is_named_by_line_or_in_0_13_by_address() {
    let mutex = Mutex::new(());
    let mut guard = mutex.lock();
    let (_, line) = (Condvar::new().wait_for(&mut guard, SHORT), line!());
    let site = &of(me()).unwrap().holds[0].site;
    if env!("CARGO_PKG_VERSION_MINOR") == "12" {
        assert!(is_line(site, line), "{site:?}");
    } else {
        assert!(matches!(site, Site::Address(_)), "{site:?}");
    }
}
