use std::collections::HashSet;
use std::sync::Barrier;
use std::thread::{self, ThreadId};

use super::pl::{
    Condvar, FairMutex, Mutex, RwLock, RwLockUpgradableReadGuard as Upgradable, deadlock,
};
use crate::support::{SHORT, until};

/// A check sees the threads of every test.
pub static ALONE: std::sync::Mutex<()> = std::sync::Mutex::new(());

/// Runs each actor in a thread that never ends, and expects one report of exactly those threads.
/// Returns their backtraces.
pub fn deadlocks<S: Default + Sync + 'static>(actors: &[fn(&S, &Barrier)]) -> Vec<String> {
    let _alone = ALONE.lock();
    let (shared, meet) = &*Box::leak(Box::new((S::default(), Barrier::new(actors.len()))));
    let start =
        |&actor: &fn(&S, &Barrier)| thread::spawn(move || actor(shared, meet)).thread().id();
    let threads: Vec<ThreadId> = actors.iter().map(start).collect();
    let expected: HashSet<_> = threads.iter().copied().collect();
    let mut found = Vec::new();
    until(|| {
        found = deadlock::check_deadlock();
        !found.is_empty()
    });
    assert_eq!(found.len(), 1);
    assert_eq!(expected, found[0].iter().map(|it| it.thread_id()).collect());
    assert!(deadlock::check_deadlock().is_empty(), "reported twice");
    let backtrace = |id| {
        let thread = found[0].iter().find(|it| it.thread_id() == id).unwrap();
        let backtrace = format!("{:?}", thread.backtrace());
        assert!(backtrace.contains("suite::"), "{backtrace}");
        backtrace
    };
    threads.into_iter().map(backtrace).collect()
}

#[test]
fn cycle_of_three_kinds_of_lock() {
    deadlocks::<(Mutex<()>, FairMutex<()>, RwLock<()>)>(&[
        |(a, b, _), meet| drop((a.lock(), meet.wait(), b.lock())),
        |(_, b, c), meet| drop((b.lock(), meet.wait(), c.read())),
        |(a, _, c), meet| drop((c.write(), meet.wait(), a.lock())),
    ]);
}

#[test]
fn each_thread_has_its_own_backtrace() {
    #[inline(never)]
    fn first_actor(it: &(Mutex<()>, Mutex<()>), meet: &Barrier) {
        drop((it.0.lock(), meet.wait(), it.1.lock()));
    }
    #[inline(never)]
    fn second_actor(it: &(Mutex<()>, Mutex<()>), meet: &Barrier) {
        drop((it.1.lock(), meet.wait(), it.0.lock()));
    }
    let backtraces = deadlocks(&[first_actor, second_actor]);
    for (backtrace, is_first) in backtraces.iter().zip([true, false]) {
        let has = [
            "first_actor",
            "second_actor",
            "check_deadlock",
            "Mark::backtrace",
        ];
        let has = has.map(|name| backtrace.contains(name));
        assert_eq!(has, [is_first, !is_first, false, false], "{backtrace}");
    }
}

#[test]
fn thread_waits_for_itself() {
    deadlocks::<Mutex<()>>(&[|a, _| drop((a.lock(), a.lock()))]);
    deadlocks::<RwLock<()>>(&[|a, _| drop((a.read(), a.write()))]);
    deadlocks::<RwLock<()>>(&[|a, _| drop((a.read(), Upgradable::upgrade(a.upgradable_read())))]);
}

#[test]
fn notified_waiter_cannot_lock_again() {
    deadlocks::<(Mutex<()>, Mutex<()>, Condvar)>(&[
        |(outer, inner, condvar), meet| {
            let (_outer, mut inner, _) = (outer.lock(), inner.lock(), meet.wait());
            condvar.wait(&mut inner);
        },
        |(outer, inner, condvar), meet| {
            drop((
                meet.wait(),
                inner.lock(),
                condvar.notify_one(),
                outer.lock(),
            ));
        },
    ]);
}

/// The first waiter is no part of the cycle, and must not hide the second.
#[test]
#[ignore = "the original can miss this cycle"]
fn later_waiter_of_a_broadcast_cannot_lock_again() {
    deadlocks::<(Mutex<()>, Mutex<bool>, Condvar)>(&[
        |(outer, inner, condvar), meet| {
            thread::scope(|scope| {
                scope.spawn(|| {
                    let mut waiting = inner.lock();
                    *waiting = true;
                    condvar.wait(&mut waiting);
                });
                until(|| *inner.lock());
                let (_outer, mut inner, _) = (outer.lock(), inner.lock(), meet.wait());
                condvar.wait(&mut inner);
            });
        },
        |(outer, inner, condvar), meet| {
            let (_, _inner) = (meet.wait(), inner.lock());
            // A waiter that is still awake is the easy case.
            thread::sleep(10 * SHORT);
            assert_eq!(condvar.notify_all(), 2);
            drop(outer.lock());
        },
    ]);
}

#[test]
#[ignore = "the original's locks are not safe across a fork"]
fn child_of_a_fork_can_wait_and_check_though_its_parent_was_checking() {
    unsafe extern "C" {
        fn fork() -> i32;
        fn waitpid(child: i32, status: &mut i32, flags: i32) -> i32;
        safe fn alarm(seconds: u32) -> u32;
        safe fn _exit(status: i32) -> !;
    }
    fn waits_and_checks() -> bool {
        let lock = Mutex::new(());
        let _guard = lock.lock();
        lock.try_lock_for(Default::default()).is_none() && deadlock::check_deadlock().is_empty()
    }
    let status_of_a_child = |_| {
        let mut status = -1;
        // SAFETY: the child uses only the allocator and the locks under test.
        unsafe {
            let child = fork();
            if child == 0 {
                alarm(60);
                _exit((!waits_and_checks()).into());
            }
            waitpid(child, &mut status, 0);
        }
        status
    };
    let _alone = ALONE.lock();
    assert!(waits_and_checks());
    let running = std::sync::Arc::new(());
    let is_running = std::sync::Arc::downgrade(&running);
    let checker = thread::spawn(move || {
        while is_running.strong_count() > 0 {
            assert!(waits_and_checks());
        }
    });
    let failure = (0..100).map(status_of_a_child).find(|&it| it != 0);
    drop(running);
    checker.join().unwrap();
    assert_eq!(failure, None);
}
