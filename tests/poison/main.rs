//! `futexkit::poison` and `checked::poison` against `std::sync`. The same files are compiled and run
//! over each, so a test that is wrong about std fails too.
#![cfg(not(futexkit_loom))]
#![expect(clippy::duplicate_mod, reason = "each file is used for each")]

#[macro_use]
extern crate support;

#[path = "."]
mod with_std {
    use std::sync;
    mod behaviour;
    mod types;
}

#[path = "."]
mod with_futexkit {
    use futexkit::poison as sync;
    mod behaviour;
    #[cfg(feature = "observe")]
    mod observed;
    mod types;
}

#[cfg(feature = "checked")]
#[path = "."]
mod with_checked {
    use futexkit::checked::poison as sync;
    mod behaviour;
    #[cfg(feature = "observe")]
    mod observed;
    mod types;
}

use futexkit::{poison, raw};
use static_assertions::assert_eq_size;
use support::process::{forked, isolated};

macro_rules! assert_cost_of_one_flag {
    ($($data:ty),+) => {$(
        assert_eq_size!(poison::Mutex<$data>, (raw::TwoPhase, bool, $data), std::sync::Mutex<$data>);
        assert_eq_size!(poison::RwLock<$data>, (raw::RwLock, bool, $data), std::sync::RwLock<$data>);
    )+};
}

assert_cost_of_one_flag!((), u8, [u8; 3], u32, u64, String);
// Where the plain lock has padding, the flag is free.
assert_eq_size!(poison::Mutex<u8>, futexkit::Mutex<u8>);
assert_eq_size!(poison::Condvar, futexkit::Condvar);
assert_eq_size!(poison::MutexGuard<u8>, (futexkit::MutexGuard<u8>, bool));
assert_eq_size!(poison::RwLockReadGuard<u8>, std::sync::RwLockReadGuard<u8>);
assert_eq_size!(
    poison::RwLockWriteGuard<u8>,
    (futexkit::RwLockWriteGuard<u8>, bool)
);

/// Unlike std's, whose notifications always enter the kernel.
#[test]
fn zeroed_locks_work_and_make_no_call_when_nobody_waits() {
    let uncontended = || {
        // SAFETY: the crate promises that zero bytes are an unlocked lock.
        let (mutex, rwlock, condvar): (poison::Mutex<u8>, poison::RwLock<u8>, poison::Condvar) =
            unsafe { std::mem::zeroed() };
        support::seccomp::forbid_syscalls();
        *mutex.lock().unwrap() += 1;
        *rwlock.write().unwrap() += *mutex.try_lock().unwrap();
        assert_eq!(*rwlock.read().unwrap(), 1);
        condvar.notify_one();
        condvar.notify_all();
    };
    // SAFETY: the process is isolated, and has started no thread.
    isolated(|| unsafe { forked(uncontended) });
}
