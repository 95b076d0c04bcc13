//! What only the spin locks do. The tests for `any` lock cover the rest.
#![cfg(not(futexkit_loom))]

use futexkit::spin::*;
use nix::sys::pthread::{pthread_kill, pthread_self};
use nix::sys::signal::Signal::{self, SIGHUP, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, raise, sigaction};
use static_assertions::assert_not_impl_any;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use support::eventually;
use support::locks::Pair;
use support::process::isolated;
use support::signals::keeps_errno;
use support::threads::{sleeper, spawn};

assert_not_impl_any!(SignalSafeMutexGuard<'static, u8>: Send);

watched!(
    mask_returns_with_the_last_guard_in_any_order,
    refused_try_lock_leaves_the_mask_and_the_count,
    forgotten_guard_does_not_expose_later_locks,
    signal_is_put_off_until_the_unlock,
    handler_gets_its_own_mask_back,
    thread_and_handler_share_a_lock_under_a_storm,
    handlers_run_during_a_condvar_wait,
    works_in_a_thread_local_destructor,
    holder_does_not_stall_setuid,
);

fn blocked() -> Vec<Signal> {
    SigSet::thread_get_mask().unwrap().iter().collect()
}

fn block_only(signal: Signal) {
    SigSet::from(signal).thread_set_mask().unwrap();
}

fn is_shielded() -> bool {
    [SIGUSR1, SIGUSR2, SIGTERM]
        .iter()
        .all(|signal| blocked().contains(signal))
}

/// Call it only in an isolated process.
fn on_sigusr1(handler: extern "C" fn(i32)) {
    let action = SigAction::new(
        SigHandler::Handler(handler),
        SaFlags::empty(),
        SigSet::empty(),
    );
    // SAFETY: this module's handlers use only atomics, the signal mask and the lock under test.
    unsafe { sigaction(SIGUSR1, &action) }.unwrap();
}

static SHARED: SignalSafeMutex<u64> = SignalSafeMutex::new(0);
static HANDLED: AtomicU64 = AtomicU64::new(0);

extern "C" fn add_one(_: i32) {
    *SHARED.lock() += 1;
    HANDLED.fetch_add(1, Relaxed);
}

fn mask_returns_with_the_last_guard_in_any_order() {
    let mutexes = [(); 3].map(SignalSafeMutex::new);
    let orders = [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ];
    for (order, own) in orders
        .into_iter()
        .zip([SIGHUP, SIGUSR2].into_iter().cycle())
    {
        block_only(own);
        let mut guards = keeps_errno(|| mutexes.each_ref().map(|mutex| Some(mutex.lock())));
        for index in order {
            assert!(is_shielded());
            keeps_errno(|| guards[index] = None);
        }
        assert_eq!(blocked(), [own]);
    }
}

fn refused_try_lock_leaves_the_mask_and_the_count() {
    let guard = SHARED.lock();
    assert!(SHARED.try_lock().is_none());
    assert!(is_shielded());
    let other = spawn(|| {
        block_only(SIGHUP);
        assert!(keeps_errno(|| SHARED.try_lock()).is_none());
        blocked()
    });
    assert_eq!(other.join(), [SIGHUP]);
    drop(guard);
    assert!(!is_shielded());
}

fn forgotten_guard_does_not_expose_later_locks() {
    let [lost, later] = [(); 2].map(SignalSafeMutex::new);
    std::mem::forget(lost.lock());
    drop(later.lock());
    assert!(is_shielded());
    block_only(SIGHUP);
    let _guard = later.lock();
    assert!(is_shielded());
}

fn signal_is_put_off_until_the_unlock() {
    isolated(|| {
        on_sigusr1(add_one);
        let guard = SHARED.lock();
        raise(SIGUSR1).unwrap();
        assert_eq!(HANDLED.load(Relaxed), 0);
        drop(guard);
        assert_eq!(HANDLED.load(Relaxed), 1);
        assert!(!is_shielded());
    });
}

fn handler_gets_its_own_mask_back() {
    static KEPT: AtomicBool = AtomicBool::new(false);
    extern "C" fn look(_: i32) {
        drop(SHARED.lock());
        let own = |mask: SigSet| mask.iter().eq([SIGHUP, SIGUSR1]);
        KEPT.store(SigSet::thread_get_mask().is_ok_and(own), Relaxed);
    }
    isolated(|| {
        on_sigusr1(look);
        block_only(SIGHUP);
        // The handler runs inside the thread's own unlock.
        let guard = SHARED.lock();
        raise(SIGUSR1).unwrap();
        drop(guard);
        assert!(KEPT.load(Relaxed));
        assert_eq!(blocked(), [SIGHUP]);
    });
}

fn thread_and_handler_share_a_lock_under_a_storm() {
    static CALM: AtomicBool = AtomicBool::new(false);
    isolated(|| {
        on_sigusr1(add_one);
        // musl's thread is a pointer, which is not `Send`.
        let target = pthread_self() as usize;
        let storm = spawn(move || {
            let mut own = 0;
            while HANDLED.load(Relaxed) < 300 {
                pthread_kill(target as _, SIGUSR1).unwrap();
                own += SHARED.try_lock().map_or(0, |mut total| {
                    *total += 1;
                    1
                });
                std::thread::sleep(std::time::Duration::from_micros(20));
            }
            CALM.store(true, Relaxed);
            own
        });
        let mut own = 0;
        while !CALM.load(Relaxed) {
            let mut total = SHARED.lock();
            let seen = *total;
            // Most signals should find the lock held.
            (0..200).for_each(|_| std::hint::spin_loop());
            *total = seen + 1;
            own += 1;
        }
        own += storm.join();
        assert!(!is_shielded());
        let total = SHARED.lock();
        assert_eq!(*total, own + HANDLED.load(Relaxed));
    });
}

fn handlers_run_during_a_condvar_wait() {
    isolated(|| {
        on_sigusr1(add_one);
        let condvar = &Pair::<raw::SignalSafe>::fresh().condvar;
        let waiter = sleeper(|| {
            let mut total = SHARED.lock();
            raise(SIGUSR1).unwrap();
            condvar.wait(&mut total);
            assert!(is_shielded());
            assert_eq!(*total, 1);
            drop(total);
            assert!(!is_shielded());
        });
        eventually("the handler has run", || HANDLED.load(Relaxed) == 1);
        assert!(condvar.notify_one());
        waiter.join();
    });
}

fn works_in_a_thread_local_destructor() {
    static EXITS: SignalSafeMutex<u32> = SignalSafeMutex::new(0);
    struct CountsExit;
    impl Drop for CountsExit {
        fn drop(&mut self) {
            *EXITS.lock() += 1;
        }
    }
    thread_local!(static LAST: CountsExit = const { CountsExit });
    spawn(|| LAST.with(|_| drop(EXITS.lock()))).join();
    assert_eq!(*EXITS.lock(), 1);
}

/// libc carries `setuid` to every thread with a signal of its own.
fn holder_does_not_stall_setuid() {
    isolated(|| {
        let _guard = SHARED.lock();
        // SAFETY: neither call takes a pointer, and the user stays the same.
        assert_eq!(spawn(|| unsafe { libc::setuid(libc::getuid()) }).join(), 0);
    });
}
