//! Exploring a model within its bounds.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::execution::{CHANGES, Execution};
use super::thread;

/// Steps in one execution beyond which loom reports a livelock.
const MAX_STEPS: usize = 5_000;

/// The bounds of a check. Each is a maximum: executions that use less, or none,
/// are explored too.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    preemptions: usize,
    pub(super) spurious_wakes: u32,
    pub(super) timeouts: u32,
    pub(super) stale_reads: u32,
    pub(super) stale_swaps: bool,
    pub(super) membarriers: u32,
    pub(super) wait_time: Duration,
}

/// What a check that passed has seen.
#[derive(Debug)]
pub struct Report {
    /// Every change of any atomic word, as (old, new).
    pub changes: BTreeSet<(u32, u32)>,
}

impl Model {
    /// Allows this many switches away from a thread that could go on, one spurious
    /// wake-up, one timeout and one stale read.
    pub const fn preemptions(preemptions: usize) -> Self {
        Self {
            preemptions,
            spurious_wakes: 1,
            timeouts: 1,
            stale_reads: 1,
            stale_swaps: false,
            membarriers: u32::MAX,
            wait_time: Duration::ZERO,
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

    /// Runs `body`, which may [`spawn`](super::spawn) three threads, in every way
    /// that the bounds allow. Panics if one of them fails.
    pub fn check(mut self, body: impl Fn() + Send + Sync + 'static) -> Report {
        let depth = depth();
        self.stale_reads += u32::from(depth);
        let preemptions = self.preemptions + usize::from(depth);
        let mut loom = loom::model::Builder::new();
        loom.preemption_bound = Some(preemptions);
        loom.max_branches = MAX_STEPS;
        loom.expect_explicit_explore = true;
        // These would let a check pass unfinished.
        (loom.max_duration, loom.max_permutations) = (None, None);

        CHANGES.take();
        let (body, executions) = (Arc::new(body), Arc::new(AtomicUsize::new(0)));
        let counter = executions.clone();
        loom.check(move || {
            counter.fetch_add(1, Relaxed);
            let (execution, body) = (Execution::begin(self), body.clone());
            thread::spawn(move || {
                Execution::current().coins.stamp(true);
                loom::explore();
                body();
            });
            execution.coins.stamp(false);
            thread::run_scheduler(&execution);
        });
        println!(
            "{}: {} executions, up to {preemptions} preemptions",
            std::thread::current().name().unwrap_or("model"),
            executions.load(Relaxed),
        );
        Report {
            changes: CHANGES.take(),
        }
    }
}

/// How many more preemptions and stale reads the environment asks for.
fn depth() -> u8 {
    const NAME: &str = "FUTEXKIT_LOOM_DEPTH";
    std::env::var_os(NAME).map_or(0, |text| {
        let depth = text.to_str().and_then(|text| text.parse::<u8>().ok());
        depth.unwrap_or_else(|| panic!("{NAME} must be a small whole number, not {text:?}"))
    })
}
