//! When `AsymmetricMutex` calls membarrier, and what it does when the call is refused.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::Mutex;
use futexkit::raw::{Asymmetric, Bit31, Queue, TwoPhase};
use libc::{ENOSYS, EPERM, SYS_membarrier};
use nix::sys::resource::{UsageWho, getrusage};
use std::os::unix::process::ExitStatusExt;
use support::locks::{Pair, TimedLock, contend, counter, queue_up};
use support::process::{isolated, isolated_status};
use support::sched::cpu_time;
use support::seccomp::{forbid, refuse};
use support::signals::keeps_errno;
use support::threads::{join_all, sleeper, spawn};
use support::{SHORT, lasts_at_least};

watched!(
    eperm_before_first_use,
    eperm_after_first_use,
    enosys_before_first_use,
    enosys_after_first_use,
    lasting_contention_needs_no_second_membarrier,
    quiet_spell_makes_the_next_sleeper_call_membarrier,
    other_locks_and_uncontended_use_never_call_membarrier,
);

/// More unlocks with no waiter than it takes to make unlocks plain again.
const QUIET_SPELL: usize = 1 << 16;

fn use_alone(mutex: &Mutex<Asymmetric, usize>, times: usize) {
    (0..times).for_each(|_| drop(mutex.lock()));
}

fn serve_a_sleeper<R: TimedLock>(mutex: &'static Mutex<R, usize>) {
    let guard = mutex.lock();
    let waiter = queue_up(mutex, 1);
    drop(guard);
    join_all(waiter);
}

fn works_in_a_sandbox(errno: i32, used_before: bool) {
    isolated(|| {
        let mutex = counter::<Asymmetric>();
        if used_before {
            serve_a_sleeper(mutex);
            use_alone(mutex, QUIET_SPELL);
        }
        refuse(&[SYS_membarrier], errno);

        let guard = mutex.lock();
        let give_up = || lasts_at_least(SHORT, || keeps_errno(|| mutex.try_lock_for(SHORT)));
        assert!(spawn(move || give_up().is_none()).join());
        let waiter = sleeper(|| {
            drop(keeps_errno(|| mutex.lock()));
            let usage = getrusage(UsageWho::RUSAGE_THREAD).unwrap();
            (cpu_time(), usage.voluntary_context_switches())
        });
        std::thread::sleep(30 * SHORT);
        assert!(!waiter.is_finished(), "took a held lock");
        drop(guard);
        let (used, sleeps) = waiter.join();
        assert!(used < 5 * SHORT, "spun for {used:?}");
        // Doubling intervals make nine, and one more for each second that the test is held up.
        assert!(sleeps <= 40, "polled {sleeps} times");

        // Only a lock's first sleepers can be missed.
        (0..20).for_each(|_| contend(counter::<Asymmetric>(), 200));
    });
}

fn eperm_before_first_use() {
    works_in_a_sandbox(EPERM, false);
}

fn eperm_after_first_use() {
    works_in_a_sandbox(EPERM, true);
}

fn enosys_before_first_use() {
    works_in_a_sandbox(ENOSYS, false);
}

fn enosys_after_first_use() {
    works_in_a_sandbox(ENOSYS, true);
}

fn lasting_contention_needs_no_second_membarrier() {
    isolated(|| {
        let mutex = counter::<Asymmetric>();
        serve_a_sleeper(mutex);
        forbid(&[SYS_membarrier]);
        for _ in 0..10 {
            contend(mutex, 1000);
            use_alone(mutex, QUIET_SPELL / 2);
            serve_a_sleeper(mutex);
        }
    });
}

/// A sleeper needs the call only while unlocks are plain.
fn quiet_spell_makes_the_next_sleeper_call_membarrier() {
    let status = isolated_status(|| {
        let mutex = counter::<Asymmetric>();
        serve_a_sleeper(mutex);
        use_alone(mutex, QUIET_SPELL);
        forbid(&[SYS_membarrier]);
        serve_a_sleeper(mutex);
    });
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}

fn other_locks_and_uncontended_use_never_call_membarrier() {
    fn exercise<R: TimedLock>() {
        let pair = Pair::<R>::fresh();
        serve_a_sleeper(&pair.mutex);
        contend(&pair.mutex, 1000);
        let waiters = pair.waiters(3);
        assert_eq!(pair.condvar.notify_all(), 3);
        join_all(waiters);
    }
    isolated(|| {
        forbid(&[SYS_membarrier]);
        exercise::<TwoPhase>();
        exercise::<Bit31>();
        exercise::<Queue>();
        use_alone(counter(), 2 * QUIET_SPELL);
    });
}
