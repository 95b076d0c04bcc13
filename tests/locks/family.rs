//! The crate's promises, for the semaphore, the barrier, `Once` and the monitor.
#![cfg(not(futexkit_loom))]

use crate::rwlock::{self, MODES};
use crate::semaphore::starving;
use futexkit::{Barrier, Monitor, Once, Semaphore, park};
use nix::sys::mman::MapFlags;
use std::cell::Cell;
use std::time::Duration;
use support::gates::Gate;
use support::memory::{map, revoke};
use support::process::{forked, isolated};
use support::sched::{become_realtime, pin_to_one_cpu};
use support::seccomp::forbid_syscalls;
use support::signals::{keeps_errno, while_frozen};
use support::threads::{sleeper, spawn};
use support::{NEVER, SHORT, leak};

for_gates!(
    woken_thread_frees_it,
    child_serves_its_own_waiter,
    wait_works_in_a_destructor,
    wait_keeps_a_delivered_unpark,
);
watched!(
    rwlock_wait_keeps_a_delivered_unpark,
    no_system_call_once_the_waiters_have_gone,
    leader_frees_the_barrier_before_the_others_have_run,
    child_saves_no_permits_for_a_thread_of_the_parent,
    child_unlocks_a_monitor_that_had_waiters,
);

fn woken_thread_frees_it<G: Gate>() {
    let scene = |_| {
        let gate = map(G::closed(), MapFlags::MAP_PRIVATE);
        let waiter = sleeper(|| {
            become_realtime();
            gate.pass();
            // SAFETY: the gate is from `map`, and this was its last user.
            unsafe { revoke(gate) };
        });
        keeps_errno(|| gate.open());
        waiter.join();
    };
    isolated(|| {
        (0..10).for_each(scene);
        pin_to_one_cpu();
        (0..10).for_each(scene);
    });
}

fn leader_frees_the_barrier_before_the_others_have_run() {
    isolated(|| {
        let barrier = map(Barrier::new(2), MapFlags::MAP_PRIVATE);
        let waiter = sleeper(|| barrier.wait());
        while_frozen(&waiter, || {
            assert!(barrier.wait().is_leader());
            // SAFETY: the barrier is from `map`, and its only round is over.
            unsafe { revoke(barrier) };
        });
        assert!(!waiter.join().is_leader());
    });
}

fn serve_a_sleeper(gate: &'static impl Gate) {
    let waiter = sleeper(|| gate.pass());
    gate.open();
    waiter.join();
}

fn child_serves_its_own_waiter<G: Gate>() {
    isolated(|| {
        let gate = leak(G::closed());
        let waiter = sleeper(|| gate.pass());
        // SAFETY: the process is isolated and its other thread sleeps.
        unsafe { forked(|| serve_a_sleeper(gate)) };
        gate.open();
        waiter.join();
    });
}

fn child_saves_no_permits_for_a_thread_of_the_parent() {
    isolated(|| {
        let semaphore = leak(Semaphore::new(0));
        starving(semaphore, NEVER).assert_sleeps();
        assert!(!semaphore.try_acquire());
        // SAFETY: the process is isolated and its other thread sleeps.
        unsafe { forked(|| assert!(semaphore.try_acquire())) };
    });
}

fn child_unlocks_a_monitor_that_had_waiters() {
    isolated(|| {
        let monitor = leak(Monitor::new(()));
        let guard = monitor.lock();
        sleeper(|| drop(monitor.lock()));
        let child = || {
            drop(guard);
            assert!(monitor.try_lock().is_some());
        };
        // SAFETY: the process is isolated and its other thread sleeps.
        unsafe { forked(child) };
    });
}

fn wait_works_in_a_destructor<G: Gate>() {
    struct AtExit(Box<dyn Fn()>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            self.0();
        }
    }
    thread_local!(static AT_EXIT: Cell<Option<AtExit>> = const { Cell::new(None) });
    let (gate, steps) = (leak(G::closed()), leak(Semaphore::new(0)));
    let pass = || {
        steps.release();
        gate.pass();
        steps.release();
    };
    let thread = spawn(move || AT_EXIT.set(Some(AtExit(Box::new(pass)))));
    steps.acquire();
    assert!(!steps.try_acquire_for(SHORT));
    gate.open();
    thread.join();
    assert!(steps.try_acquire());
}

fn keeps_a_delivered_unpark(wait: impl FnOnce() + Send + 'static, release: impl FnOnce()) {
    let waiter = sleeper(|| {
        park::setpark();
        assert!(park::current().unpark());
        wait();
        park::park_for(Duration::ZERO)
    });
    release();
    assert!(waiter.join(), "the wait used up the unpark");
}

fn wait_keeps_a_delivered_unpark<G: Gate>() {
    let gate = leak(G::closed());
    keeps_a_delivered_unpark(|| gate.pass(), || gate.open());
}

fn rwlock_wait_keeps_a_delivered_unpark() {
    for hold in MODES {
        let lock = rwlock::fresh();
        let guard = lock.write();
        keeps_a_delivered_unpark(move || drop(hold(lock)), || drop(guard));
    }
}

fn no_system_call_once_the_waiters_have_gone() {
    isolated(|| {
        let (semaphore, monitor) = (leak(Semaphore::closed()), leak(Monitor::closed()));
        serve_a_sleeper(semaphore);
        serve_a_sleeper(monitor);
        assert!(!semaphore.try_acquire_for(SHORT));
        assert!(monitor.try_lock_when_for(|_| false, SHORT).is_none());
        forbid_syscalls();
        for _ in 0..1000 {
            let once = Once::new();
            once.open();
            once.pass();
            semaphore.open();
            semaphore.pass();
            monitor.open();
            monitor.pass();
            assert!(Barrier::new(1).wait().is_leader());
        }
    });
}
