//! Exploring a model within its bounds.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::bounds::Model;
use super::execution::Execution;
use super::policy::Question;
use super::thread;

/// Steps in one execution beyond which loom reports a livelock.
const MAX_STEPS: usize = 5_000;

/// What a check that passed has seen.
#[derive(Debug, Default)]
pub struct Report {
    /// Every change of any atomic word, as (old, new).
    pub changes: BTreeSet<(u32, u32)>,
    /// How many sleepers each requeue found.
    pub requeues: BTreeSet<u32>,
    pub(super) prompted: BTreeSet<(Question, u32, u32)>,
}

impl Report {
    /// Only the changes that were a thread's first after an answer to `question` other than the
    /// plain one. A later plain answer cancels that, so a spin's change is made while it spins.
    pub fn after(&self, question: Question) -> Self {
        let prompted = self.prompted.iter().filter(|change| change.0 == question);
        Self {
            changes: prompted.map(|&(_, old, new)| (old, new)).collect(),
            ..Self::default()
        }
    }
}

thread_local! {
    /// What the executions so far have seen.
    pub(super) static SEEN: RefCell<Report> = RefCell::default();
}

impl Model {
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

        SEEN.take();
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
        SEEN.take()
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
