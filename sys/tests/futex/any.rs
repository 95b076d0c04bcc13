//! Waiting on several words.
#![cfg(not(futexkit_loom))]

use crate::{AnyScope, VALUE, mask, word};
use futexkit_sys::futex::WaitAnyOutcome::{Interrupted, TimedOut, ValueChanged, Woken};
use futexkit_sys::futex::{Clock, Deadline, Expected, Futex, Private, RequeueOutcome, Shared};
use futexkit_sys::futex::{WAIT_ANY_MAX, WaitAnyError, WaitAnyOutcome, wait_any};
use nix::errno::Errno;
use nix::sys::mman::MapFlags;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;
use support::memory::{map, revoke};
use support::process::{forked, isolated, isolated_stderr};
use support::seccomp::{forbid_syscalls, refuse};
use support::signals::{interrupt, keeps_errno, while_frozen};
use support::threads::{Watched, spawn};
use support::{NEVER, SHORT, eventually, skip};

static_assertions::assert_impl_all!(Expected<'static>: Send, Sync, Copy);
static_assertions::assert_impl_all!(WaitAnyError: std::error::Error);

const CLOCKS: [Clock; 2] = [Clock::Monotonic, Clock::Realtime];

/// Asks the kernel itself, so that a fault in `wait_any` cannot pass for an old kernel.
fn supported_or_skip() -> bool {
    // SAFETY: the list is empty, so the call reads nothing.
    let result = unsafe { libc::syscall(libc::SYS_futex_waitv, 0usize, 0, 0, 0usize, 0) };
    let supported = Errno::result(result) == Err(Errno::EINVAL);
    if !supported {
        let error = wait_any(&[word::<Private>().expecting(0)], None).unwrap_err();
        skip(&error.to_string());
    }
    supported
}

fn words<S: AnyScope>(count: usize) -> Vec<&'static Futex<S>> {
    (0..count).map(|_| word()).collect()
}

fn list<S: AnyScope>(words: &[&'static Futex<S>]) -> Vec<Expected<'static>> {
    words.iter().map(|word| word.expecting(VALUE)).collect()
}

/// Waits until `word` has `count` sleepers, by moving them to where they are. A thread's state
/// cannot tell: `futex_waitv` marks it as asleep before it queues it on the words.
fn await_sleepers<S: AnyScope>(word: &Futex<S>, count: u32) {
    let moved = RequeueOutcome::Done {
        woken: 0,
        requeued: count,
    };
    eventually("the thread is queued", || {
        word.compare_requeue(VALUE, 0, word, u32::MAX) == moved
    });
}

fn start(list: Vec<Expected<'static>>, deadline: Option<Deadline>) -> Watched<WaitAnyOutcome> {
    spawn(move || keeps_errno(|| wait_any(&list, deadline)).unwrap())
}

fn sleep_on<S: AnyScope>(
    words: &[&'static Futex<S>],
    deadline: Option<Deadline>,
) -> Watched<WaitAnyOutcome> {
    let thread = start(list(words), deadline);
    words.iter().for_each(|word| await_sleepers(word, 1));
    thread
}

fn wake_reports_its_word_and_frees_the_others<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    for (count, index) in [(1, 0), (3, 1), (128, 0), (128, 127)] {
        let words = words::<S>(count);
        let thread = sleep_on(&words, None);
        assert_eq!(words[index].wake_bitset(1, mask(4)), 1);
        assert_eq!(thread.join(), Woken(index));
        assert!(words.iter().all(|word| word.wake(1) == 0));
    }
}

fn one_changed_word_prevents_the_sleep<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    let words = words::<S>(WAIT_ANY_MAX);
    let past = Deadline::at(Clock::Monotonic, Duration::ZERO);
    for (index, word) in words.iter().enumerate() {
        let mut list = list(&words);
        list[index] = word.expecting(VALUE & 0xffff);
        for deadline in [None, Some(past)] {
            assert_eq!(keeps_errno(|| wait_any(&list, deadline)), Ok(ValueChanged));
        }
    }
}

fn times_out_at_its_deadline_on_either_clock<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    let words = words::<S>(2);
    for clock in CLOCKS {
        for time in [clock.now() + SHORT, Duration::ZERO] {
            let deadline = Deadline::at(clock, time);
            assert_eq!(wait_any(&list(&words), Some(deadline)), Ok(TimedOut));
            assert!(deadline.has_passed());
        }
    }
}

fn far_deadline_sleeps_until_woken<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    let (words, limit) = (words::<S>(2), Duration::from_nanos(i64::MAX as u64));
    for clock in CLOCKS {
        for time in [clock.now() + NEVER, limit, limit + SHORT, Duration::MAX] {
            let thread = sleep_on(&words, Some(Deadline::at(clock, time)));
            assert_eq!(words[1].wake(1), 1);
            assert_eq!(thread.join(), Woken(1));
        }
    }
}

fn signal_interrupts<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    let words = words::<S>(2);
    for deadline in [None, Some(Deadline::after(NEVER))] {
        let thread = sleep_on(&words, deadline);
        interrupt(&thread);
        assert_eq!(thread.join(), Interrupted);
    }
    let thread = sleep_on(&words, None);
    assert_eq!(while_frozen(&thread, || words[0].wake(1)), 0);
    assert_eq!(thread.join(), Interrupted);
}

fn one_call_can_use_up_several_wakes<S: AnyScope>() {
    if !supported_or_skip() {
        return;
    }
    let word = word::<S>();
    let thread = start(list(&[word, word]), None);
    await_sleepers(word, 2);
    assert_eq!(word.wake(2), 2);
    assert!(matches!(thread.join(), Woken(0 | 1)));
}

for_scopes!(
    wake_reports_its_word_and_frees_the_others,
    one_changed_word_prevents_the_sleep,
    times_out_at_its_deadline_on_either_clock,
    far_deadline_sleeps_until_woken,
    signal_interrupts,
    one_call_can_use_up_several_wakes,
);

#[test]
fn each_word_of_a_mixed_list_keeps_its_scope() {
    if !supported_or_skip() {
        return;
    }
    isolated(|| {
        let both = (Futex::<Private>::new(VALUE), Futex::<Shared>::new(VALUE));
        let (private, shared) = map(both, MapFlags::MAP_SHARED);
        let sleep = || {
            let thread = start(
                vec![private.expecting(VALUE), shared.expecting(VALUE)],
                None,
            );
            await_sleepers(private, 1);
            await_sleepers(shared, 1);
            thread
        };

        let thread = sleep();
        // SAFETY: the process is isolated and its other thread sleeps.
        unsafe { forked(|| assert_eq!((private.wake(1), shared.wake(1)), (0, 1))) };
        assert_eq!(thread.join(), Woken(1));

        let thread = sleep();
        assert_eq!(private.wake(1), 1);
        assert_eq!(thread.join(), Woken(0));
    });
}

#[test]
fn empty_and_overlong_lists_are_errors_without_a_call() {
    isolated(|| {
        let list = [word::<Private>().expecting(VALUE); 129];
        let child = || {
            forbid_syscalls();
            assert_eq!(wait_any(&[], None), Err(WaitAnyError::NoWords));
            assert_eq!(wait_any(&list, None), Err(WaitAnyError::TooManyWords));
        };
        // SAFETY: the process is isolated, and has started no thread.
        unsafe { forked(child) };
    });
}

#[test]
fn missing_or_refused_call_is_an_error_that_names_the_cause() {
    isolated(|| {
        let list = [word::<Private>().expecting(VALUE)];
        for (errno, error, cause) in [
            (libc::ENOSYS, WaitAnyError::Unsupported, "Linux 5.16"),
            (libc::EPERM, WaitAnyError::Refused, "sandbox"),
            (libc::ENOMEM, WaitAnyError::NoMemory, "memory"),
            (libc::EACCES, WaitAnyError::Refused, "sandbox"),
        ] {
            // Of several filters that give an errno, the newest decides.
            refuse(&[libc::SYS_futex_waitv], errno);
            for deadline in [None, Some(Deadline::after(NEVER))] {
                assert_eq!(keeps_errno(|| wait_any(&list, deadline)), Err(error));
            }
            assert!(error.to_string().contains(cause), "{error}");
        }
    });
}

#[test]
fn unreadable_word_aborts() {
    if !supported_or_skip() {
        return;
    }
    let (status, message) = isolated_stderr(|| {
        let word = map(Futex::<Shared>::new(VALUE), MapFlags::MAP_SHARED);
        let list = [word.expecting(VALUE)];
        // SAFETY: only the kernel tries to read the word from here on.
        unsafe { revoke(word) };
        let _ = wait_any(&list, None);
    });
    assert_eq!(status.signal(), Some(libc::SIGABRT), "{message}");
    assert!(message.contains("not readable"), "{message}");
}
