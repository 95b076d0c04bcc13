//! Brings a thread to the point where it waits awake.

use nix::time::ClockId;
use std::ops::Range;
use std::time::Duration;

/// Spins until the clock is so many microseconds into one of the periods of `src/wait/account.rs`.
/// A thread without credit tries waiting awake only in the first 500 of each.
pub fn await_phase(microseconds: Range<u128>) {
    let now = || Duration::from(ClockId::CLOCK_MONOTONIC.now().unwrap());
    while !microseconds.contains(&(now().as_micros() % 4000)) {}
}

/// A thread's first waits for a signal sleep at once. This uses them up, and makes no try.
pub fn earn_a_try_at_waiting_awake(park_for: fn(Duration) -> bool) {
    for _ in 0..200 {
        await_phase(500..3500);
        park_for(Duration::from_micros(20));
    }
}
