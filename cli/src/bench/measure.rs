//! Runs the selected locks through the selected cells, interleaved.

use anyhow::Context;
use futexkit_workloads::{Cell, Contender, Headline, Plan, Sample};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Args;
use super::machine::Machine;
use super::report::{CellReport, LockReport, Report};
use super::select::Selection;

pub fn measure(args: &Args, selection: &Selection, machine: Machine) -> anyhow::Result<Report> {
    let runs_of = |cell| selection.locks_for(cell).len() * (args.runs + wait_runs(args, cell));
    // The bar has no thread of its own: it is drawn between runs only.
    let progress = ProgressBar::new(selection.cells.iter().map(runs_of).sum::<usize>() as u64)
        .with_style(ProgressStyle::with_template(
            "{bar:30} {percent:>3}%  {eta} left  {msg}",
        )?)
        .with_finish(ProgressFinish::AndClear);

    let mut cells = Vec::new();
    for cell in &selection.cells {
        progress.set_message(cell.name.clone());
        let locks = selection.locks_for(cell);
        let pass = |runs, time_waits| {
            let plan = Plan {
                time_waits,
                ..Plan::lasting(args.duration)
            };
            interleave(cell, &locks, runs, &plan, &progress)
        };
        let (throughput, waits) = (pass(args.runs, false)?, pass(wait_runs(args, cell), true)?);
        let results = (locks.iter().zip(throughput).zip(waits))
            .map(|((lock, throughput), waits)| LockReport::new(lock, cell, &throughput, waits));
        cells.push(CellReport::new(cell, results.collect()));
    }
    Ok(Report::new(args, selection.suite, machine, cells))
}

fn wait_runs(args: &Args, cell: &Cell) -> usize {
    match cell.headline {
        Headline::LongestWait => args.runs,
        _ => usize::from(!args.no_latency),
    }
}

/// Each lock's samples. Every round runs every lock, and starts one lock further on than the last
/// round, so that drift in the machine's speed falls on all alike.
fn interleave(
    cell: &Cell,
    locks: &[Contender],
    rounds: usize,
    plan: &Plan,
    progress: &ProgressBar,
) -> anyhow::Result<Vec<Vec<Sample>>> {
    let mut samples: Vec<Vec<Sample>> = locks.iter().map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for index in (0..locks.len()).map(|place| (round + place) % locks.len()) {
            let lock = &locks[index];
            let sample = lock.run(cell, plan);
            samples[index].push(sample.with_context(|| format!("{} in {}", lock.name, cell.name))?);
            progress.inc(1);
        }
    }
    Ok(samples)
}
