//! The feature `observe` names the program's lines, and none of the crate's.

use super::sync::{Condvar, Mutex, RwLock, RwLockWriteGuard};
use support::SHORT;
use support::notes::{me, of, taken_here, waits_here};

watched!(holds_are_named, waits_are_named, condvar_wait_is_named);

fn holds_are_named() {
    let (mutex, rwlock) = (Mutex::new(()), RwLock::new(()));
    drop(taken_here(mutex.lock()));
    drop(taken_here(mutex.try_lock()));
    drop(taken_here(rwlock.read()));
    drop(taken_here(rwlock.try_read()));
    drop(taken_here(rwlock.try_write()));
    let writer = taken_here(rwlock.write()).unwrap();
    drop(taken_here(RwLockWriteGuard::downgrade(writer)));
    assert_eq!(of(me()), None);
}

fn waits_are_named() {
    let (mutex, rwlock) = (Mutex::new(()), RwLock::new(()));
    waits_here(mutex.lock(), || drop(taken_here(mutex.lock())));
    waits_here(rwlock.read(), || drop(taken_here(rwlock.write())));
    waits_here(rwlock.write(), || drop(taken_here(rwlock.read())));
}

#[expect(deprecated)]
fn condvar_wait_is_named() {
    let (mutex, cv) = (Mutex::new(true), Condvar::new());
    let guard = mutex.lock().unwrap();
    let (guard, _) = taken_here(cv.wait_timeout(guard, SHORT)).unwrap();
    let (guard, _) = taken_here(cv.wait_timeout_ms(guard, 1)).unwrap();
    let (guard, _) = taken_here(cv.wait_timeout_while(guard, 10 * SHORT, |_| true)).unwrap();
    let set = |value| {
        *mutex.lock().unwrap() = value;
        cv.notify_one();
    };
    std::thread::scope(|scope| {
        scope.spawn(|| set(false));
        let guard = taken_here(cv.wait_while(guard, |it| *it)).unwrap();
        scope.spawn(|| set(true));
        drop(taken_here(cv.wait(guard)));
    });
}
