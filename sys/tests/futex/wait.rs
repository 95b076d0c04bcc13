//! Each outcome of each wait, and deadlines.
#![cfg(not(futexkit_loom))]

use crate::{AnyScope, VALUE, mask, word};
use futexkit_sys::futex::{Clock, Deadline, Futex, TimedWaitOutcome, WaitOutcome};
use std::time::{Duration, SystemTime};
use support::signals::{interrupt, keeps_errno};
use support::threads::sleeper;
use support::{NEVER, SHORT, lasts_at_least, watchdog};

for_scopes!(
    other_value_returns_at_once,
    wake_ends_every_wait,
    signal_ends_every_wait,
    timeouts_never_end_early,
    expired_timeout_checks_the_value_first,
    huge_timeout_sleeps_until_woken,
);

const CLOCKS: [Clock; 2] = [Clock::Monotonic, Clock::Realtime];

type Untimed<S> = fn(&Futex<S>, u32) -> WaitOutcome;
type Timed<S> = fn(&Futex<S>, u32, Duration) -> TimedWaitOutcome;

fn untimed<S: AnyScope>() -> [Untimed<S>; 2] {
    [Futex::wait, |word, value| word.wait_bitset(value, mask(4))]
}

fn timed<S: AnyScope>() -> [Timed<S>; 5] {
    fn realtime(timeout: Duration) -> Deadline {
        Deadline::at(
            Clock::Realtime,
            Clock::Realtime.now().saturating_add(timeout),
        )
    }
    [
        Futex::wait_for,
        |word, value, timeout| word.wait_until(value, Deadline::after(timeout)),
        |word, value, timeout| word.wait_until(value, realtime(timeout)),
        |word, value, timeout| word.wait_bitset_until(value, mask(4), Deadline::after(timeout)),
        |word, value, timeout| word.wait_bitset_until(value, mask(4), realtime(timeout)),
    ]
}

fn other_value_returns_at_once<S: AnyScope>() {
    let word = word::<S>();
    for wait in untimed() {
        assert_eq!(keeps_errno(|| wait(word, 1)), WaitOutcome::ValueChanged);
    }
    for wait in timed() {
        assert_eq!(
            keeps_errno(|| wait(word, 1, NEVER)),
            TimedWaitOutcome::ValueChanged
        );
    }
}

fn wake_ends_every_wait<S: AnyScope>() {
    let word = word::<S>();
    for wait in untimed() {
        let thread = sleeper(move || wait(word, VALUE));
        assert_eq!(word.wake(1), 1);
        assert_eq!(thread.join(), WaitOutcome::Woken);
    }
    sleeps_until_woken(word, NEVER);
}

fn sleeps_until_woken<S: AnyScope>(word: &'static Futex<S>, timeout: Duration) {
    for wait in timed() {
        let thread = sleeper(move || wait(word, VALUE, timeout));
        assert_eq!(word.wake(1), 1, "with a timeout of {timeout:?}");
        assert_eq!(thread.join(), TimedWaitOutcome::Woken);
    }
}

fn signal_ends_every_wait<S: AnyScope>() {
    let word = word::<S>();
    for wait in untimed() {
        let thread = sleeper(move || keeps_errno(|| wait(word, VALUE)));
        interrupt(&thread);
        assert_eq!(thread.join(), WaitOutcome::Interrupted);
    }
    for wait in timed() {
        let thread = sleeper(move || keeps_errno(|| wait(word, VALUE, NEVER)));
        interrupt(&thread);
        assert_eq!(thread.join(), TimedWaitOutcome::Interrupted);
    }
}

fn timeouts_never_end_early<S: AnyScope>() {
    let word = word::<S>();
    for wait in timed() {
        for timeout in [Duration::ZERO, Duration::from_nanos(1), SHORT] {
            let outcome = lasts_at_least(timeout, || keeps_errno(|| wait(word, VALUE, timeout)));
            assert_eq!(outcome, TimedWaitOutcome::TimedOut);
        }
    }
    assert_eq!(word.wake(1), 0);
}

fn expired_timeout_checks_the_value_first<S: AnyScope>() {
    let word = word::<S>();
    for past in CLOCKS.map(|clock| Deadline::at(clock, Duration::ZERO)) {
        assert_eq!(word.wait_until(VALUE, past), TimedWaitOutcome::TimedOut);
        assert_eq!(word.wait_until(1, past), TimedWaitOutcome::ValueChanged);
    }
}

fn huge_timeout_sleeps_until_woken<S: AnyScope>() {
    let limit = Duration::from_nanos(i64::MAX as u64);
    let signed_seconds = Duration::from_secs(i64::MAX as u64);
    for timeout in [
        limit / 2,
        limit,
        limit + SHORT,
        signed_seconds,
        Duration::MAX,
    ] {
        sleeps_until_woken(word::<S>(), timeout);
    }
}

#[test]
fn realtime_clock_is_the_system_time() {
    let system = || SystemTime::UNIX_EPOCH.elapsed().unwrap();
    let readings = [system(), Clock::Realtime.now(), system()];
    assert!(readings.is_sorted(), "{readings:?}");
}

#[test]
fn deadline_after_is_monotonic_and_saturates() {
    let (before, deadline) = (Clock::Monotonic.now(), Deadline::after(NEVER));
    assert_eq!(deadline.clock(), Clock::Monotonic);
    assert!([before, deadline.time() - NEVER, Clock::Monotonic.now()].is_sorted());
    assert_eq!(Deadline::after(Duration::MAX).time(), Duration::MAX);
}

#[test]
fn deadline_has_passed_once_a_wait_for_it_times_out() {
    watchdog(|| {
        for clock in CLOCKS {
            let [soon, far] = [SHORT, NEVER].map(|left| Deadline::at(clock, clock.now() + left));
            let outcome = <Futex>::default().wait_until(0, soon);
            assert_eq!(outcome, TimedWaitOutcome::TimedOut);
            assert!(soon.has_passed() && !far.has_passed());
            assert_eq!(soon.remaining(), Duration::ZERO);
            assert!((NEVER / 2..NEVER).contains(&far.remaining()));
        }
    });
}
