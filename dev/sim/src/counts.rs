//! What a run counts.

use crate::costs::{NANOSECOND, Time};
use crate::latencies::Latencies;

#[derive(Clone, Copy)]
pub enum Event {
    Move,
    FarMove,
    LostExchange,
    Wait,
    FailedWait,
    Wake,
    EmptyWake,
    Yield,
    Preemption,
    HeavyFence,
    Requeue,
    Query,
}

/// In the order of [`Event`].
pub const EVENTS: [&str; 12] = [
    "moves", "far", "lost-cas", "waits", "failed", "wakes", "empty", "yields", "preempts",
    "fences", "requeues", "queries",
];

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub operations: u64,
    pub elapsed: Time,
    pub cpu: Time,
    /// The part of `cpu` that went on pauses, readings of the clock and yields. It leaves out
    /// a yield's switch to another thread, which a sleep pays too.
    pub awake: Time,
    pub latencies: Latencies,
    pub events: [u64; EVENTS.len()],
}

impl Counts {
    pub fn note(&mut self, event: Event) {
        self.events[event as usize] += 1;
    }

    pub fn add(&mut self, other: &Self) {
        self.operations += other.operations;
        self.elapsed += other.elapsed;
        self.cpu += other.cpu;
        self.awake += other.awake;
        self.latencies.add(&other.latencies);
        for (sum, count) in self.events.iter_mut().zip(other.events) {
            *sum += count;
        }
    }

    pub fn each(&self, total: u64) -> f64 {
        total as f64 / self.operations as f64
    }

    /// Nanoseconds an operation.
    pub fn nanos(&self) -> f64 {
        self.each(self.elapsed) / NANOSECOND as f64
    }

    /// How long an operation lasts in the worst hundredth of the threads' time. Counted by
    /// operations, a lock that starves all threads but one would have the best tail.
    pub fn p99_nanos(&self) -> f64 {
        self.latencies.percentile_of_time(99)
    }

    pub fn system_calls(&self) -> u64 {
        use Event::*;
        let calls = [Wait, Wake, Yield, HeavyFence, Requeue, Query];
        calls.map(|call| self.events[call as usize]).iter().sum()
    }

    pub fn awake_nanos(&self) -> f64 {
        self.each(self.awake) / NANOSECOND as f64
    }

    pub fn cpu_nanos(&self) -> f64 {
        self.each(self.cpu) / NANOSECOND as f64
    }
}
