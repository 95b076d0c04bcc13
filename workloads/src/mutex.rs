//! The mutex workload: lock, count, work, unlock, work.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Duration;

use crate::harness::{Aligned, Stop, race};
use crate::probe::{Probe, Timed, Untimed};
use crate::work::Work;
use crate::{Error, Lock, Plan, Sample};

/// Threads that take one lock over and over.
#[derive(Clone, Copy, Debug)]
pub struct Contention {
    /// How many; at least one.
    pub threads: usize,
    /// Work with the lock held, besides incrementing the counter.
    pub inside: Duration,
    /// Work between an unlock and the next lock.
    pub outside: Duration,
}

pub(crate) fn run<L: Lock>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    if plan.time_waits {
        contend::<L, Timed>(load, plan)
    } else {
        contend::<L, Untimed>(load, plan)
    }
}

fn contend<L: Lock, P: Probe>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    let (inside, outside) = (Work::lasting(load.inside), Work::lasting(load.outside));
    let counter = Arc::new(Aligned(L::mutex::<u64>()));
    let shared = counter.clone();
    let body = move |_, stop: &Stop, probe: &mut P| {
        increment::<L, P>(&shared.0, inside, outside, stop, probe)
    };
    let sample = race::<P>(plan, load.threads, 0, Arc::new(body))?;
    Error::unless_equal("updates", sample.operations(), *L::lock(&counter.0))?;
    Ok(sample)
}

#[inline(never)]
fn increment<L: Lock, P: Probe>(
    counter: &L::Mutex<u64>,
    inside: Work,
    outside: Work,
    stop: &Stop,
    probe: &mut P,
) -> u64 {
    let (mut operations, mut value) = (0, 1);
    loop {
        let asked = P::stamp();
        let mut count = L::lock(counter);
        // Recorded under the lock: after it, this would widen the gap in which a hog can lose it.
        probe.record(asked);
        *count += 1;
        // Seeded from the counter, so that the CPU cannot start the work before it has the data.
        value = inside.run(value ^ *count);
        drop(count);
        value = outside.run(value);
        operations += 1;
        if stop.requested() {
            black_box(value);
            return operations;
        }
    }
}
