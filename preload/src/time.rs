//! pthread's clocks and absolute times.

use std::time::Duration;

use futexkit::futex::{Clock, Deadline};
use libc::{clockid_t, timespec};

/// `None` for a clock that a futex cannot wait on.
pub(crate) fn clock(id: clockid_t) -> Option<Clock> {
    match id {
        libc::CLOCK_REALTIME => Some(Clock::Realtime),
        libc::CLOCK_MONOTONIC => Some(Clock::Monotonic),
        _ => None,
    }
}

/// `None` for bad nanoseconds. A time before the clock's zero has passed.
pub(crate) fn deadline(clock: Clock, time: &timespec) -> Option<Deadline> {
    let nanos = u32::try_from(time.tv_nsec)
        .ok()
        .filter(|&nanos| nanos < 1_000_000_000)?;
    Some(Deadline::at(
        clock,
        Duration::new(time.tv_sec.max(0).cast_unsigned(), nanos),
    ))
}
