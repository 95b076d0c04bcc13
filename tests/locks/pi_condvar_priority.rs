//! `PiCondvar` among real-time threads on one CPU.
#![cfg(not(futexkit_loom))]

use crate::pi_condvar::Pair;
use futexkit::PiMutex;
use nix::sys::resource::{Resource, setrlimit};
use support::process::isolated;
use support::sched::{pin_to_one_cpu, realtime_or_skip};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, leak};

watched!(
    waiters_are_served_by_priority,
    first_to_wake_does_not_keep_the_notifier_from_the_rest,
);

/// Runs `body` in a process that is killed if a real-time thread runs for a second on end.
fn on_one_cpu(body: impl FnOnce()) {
    if realtime_or_skip() {
        isolated(|| {
            setrlimit(Resource::RLIMIT_RTTIME, 1_000_000, 1_000_000).unwrap();
            pin_to_one_cpu();
            body();
        });
    }
}

/// Zero leaves the thread an ordinary one.
fn set_priority(priority: i32) {
    // SAFETY: `sched_param` is plain integers, and outlives the call that reads it.
    let error = unsafe {
        let mut param: libc::sched_param = std::mem::zeroed();
        param.sched_priority = priority;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &param)
    };
    assert!(error == 0 || priority == 0, "os error {error}");
}

fn waiters_are_served_by_priority() {
    on_one_cpu(|| {
        for (all, holds_mutex) in [(false, false), (false, true), (true, false), (true, true)] {
            let pair = Pair::fresh();
            let waiters = [0, 20, 10, 40, 21, 30].map(|name| {
                sleeper(move || {
                    set_priority(name / 10);
                    pair.wait(name, NEVER)
                })
            });
            let held = holds_mutex.then(|| pair.log.lock());
            match all {
                true => assert_eq!(pair.condvar.notify_all(), 6),
                false => (0..6).for_each(|_| assert!(pair.condvar.notify_one())),
            }
            drop(held);
            assert_eq!(join_all(waiters), [true; 6]);
            assert_eq!(*pair.log.lock(), [40, 30, 20, 21, 10, 0]);
        }
    });
}

/// The first waiter wakes a bystander that outranks only the notifier.
fn first_to_wake_does_not_keep_the_notifier_from_the_rest() {
    on_one_cpu(|| {
        let (pair, cue) = (Pair::fresh(), leak(futexkit::Semaphore::new(0)));
        let order = leak(PiMutex::new(Vec::new()));
        let bystander = sleeper(|| {
            set_priority(2);
            cue.acquire();
            order.lock().push(2);
        });
        let waiters = [4, 3].map(|priority| {
            sleeper(move || {
                set_priority(priority);
                pair.wait(priority, NEVER);
                order.lock().push(priority);
                cue.release();
            })
        });
        let notifier = spawn(|| {
            set_priority(1);
            pair.condvar.notify_all()
        });
        assert_eq!(notifier.join(), 2);
        join_all(waiters.into_iter().chain([bystander]));
        assert_eq!(*order.lock(), [4, 3, 2]);
    });
}
