//! The test support can itself detect a failure.
#![cfg(not(futexkit_loom))]

use nix::sys::mman::MapFlags;
use std::os::unix::process::ExitStatusExt;
use support::memory::{map, revoke};
use support::process::{isolated, isolated_status};
use support::threads::sleeper;
use support::{NEVER, SHORT, signals, unwind, watchdog_for};

#[test]
#[should_panic(expected = "watchdog: still running")]
fn watchdog_fails_a_hang() {
    watchdog_for(SHORT, || std::thread::sleep(NEVER));
}

#[test]
#[should_panic(expected = "should still be waiting")]
fn thread_that_returns_is_no_sleeper() {
    sleeper(|| ());
}

#[test]
#[should_panic(expected = "child ended with")]
fn panic_in_a_child_fails_the_test() {
    isolated(|| unwind());
}

#[test]
#[should_panic(expected = "errno was changed")]
fn storm_interrupts_a_sleep_and_notices_errno() {
    signals::storm(|_| nix::unistd::pause());
}

#[test]
fn revoked_memory_faults() {
    let status = isolated_status(|| {
        let value = map(0_u8, MapFlags::MAP_PRIVATE);
        // SAFETY: the read is meant to fault, in a process that exists only for that.
        unsafe {
            revoke(value);
            std::ptr::read_volatile(value);
        }
    });
    assert_eq!(status.signal(), Some(libc::SIGSEGV));
}

#[test]
fn thread_that_has_returned_counts_as_woken_before_it_is_gone() {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use support::threads::{sleeper, woken_by};

    static COUNTED: AtomicBool = AtomicBool::new(false);
    /// Keeps its thread runnable after its body, as a preemption would.
    struct Linger;
    impl Drop for Linger {
        fn drop(&mut self) {
            while !COUNTED.load(Relaxed) {
                std::thread::yield_now();
            }
        }
    }
    thread_local!(static LINGER: Linger = const { Linger });

    support::watchdog(|| {
        let gate = support::leak(futexkit::Semaphore::new(0));
        let waiter = [sleeper(|| LINGER.with(|_| gate.acquire()))];
        let woken = woken_by(&waiter, || gate.release());
        COUNTED.store(true, Relaxed);
        assert_eq!(woken, 1);
    });
}
