//! Child processes, for tests that fork, may crash or filter system calls.

use super::{PATIENCE, skip, test_name};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, alarm, fork};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, ExitStatus, Stdio};

const CHILD_MARK: &str = "FUTEXKIT_TEST_CHILD";
/// Not zero, which the harness also gives when it finds no test to run.
pub const PASSED: i32 = 42;

/// Runs `body` alone in a fresh process and fails unless it passes.
#[track_caller]
pub fn isolated(body: impl FnOnce()) {
    let status = isolated_status(body);
    assert_eq!(status.code(), Some(PASSED), "child ended with {status}");
}

/// How `body` ends in a fresh process.
pub fn isolated_status(body: impl FnOnce()) -> ExitStatus {
    child(body).status().unwrap()
}

/// [`isolated_status`], with what the process wrote to standard error.
pub fn isolated_stderr(body: impl FnOnce()) -> (ExitStatus, String) {
    status_and_stderr(&mut child(body))
}

/// [`isolated`], with one more variable. Returns what the process wrote to standard error.
#[track_caller]
pub fn isolated_with(name: &str, value: &str, body: impl FnOnce()) -> String {
    let (status, stderr) = status_and_stderr(child(body).env(name, value));
    assert_eq!(status.code(), Some(PASSED), "{stderr}");
    stderr
}

/// Passes the child's skips on, which nobody would see otherwise.
fn status_and_stderr(child: &mut Command) -> (ExitStatus, String) {
    let output = child.output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    for line in stderr.lines().filter(|line| line.starts_with("SKIPPED ")) {
        skip(line.split_once(": ").map_or(line, |(_, why)| why));
    }
    (output.status, stderr)
}

/// Starts this binary again for the current test only; there this call runs `body` and exits.
/// A test can therefore isolate only one body.
fn child(body: impl FnOnce()) -> Command {
    if std::env::var_os(CHILD_MARK).is_some() {
        run_and_exit(body);
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", &test_name(), "--nocapture", "--include-ignored"])
        .env(CHILD_MARK, "1")
        .stdout(Stdio::null());
    command
}

/// Runs `body` in a forked child and fails unless it passes. The parent's `body` is dropped unrun.
///
/// # Safety
/// No other thread may hold a lock of std or libc that `body` needs: call this inside
/// [`isolated`], with the other threads asleep.
#[track_caller]
pub unsafe fn forked(body: impl FnOnce()) {
    // SAFETY: the caller's promise.
    let status = unsafe { forked_status(body) };
    assert!(
        matches!(status, WaitStatus::Exited(_, PASSED)),
        "{status:?}"
    );
}

/// How `body` ends in a forked child.
///
/// # Safety
/// As for [`forked`].
pub unsafe fn forked_status(body: impl FnOnce()) -> WaitStatus {
    // SAFETY: the caller vouches for the state of the other threads.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => run_and_exit(body),
        ForkResult::Parent { child } => waitpid(child, None).unwrap(),
    }
}

fn run_and_exit(body: impl FnOnce()) -> ! {
    // SIGALRM ends a hung child before its parent's watchdog gives up on it.
    alarm::set(PATIENCE.as_secs() as u32 - 5);
    setrlimit(Resource::RLIMIT_CORE, 0, 0).unwrap();
    let passed = catch_unwind(AssertUnwindSafe(body)).is_ok();
    // SAFETY: `_exit` has no precondition; it makes one system call and runs no handler.
    unsafe { libc::_exit(if passed { PASSED } else { 1 }) }
}
