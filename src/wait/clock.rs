//! Time, as the waiting policy keeps it.

use crate::futex::Clock;

/// A time or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

/// The monotonic clock.
#[inline]
pub(crate) fn now() -> Nanos {
    Clock::Monotonic.now().as_nanos() as Nanos
}

/// Whether the clock can time a spin. One that moves only with the timer tick would
/// stretch microseconds to milliseconds.
pub(super) fn is_fine() -> bool {
    let first = now();
    (0..256).any(|_| now() != first)
}
