//! Criterion over the cells of `futexkit bench`: every lock beside pthread, alone and contended.
//!
//! It runs the cells that are ranked by time alone, and does not interleave the locks.

use std::time::Duration;

use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use futexkit_workloads::{
    Cell, Contender, Headline, Plan, SCALE, SUITES, allowed_cpus, contenders,
};

/// Criterion asks for a number of operations, but workloads run for a time: with a quota, the
/// threads that an unfair lock favours would finish early and leave the rest uncontended.
/// So each operation asked for buys this much running time, and the result is scaled.
const SECONDS_PER_ITERATION: f64 = 1e-6;

fn time_of(operations: u64, lock: &Contender, cell: &Cell) -> Duration {
    let plan = Plan::lasting(Duration::from_secs_f64(
        operations as f64 * SECONDS_PER_ITERATION,
    ));
    let sample = lock
        .run(cell, &plan)
        .unwrap_or_else(|error| panic!("{} in {}: {error}", lock.name, cell.name));
    sample
        .elapsed
        .mul_f64(operations as f64 / sample.operations() as f64)
}

fn suites(criterion: &mut Criterion) {
    let cpus = allowed_cpus().expect("the affinity mask is readable").len();
    for suite in SUITES
        .iter()
        .filter(|suite| !suite.introductory && suite.name != SCALE)
    {
        for cell in (suite.cells)(cpus)
            .iter()
            .filter(|cell| cell.headline == Headline::Time && !cell.is_about_latency())
        {
            let mut group = criterion.benchmark_group(format!("{}/{}", suite.name, cell.name));
            group.sampling_mode(SamplingMode::Flat);
            for lock in contenders().iter().filter(|lock| lock.supports(cell)) {
                group.bench_function(lock.name, |b| b.iter_custom(|n| time_of(n, lock, cell)));
            }
            group.finish();
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1));
    targets = suites
}
criterion_main!(benches);
