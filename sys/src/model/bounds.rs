//! How much a check explores.

use std::time::Duration;

use super::policy::Question;

/// The bounds of a check. Each is a maximum: executions that use less, or none,
/// are explored too.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub(super) preemptions: usize,
    pub(super) spurious_wakes: u32,
    pub(super) timeouts: u32,
    pub(super) decisions: u32,
    /// One bit for each question that they may be spent on.
    pub(super) questions: u8,
    pub(super) starving: bool,
    pub(super) timers: Duration,
    pub(super) stale_reads: u32,
    pub(super) stale_swaps: bool,
    pub(super) membarriers: u32,
    pub(super) wait_time: Duration,
    /// How many times the usual number of atomics and cells.
    pub(super) room: usize,
}

impl Model {
    /// Allows this many switches away from a thread that could go on, one spurious
    /// wake-up, one timeout and one stale read.
    pub const fn preemptions(preemptions: usize) -> Self {
        Self {
            preemptions,
            spurious_wakes: 1,
            timeouts: 1,
            decisions: 0,
            questions: 0,
            starving: false,
            timers: Duration::ZERO,
            stale_reads: 1,
            stale_swaps: false,
            membarriers: u32::MAX,
            wait_time: Duration::ZERO,
            room: 1,
        }
    }

    /// How many sleeps may end for no reason.
    pub const fn spurious_wakes(mut self, count: u32) -> Self {
        self.spurious_wakes = count;
        self
    }

    /// How many timed sleeps may run out. The others last until they are woken, so
    /// no timeout covers for a lost wake-up.
    pub const fn timeouts(mut self, count: u32) -> Self {
        self.timeouts = count;
        self
    }

    /// How often the waiting policy may give another answer than the plain one, to any of
    /// `questions`. Never, by default. A rest always ends, and is not one of the timeouts.
    pub const fn decisions(mut self, count: u32, mut questions: &[Question]) -> Self {
        (self.decisions, self.questions) = (count, 0);
        while let [first, rest @ ..] = questions {
            self.questions |= first.bit();
            questions = rest;
        }
        self
    }

    /// Makes every waiter that has slept a starving one, unless that is left to `decisions`.
    pub const fn starving(mut self) -> Self {
        self.starving = true;
        self
    }

    /// Lets a sleep of at most this length also run out whenever no thread can go on. Such a sleep
    /// can then hide a lost wake-up.
    pub const fn timers(mut self, longest: Duration) -> Self {
        self.timers = longest;
        self
    }

    /// How many loads may return a value that has been replaced. Races on plain data
    /// are found whatever this is.
    pub const fn stale_reads(mut self, count: u32) -> Self {
        self.stale_reads = count;
        self
    }

    /// Lets a swap be one of the stale reads, if it releases nothing and writes the value
    /// that it reads. It then took effect before the store that it missed.
    pub const fn stale_swaps(mut self) -> Self {
        self.stale_swaps = true;
        self
    }

    /// How many heavy fences succeed before the kernel refuses. After a refusal, a sleep
    /// with a relative timeout also runs out whenever no thread can go on.
    pub const fn membarriers(mut self, count: u32) -> Self {
        self.membarriers = count;
        self
    }

    /// How far every futex wait moves its thread's clock.
    pub const fn waits_take(mut self, time: Duration) -> Self {
        self.wait_time = time;
        self
    }

    /// Provides more atomics and cells, for models with many waits. Every execution is slower.
    pub const fn roomy(mut self) -> Self {
        self.room = 3;
        self
    }
}
