//! Errors that the types rule out, injected with a seccomp filter.
#![cfg(not(futexkit_loom))]

use futexkit_sys::futex::Futex;
use std::os::unix::process::ExitStatusExt;
use support::process::{isolated, isolated_stderr};
use support::seccomp::refuse;
use support::signals::keeps_errno;

fn wait(word: &Futex) {
    word.wait(0);
}

fn wake(word: &Futex) {
    word.wake(1);
}

fn requeue(word: &Futex) {
    word.compare_requeue(0, 1, &Futex::new(0), 1);
}

fn aborts(name: &str, call: fn(&Futex), errno: i32, cause: &str) {
    let (status, message) = isolated_stderr(|| {
        refuse(&[libc::SYS_futex], errno);
        call(&Futex::new(0));
    });
    assert_eq!(status.signal(), Some(libc::SIGABRT), "{message}");
    let failure = format!("futex {name} failed with errno {errno}");
    assert!(
        message.contains(&failure) && message.contains(cause),
        "{message}"
    );
}

macro_rules! fatal {
    ($($test:ident: $call:ident, $errno:ident, $cause:literal;)+) => {$(
        #[test]
        fn $test() {
            aborts(stringify!($call), $call, libc::$errno, $cause);
        }
    )+};
}

fatal! {
    refused_wait_aborts: wait, EPERM, "sandbox";
    missing_wait_aborts: wait, ENOSYS, "sandbox";
    refused_wake_aborts: wake, EPERM, "sandbox";
    missing_wake_aborts: wake, ENOSYS, "sandbox";
    refused_requeue_aborts: requeue, EPERM, "sandbox";
    wait_on_unmapped_memory_aborts: wait, EFAULT, "not mapped";
    invalid_wait_aborts: wait, EINVAL, "misaligned";
    requeue_on_unreadable_memory_aborts: requeue, EACCES, "not readable";
    timeout_of_an_untimed_wait_aborts: wait, ETIMEDOUT, "other operations";
    interrupted_wake_aborts: wake, EINTR, "other operations";
}

#[test]
fn wake_takes_errors_of_freed_memory_as_nobody_woken() {
    isolated(|| {
        for errno in [libc::EFAULT, libc::EACCES, libc::EINVAL] {
            // Of several filters that give an errno, the newest decides.
            refuse(&[libc::SYS_futex], errno);
            assert_eq!(keeps_errno(|| <Futex>::new(0).wake(1)), 0);
        }
    });
}
