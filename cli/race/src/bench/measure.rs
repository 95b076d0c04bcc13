//! Runs the selected locks through the selected cells, interleaved.

use anyhow::Context;
use futexkit_workloads::{Cell, Contender, Headline, Plan, Sample, wake_up_cost};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Args;
use super::machine::Machine;
use super::noise::{Meter, Noise, Round};
use super::report::Report;
use super::results::{CellReport, LockReport};
use super::select::Selection;

pub fn measure(args: &Args, selection: &Selection, machine: Machine) -> anyhow::Result<Report> {
    let runs_of = |cell| selection.locks_for(cell).len() * (args.runs + probed_runs(args, cell));
    // The bar has no thread of its own: it is drawn between runs only.
    let progress = ProgressBar::new(selection.cells.iter().map(runs_of).sum::<usize>() as u64)
        .with_style(ProgressStyle::with_template(
            "{bar:30} {percent:>3}%  {eta} left  {msg}",
        )?)
        .with_finish(ProgressFinish::AndClear);

    let wake_up = wake_up_cost()?;
    let (meter, mut cells, mut all_rounds) = (Meter::new()?, Vec::new(), Vec::new());
    for cell in &selection.cells {
        progress.set_message(cell.name.clone());
        let calibrated = cell.calibrated(&Plan::lasting(args.duration));
        let cell = &calibrated.with_context(|| format!("std's capacity in {}", cell.name))?;
        let (locks, mut rounds) = (selection.locks_for(cell), Vec::new());
        let mut pass = |runs, time_waits, count_calls| {
            let plan = Plan {
                time_waits,
                count_calls,
                ..Plan::lasting(args.duration)
            };
            let run = |number| {
                let (samples, round) =
                    meter.during(|| one_round(cell, &locks, number, &plan, &progress));
                Ok((samples?, round))
            };
            let repeat = || progress.inc_length(locks.len() as u64);
            interleave(locks.len(), runs, &mut rounds, run, repeat)
        };
        let counted = cell.headline == Headline::FailedWaits;
        let plain = pass(args.runs, cell.sparse, false)?;
        let probed = pass(probed_runs(args, cell), !counted, counted)?;
        let results = (locks.iter().zip(plain).zip(probed))
            .map(|((lock, plain), probed)| LockReport::new(lock, cell, &plain, &probed));
        cells.push(CellReport::new(
            cell,
            Noise::over(&rounds),
            results.collect(),
        ));
        all_rounds.extend(rounds);
    }
    Ok(Report::new(
        args,
        selection.suite,
        machine,
        wake_up,
        Noise::over(&all_rounds),
        cells,
    ))
}

/// How many further runs time the waits or count the calls.
fn probed_runs(args: &Args, cell: &Cell) -> usize {
    match cell.headline {
        _ if cell.sparse => 0,
        Headline::LongestWait
        | Headline::MedianWait
        | Headline::P99Wait
        | Headline::FailedWaits => args.runs,
        Headline::Time | Headline::Cpu => usize::from(!args.no_latency),
    }
}

/// Each lock's samples over `wanted` rounds. A spoilt round is thrown away whole and run again, up
/// to half as many times as there are rounds, so that a machine that is never quiet still finishes.
pub fn interleave<S>(
    locks: usize,
    wanted: usize,
    log: &mut Vec<Round>,
    mut run: impl FnMut(usize) -> anyhow::Result<(Vec<S>, Round)>,
    on_repeat: impl Fn(),
) -> anyhow::Result<Vec<Vec<S>>> {
    let mut samples: Vec<Vec<S>> = (0..locks).map(|_| Vec::new()).collect();
    let (mut kept, mut repeats_left) = (0, wanted / 2);
    while kept < wanted {
        let (results, mut round) = run(kept)?;
        round.repeated = round.spoilt && repeats_left > 0;
        log.push(round);
        if round.repeated {
            repeats_left -= 1;
            on_repeat();
        } else {
            kept += 1;
            samples
                .iter_mut()
                .zip(results)
                .for_each(|(all, one)| all.push(one));
        }
    }
    Ok(samples)
}

/// A sample of each lock. Each round starts one lock further on than the last, so that drift in the
/// machine's speed falls on all alike.
fn one_round(
    cell: &Cell,
    locks: &[Contender],
    number: usize,
    plan: &Plan,
    progress: &ProgressBar,
) -> anyhow::Result<Vec<Sample>> {
    let (first, mut samples) = (number % locks.len(), Vec::new());
    for lock in locks[first..].iter().chain(&locks[..first]) {
        let sample = lock.run(cell, plan);
        samples.push(sample.with_context(|| format!("{} in {}", lock.name, cell.name))?);
        progress.inc(1);
    }
    samples.rotate_right(first);
    Ok(samples)
}
