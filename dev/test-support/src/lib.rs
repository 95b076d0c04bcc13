//! What the tests on real threads share. Only `gates`, `locks` and `notes` use the code under test.
#![allow(
    missing_docs,
    missing_debug_implementations,
    reason = "only the tests use these items"
)]

pub mod gates;
pub mod locks;
pub mod memory;
pub mod notes;
pub mod policy;
pub mod process;
pub mod sched;
pub mod seccomp;
pub mod signals;
pub mod tasks;
pub mod threads;

use std::io::Write;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

/// How long a test may run before it counts as hung. A cross build may be running under emulation.
pub const PATIENCE: Duration = Duration::from_secs(if cfg!(cross) { 180 } else { 30 });
/// A timeout that the test lets expire.
pub const SHORT: Duration = Duration::from_millis(10);
/// How long a thread gives way to a starving waiter before it takes the lock.
pub const GRACE: Duration = Duration::from_micros(200);
/// A timeout that cannot expire before the watchdog does.
pub const NEVER: Duration = Duration::from_secs(3600);

/// Runs `body` on a thread named like the caller, and fails if it hangs.
pub fn watchdog(body: impl FnOnce() + Send + 'static) {
    watchdog_for(PATIENCE, body);
}

/// [`watchdog`] with a limit of the caller's choice.
pub fn watchdog_for(limit: Duration, body: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let runner = thread::Builder::new()
        .name(test_name())
        .spawn(move || {
            let _alive = alive;
            body();
        })
        .unwrap();
    let hung = ended.recv_timeout(limit) == Err(RecvTimeoutError::Timeout);
    assert!(!hung, "watchdog: still running after {limit:?}");
    runner.join().unwrap_or_else(|panic| resume_unwind(panic));
}

/// The harness names each test's thread after the test.
fn test_name() -> String {
    thread::current().name().expect("a test thread").to_owned()
}

/// Polls until `condition` holds. Gives up before the watchdog, so as to say what was awaited.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE * 2 / 3;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_micros(50));
    }
}

/// Shares `value` with unscoped threads: a failed assertion then need not join stuck ones.
pub fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Runs `wait`, and fails if it returns before `timeout` has passed.
#[track_caller]
pub fn lasts_at_least<T>(timeout: Duration, wait: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = wait();
    let took = start.elapsed();
    assert!(took >= timeout, "{timeout:?} ended after {took:?}");
    result
}

/// A deadline that has passed.
pub fn past() -> Instant {
    Instant::now() - Duration::from_secs(1)
}

/// Reaches `moment` more precisely than a sleep does.
pub fn spin_until(moment: Instant) {
    while Instant::now() < moment {
        std::hint::spin_loop();
    }
}

/// Unwinds like a panic, without the message.
pub fn unwind() -> ! {
    resume_unwind(Box::new("a deliberate panic"))
}

/// Says that a check cannot run here, past the harness's output capture.
pub fn skip(why: &str) {
    let line = format!("SKIPPED {}: {why}\n", test_name());
    std::io::stderr().write_all(line.as_bytes()).unwrap();
}
