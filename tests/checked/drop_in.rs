//! One program, compiled with each import.

macro_rules! program {
    ($name:ident: $($from:ident)::+) => {
        mod $name {
            use support::{SHORT, past};
            use $($from)::+::*;

            watched!(mutexes_work, rwlock_works, optional_forms_work);

            fn mutexes_work() {
                static TOTAL: Mutex<(u8, u8)> = Mutex::new((0, 0));
                let mut guard: MutexGuard<'_, _> = Mutex::lock(&TOTAL);
                MutexGuard::bump(&mut guard);
                MutexGuard::unlocked_fair(&mut guard, || TOTAL.lock().1 = 2);
                let result: WaitTimeoutResult = Condvar::new().wait_until(&mut guard, past());
                assert!(result.timed_out());
                let part: MappedMutexGuard<'_, u8> = MutexGuard::map(guard, |pair| &mut pair.1);
                assert_eq!(format!("{part} {TOTAL:?}"), "2 Mutex { data: <locked> }");
                MappedMutexGuard::unlock_fair(part);
                assert!(!TOTAL.is_locked());

                let slice: Box<QueueMutex<[u8]>> = Box::new(QueueMutex::new([1, 2]));
                let guard: QueueMutexGuard<'_, _> = slice.try_lock_for(SHORT).unwrap();
                assert_eq!(guard.len(), 2);
                let mut bit31 = Bit31Mutex::from(1);
                *bit31.get_mut() += *AsymmetricMutex::<u8>::default().lock();
                assert_eq!(bit31.into_inner(), *PiMutex::new(1).lock());

                let again = ReentrantMutex::new(3);
                let mut outer: ReentrantMutexGuard<'_, _> = again.lock();
                ReentrantMutexGuard::bump(&mut outer);
                assert_eq!(*outer + *again.lock() + *again.try_lock_for(SHORT).unwrap(), 9);
            }

            fn rwlock_works() {
                let lock = RwLock::new(0);
                let mut seen = lock.upgradable_read();
                seen.with_upgraded(|value| *value += 1);
                let writer = RwLockUpgradableReadGuard::try_upgrade_for(seen, SHORT).unwrap();
                let seen = RwLockWriteGuard::downgrade_to_upgradable(writer);
                let writer = RwLockUpgradableReadGuard::upgrade(seen);
                let mut reader = RwLockWriteGuard::downgrade(writer);
                RwLockReadGuard::bump(&mut reader);
                assert!(lock.try_write_until(past()).is_none());
                assert_eq!(*RwLockReadGuard::map(reader, |value| value), 1);
                assert!(lock.try_write().is_some());
            }

            fn optional_forms_work() {
                #[cfg(feature = "arc_lock")]
                {
                    use std::sync::Arc;
                    let data = Arc::new(());
                    let mutex = Arc::new(Mutex::new(Arc::clone(&data)));
                    let guard: ArcMutexGuard<raw::TwoPhase, _> = mutex.lock_arc();
                    assert!(mutex.try_lock_arc_for(SHORT).is_none());
                    drop(mutex);
                    assert_eq!(Arc::strong_count(&data), 2);
                    drop(guard);
                    assert_eq!(Arc::strong_count(&data), 1);
                    let seen = Arc::new(RwLock::new(1)).upgradable_read_arc();
                    assert_eq!(*ArcRwLockUpgradableReadGuard::upgrade(seen), 1);
                    assert_eq!(*Arc::new(ReentrantMutex::new(1)).lock_arc(), 1);
                }
                #[cfg(feature = "serde")]
                {
                    type All = (Mutex<u8>, RwLock<u8>, ReentrantMutex<u8>);
                    let all: All = serde_json::from_str("[1,2,3]").unwrap();
                    assert_eq!(serde_json::to_string(&all).unwrap(), "[1,2,3]");
                }
                assert_eq!(format!("{:?}", RwLock::<u8>::default()), "RwLock { data: 0 }");
            }
        }
    };
}

program!(plain: futexkit);
program!(checked: futexkit::checked);
