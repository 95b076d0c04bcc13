//! C's clocks and absolute times, as pthread's timed calls take them.

use core::time::Duration;

use libc::{clockid_t, timespec};

use crate::futex::{Clock, Deadline};

/// `None` for a clock that a futex cannot wait on.
#[inline]
pub fn clock(id: clockid_t) -> Option<Clock> {
    match id {
        libc::CLOCK_REALTIME => Some(Clock::Realtime),
        libc::CLOCK_MONOTONIC => Some(Clock::Monotonic),
        _ => None,
    }
}

/// `None` for bad nanoseconds. A time before the clock's zero has passed.
#[inline]
pub fn deadline(clock: Clock, time: &timespec) -> Option<Deadline> {
    let nanos = u32::try_from(time.tv_nsec)
        .ok()
        .filter(|&nanos| nanos < 1_000_000_000)?;
    let since_zero =
        u64::try_from(time.tv_sec).map_or(Duration::ZERO, |seconds| Duration::new(seconds, nanos));
    Some(Deadline::at(clock, since_zero))
}
