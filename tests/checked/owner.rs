//! Names, owners and relocking.

use crate::{assert_names_lines, panic_of};
use futexkit::checked::*;
use support::threads::spawn;
use support::{SHORT, lasts_at_least, leak};

watched!(
    default_name_is_where_the_lock_was_made,
    only_the_owner_holds_the_lock,
    relock_of_any_mutex_names_both_places,
    owner_may_try_and_time_out,
    second_guard_of_a_rwlock_panics,
    upgrade_against_an_own_reader_panics_and_lets_go,
    reentry_is_allowed_and_keeps_the_first_site,
    readers_are_listed_through_upgrade_and_downgrade,
    later_thread_does_not_inherit_a_forgotten_guard,
);

fn default_name_is_where_the_lock_was_made() {
    assert_names_lines(&Mutex::new(()).name(), &[line!()]);
    assert_names_lines(&RwLock::<()>::default().name(), &[line!()]);
    assert_names_lines(&ReentrantMutex::from(()).name(), &[line!()]);
    assert_eq!(PiMutex::named("motor", ()).name(), "motor");
}

fn only_the_owner_holds_the_lock() {
    let mutex = leak(Mutex::named("door", ()));
    assert!(panic_of(|| mutex.assert_held()).contains("`door` is not held"));
    let (guard, line) = (mutex.lock(), line!());
    mutex.assert_held();
    assert!(!spawn(|| mutex.is_held_by_current_thread()).join());
    assert_names_lines(&spawn(|| panic_of(|| mutex.assert_held())).join(), &[line]);
    let holder = spawn(|| mutex.holders()).join().remove(0);
    assert_eq!(holder.thread_id as i32, nix::unistd::gettid().as_raw());
    assert_eq!(holder.thread_name.unwrap(), "owner::watched:");
    drop(guard);
    assert!(!mutex.is_held_by_current_thread() && mutex.holders().is_empty());
}

fn relock_of_any_mutex_names_both_places() {
    macro_rules! check {
        ($($mutex:ident),+) => {$(
            let mutex = $mutex::named("twice", ());
            let guard = mutex.lock();
            assert!(panic_of(|| mutex.lock()).contains("`twice` is locked again"));
            drop(guard);
            drop(mutex.lock());
        )+};
    }
    check!(Mutex, Bit31Mutex, QueueMutex, AsymmetricMutex, PiMutex);
    let mutex = Mutex::new(());
    let (_guard, first) = (mutex.lock(), line!());
    assert_names_lines(&panic_of(|| mutex.lock()), &[first, line!()]);
}

fn owner_may_try_and_time_out() {
    let mutex = PiMutex::new(());
    let _guard = mutex.lock();
    assert!(mutex.try_lock().is_none());
    assert!(lasts_at_least(SHORT, || mutex.try_lock_for(SHORT)).is_none());
}

fn second_guard_of_a_rwlock_panics() {
    let lock = RwLock::new(());
    let (_reader, first) = (lock.read(), line!());
    assert_names_lines(&panic_of(|| lock.read()), &[first, line!()]);
    assert_names_lines(&panic_of(|| lock.write()), &[first, line!()]);
    assert_names_lines(&panic_of(|| lock.upgradable_read()), &[first, line!()]);
    drop(lock.try_read().unwrap());
    lock.assert_held();
}

fn upgrade_against_an_own_reader_panics_and_lets_go() {
    let lock = RwLock::new(());
    let seen = lock.upgradable_read();
    let reader = lock.try_read().unwrap();
    assert!(panic_of(|| RwLockUpgradableReadGuard::upgrade(seen)).contains("locked again"));
    drop(reader);
    assert!(!lock.is_locked() && lock.holders().is_empty());
}

fn reentry_is_allowed_and_keeps_the_first_site() {
    let mutex = ReentrantMutex::new(());
    let (_outer, line) = (mutex.lock(), line!());
    drop(mutex.lock());
    assert_names_lines(&mutex.holders()[0].to_string(), &[line]);
}

fn readers_are_listed_through_upgrade_and_downgrade() {
    let lock = leak(RwLock::new(()));
    let kinds = move || Vec::from_iter(lock.holders().iter().map(|holder| holder.exclusive));
    let seen = lock.upgradable_read();
    assert_eq!(spawn(move || (lock.read(), kinds()).1).join(), [false; 2]);
    let writer = RwLockUpgradableReadGuard::upgrade(seen);
    assert_eq!(kinds(), [true]);
    let reader = RwLockWriteGuard::downgrade(writer);
    assert_eq!(kinds(), [false]);
    drop(reader);
    assert!(kinds().is_empty());
}

fn later_thread_does_not_inherit_a_forgotten_guard() {
    let mutex = leak(Mutex::new(()));
    spawn(|| std::mem::forget(mutex.lock())).join();
    assert!(!spawn(|| mutex.is_held_by_current_thread()).join());
    assert_eq!(mutex.holders().len(), 1);
}
