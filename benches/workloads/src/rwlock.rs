//! The reader-writer workload: read or write a pair of counters, with work between the two.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::harness::{Aligned, Stop, race};
use crate::probe::{Probe, probed};
use crate::work::Work;
use crate::{Contention, Error, Plan, Sample};

/// Threads that mostly read.
#[derive(Clone, Copy, Debug)]
pub struct Mix {
    /// The threads and their work, the same for a read as for a write.
    pub load: Contention,
    /// How many operations in a hundred are writes.
    pub write_percent: u32,
}

/// Two counters that differ only during a write. They are atomic so that each access stays where
/// it is written, on its side of the work.
#[derive(Debug, Default)]
pub struct Pair(pub(crate) [AtomicU64; 2]);

impl Pair {
    /// A write with no work in it.
    #[inline(always)]
    pub(crate) fn raise(&self) {
        let count = self.0[0].load(Relaxed) + 1;
        self.0[0].store(count, Relaxed);
        self.0[1].store(count, Relaxed);
    }
}

/// A reader-writer lock around a [`Pair`].
pub trait ReadWrite: Default + Send + Sync + 'static {
    /// Calls `f` with the lock shared.
    fn reading<R>(&self, f: impl FnOnce(&Pair) -> R) -> R;
    /// Calls `f` with the lock to itself.
    fn writing<R>(&self, f: impl FnOnce(&Pair) -> R) -> R;
}

/// What the threads report as they finish.
#[derive(Default)]
pub(crate) struct Totals {
    writes: AtomicU64,
    torn: AtomicU64,
}

impl Totals {
    pub fn add(&self, writes: u64, torn: u64) {
        self.writes.fetch_add(writes, Relaxed);
        self.torn.fetch_add(torn, Relaxed);
    }

    pub fn check(&self, lock: &impl ReadWrite) -> Result<(), Error> {
        Error::unless_equal("torn reads", 0, self.torn.load(Relaxed))?;
        let written = lock.reading(|pair| pair.0[1].load(Relaxed));
        Error::unless_equal("writes", self.writes.load(Relaxed), written)
    }
}

pub(crate) fn run<L: ReadWrite>(mix: &Mix, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, contend::<L>(*mix, plan))
}

fn contend<L: ReadWrite, P: Probe>(mix: Mix, plan: &Plan) -> Result<Sample, Error> {
    let work = [mix.load.inside, mix.load.outside].map(Work::lasting);
    let state = Arc::new((Aligned(L::default()), Totals::default()));
    let shared = state.clone();
    let body = move |index, stop: &Stop, probe: &mut P| {
        let dice = (Dice::new(index), mix.write_percent.into());
        visit(&shared.0.0, &shared.1, dice, work, stop, probe)
    };
    let sample = race::<P>(plan, mix.load.threads, 0, Arc::new(body))?;
    state.1.check(&state.0.0)?;
    Ok(sample)
}

#[inline(never)]
fn visit<L: ReadWrite, P: Probe>(
    lock: &L,
    totals: &Totals,
    (mut dice, write_percent): (Dice, u64),
    [inside, outside]: [Work; 2],
    stop: &Stop,
    probe: &mut P,
) -> u64 {
    let (mut operations, mut writes, mut torn, mut value) = (0, 0, 0, 1);
    loop {
        let asked = P::stamp();
        if dice.below(100) < write_percent {
            writes += 1;
            lock.writing(|Pair([first, second])| {
                probe.record(asked);
                let count = first.load(Relaxed) + 1;
                first.store(count, Relaxed);
                value = inside.run(value ^ count);
                second.store(count, Relaxed);
            });
        } else {
            lock.reading(|Pair([first, second])| {
                probe.record(asked);
                // Against the writer's order, so that any overlap with a write shows.
                let count = second.load(Relaxed);
                value = inside.run(value ^ count);
                torn += u64::from(first.load(Relaxed) != count);
            });
        }
        value = outside.run(value);
        operations += 1;
        if stop.requested() {
            black_box(value);
            totals.add(writes, torn);
            return operations;
        }
    }
}

/// Picks the writes at random, so that threads do not fall into step. A thread draws the same
/// sequence with every lock.
pub(crate) struct Dice(u64);

impl Dice {
    /// The time to the next of events that come at random, `mean` seconds apart.
    /// The first is far too long from the seed zero.
    pub fn gap(&mut self, mean: f64) -> Duration {
        const STEPS: u32 = 1 << 24;
        let uniform = (self.below(STEPS) + 1) as f64 / f64::from(STEPS);
        Duration::from_secs_f64(mean * uniform.recip().ln())
    }

    pub fn new(thread: usize) -> Self {
        Self(thread as u64)
    }

    #[inline(always)]
    pub fn below(&mut self, limit: u32) -> u64 {
        // Knuth's 64-bit linear congruential generator; its high half is the good one.
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        ((self.0 >> 32) * u64::from(limit)) >> 32
    }
}
