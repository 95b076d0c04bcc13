//! What safe code and odd surroundings may do to a lock, without undefined behaviour or a hang.
#![cfg(not(futexkit_loom))]

use futexkit::futex::{Clock, Futex};
use futexkit::lock_api::{GuardNoSend, Mutex, MutexGuard, RawMutex};
use futexkit::{Condvar, Monitor, RwLock, raw};
use std::mem::{forget, replace};
use std::os::unix::process::ExitStatusExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use support::locks::{Lock, TimedLock, contend, counter, queue_up};
use support::process::{forked, isolated, isolated_stderr};
use support::seccomp::{forbid, refuse};
use support::threads::{join_all, sleeper, spawn};
use support::{SHORT, leak, unwind};

for_locks!(any: forgotten_guard_keeps_a_moved_lock_held);
for_locks!(sleeping:
    leaked_reference_outlives_its_thread,
    lock_that_had_waiters_can_be_moved,
);
watched!(
    condvar_tells_apart_two_mutexes_at_one_address,
    forgotten_read_guard_keeps_writers_out_of_a_moved_lock,
    panicking_destructor_of_a_condition_unlocks_the_monitor,
    first_clock_reading_needs_no_set_up,
    child_is_told_apart_where_madvise_only_pretends,
    fatal_error_aborts_a_cancelled_thread,
);

fn forgotten_guard_keeps_a_moved_lock_held<R: Lock>() {
    let mut place = Mutex::<R, _>::new(vec![1]);
    forget(place.lock());
    let moved = Box::new(replace(&mut place, Mutex::new(vec![2])));
    assert!(moved.try_lock().is_none());
    assert_eq!(*place.lock(), [2]);
    assert_eq!(moved.into_inner(), [1]);
}

fn forgotten_read_guard_keeps_writers_out_of_a_moved_lock() {
    let lock = RwLock::new(1);
    forget(lock.read());
    assert!(lock.try_write_for(SHORT).is_none());
    let moved = Box::new(lock);
    assert!(moved.try_write_for(SHORT).is_none());
    assert_eq!(moved.try_read().as_deref(), Some(&1));
}

fn leaked_reference_outlives_its_thread<R: TimedLock>() {
    let mutex = counter::<R>();
    let data = spawn(|| MutexGuard::leak(mutex.lock())).join();
    assert!(mutex.try_lock_for(SHORT).is_none());
    assert_eq!(*data, 0);
}

fn lock_that_had_waiters_can_be_moved<R: TimedLock>() {
    let (mutex, condvar) = (Mutex::<R, usize>::new(0), Condvar::new());
    let mut guard = mutex.lock();
    std::thread::scope(|s| {
        s.spawn(|| assert!(mutex.try_lock_for(SHORT).is_none()));
    });
    assert!(condvar.wait_for(&mut guard, SHORT).timed_out());
    drop(guard);
    let (mutex, condvar) = leak((mutex, condvar));
    let waiter = sleeper(|| condvar.wait(&mut mutex.lock()));
    assert_eq!(condvar.notify_all(), 1);
    waiter.join();
    contend(mutex, 200);
}

/// Somebody else's mutex, which has no size: all values are one lock.
struct Global;

static GLOBAL: raw::Bit31 = raw::Bit31::INIT;

// SAFETY: `GLOBAL` provides the exclusion.
unsafe impl RawMutex for Global {
    const INIT: Self = Self;
    type Guard = GuardNoSend;

    fn lock(&self) -> GuardNoSend {
        GLOBAL.lock()
    }

    fn try_lock(&self) -> Option<GuardNoSend> {
        GLOBAL.try_lock()
    }

    unsafe fn unlock(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds this lock, and so `GLOBAL`.
        unsafe { GLOBAL.unlock(guard) }
    }

    fn is_locked(&self) -> bool {
        GLOBAL.is_locked()
    }
}

/// The inner waiter holds the outer mutex, so it must not be woken by way of the outer waiter.
fn condvar_tells_apart_two_mutexes_at_one_address() {
    let outer = leak(Mutex::<Global, _>::new(futexkit::Mutex::new(())));
    let condvar = leak(Condvar::new());
    assert_eq!(outer.data_ptr().addr(), std::ptr::from_ref(outer).addr());
    let on_outer = sleeper(|| condvar.wait(&mut outer.lock()));
    let on_inner = sleeper(|| condvar.wait(&mut outer.lock().lock()));
    assert_eq!(condvar.notify_all(), 2);
    join_all([on_outer, on_inner]);
}

fn panicking_destructor_of_a_condition_unlocks_the_monitor() {
    struct Wanted(u32);
    impl Drop for Wanted {
        fn drop(&mut self) {
            unwind()
        }
    }
    let monitor = leak(Monitor::new(0));
    let wanted = Wanted(1);
    let lock = || drop(monitor.lock_when(move |&n| n == { &wanted }.0));
    let panicker = sleeper(|| catch_unwind(AssertUnwindSafe(lock)).is_err());
    let next = sleeper(|| *monitor.lock_when(|&n| n == 1) = 2);
    *monitor.lock() = 1;
    assert!(panicker.join());
    next.join();
    assert_eq!(monitor.try_lock().as_deref(), Some(&2));
}

/// Finding the vDSO can allocate, which a thread half way into a wait must not.
fn first_clock_reading_needs_no_set_up() {
    isolated(|| {
        forbid(&[libc::SYS_prctl]);
        assert!(!Clock::Monotonic.now().is_zero());
    });
}

fn child_is_told_apart_where_madvise_only_pretends() {
    isolated(|| {
        refuse(&[libc::SYS_madvise], 0);
        let mutex = counter::<raw::Queue>();
        let guard = mutex.lock();
        let waiters = queue_up(mutex, 2);
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe {
            forked(|| {
                drop(guard);
                assert!(!mutex.is_locked(), "handed to a thread of the parent");
            });
        }
        join_all(waiters);
    });
}

/// Acting on the cancellation would unwind Rust frames, and hide the error.
fn fatal_error_aborts_a_cancelled_thread() {
    let (status, stderr) = isolated_stderr(|| {
        // SAFETY: cancellation is deferred, and no cancellation point follows.
        unsafe { libc::pthread_cancel(libc::pthread_self()) };
        refuse(&[libc::SYS_futex], libc::EPERM);
        <Futex>::new(0).wake(1);
    });
    assert_eq!(status.signal(), Some(libc::SIGABRT));
    assert!(stderr.contains("futex wake failed"), "{stderr}");
}
