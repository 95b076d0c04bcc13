//! With one CPU a waiter goes to sleep without yielding first.
#![cfg(not(futexkit_loom))]

use futexkit::{park, raw};
use std::os::unix::process::ExitStatusExt;
use std::time::Instant;
use support::locks::{Pair, TimedLock, contend};
use support::policy::{await_phase, earn_a_try_at_waiting_awake};
use support::process::{forked, isolated, isolated_status};
use support::sched::pin_to_one_cpu;
use support::seccomp::forbid;
use support::{SHORT, skip};

for_locks!(sleeping: waiters_never_yield);
watched!(control_yield_with_several_cpus_is_caught);

fn wait_with_yields_forbidden<R: TimedLock>() {
    forbid(&[libc::SYS_sched_yield]);
    let pair = Pair::<R>::fresh();
    earn_a_try_at_waiting_awake(park::park_for);
    // Outlasts any suspension of yields.
    for _ in 0..12 {
        await_phase(0..200);
        assert!(!pair.wait_until(Instant::now() + SHORT));
    }
    contend(&pair.mutex, 1000);
    assert!(!park::park_for(SHORT));
}

fn waiters_never_yield<R: TimedLock>() {
    isolated(|| {
        pin_to_one_cpu();
        // The main thread's CPUs count too, and a fork makes this thread the main one.
        // SAFETY: the process is isolated and its other threads only wait for this one.
        unsafe { forked(wait_with_yields_forbidden::<R>) };
    });
}

fn control_yield_with_several_cpus_is_caught() {
    if std::thread::available_parallelism().unwrap().get() == 1 {
        return skip("needs two CPUs");
    }
    let status = isolated_status(wait_with_yields_forbidden::<raw::Queue>);
    assert_eq!(status.signal(), Some(libc::SIGSYS));
}
