//! `--compare`: times the program plain and preloaded, in alternating order.

mod family;
mod listening;
mod ratio;
mod report;
mod server;
mod timing;

use std::env;
use std::ffi::OsStr;
use std::ops::RangeInclusive;

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::{Args, LIBRARY, LOCKS, inspect};
use crate::bench::interleave;
use crate::bench::machine::Machine;
use crate::bench::noise::{Meter, Noise};
use crate::output::Destination;
use crate::program::NotStarted;
use crate::{Usage, tell};
use report::Report;
use server::Load;
use timing::Sample;

/// Five rounds all fall one way by chance once in 16 times, which is too often for a verdict.
pub const RUNS: RangeInclusive<u64> = 6..=1000;

pub fn run(args: &Args, preload: &OsStr) -> anyhow::Result<()> {
    let lock = lock(args)?;
    refuse_a_false_comparison(args)?;
    let (machine, meter) = (Machine::describe()?, Meter::new()?);
    let planned = 2 * (1 + args.runs);
    tell(
        "futexkit",
        &format!(
            "{:?} will run {planned} times, or up to {} on a busy machine, \
             with no input and its output discarded",
            args.program(),
            planned + 2 * (args.runs / 2),
        ),
    );
    // The bar has no thread of its own: it is drawn between runs only.
    let progress = ProgressBar::new(planned as u64)
        .with_style(ProgressStyle::with_template(
            "{bar:30} {pos}/{len} runs  {eta} left",
        )?)
        .with_finish(ProgressFinish::AndClear);
    progress.tick();

    let once = |preloaded: bool| -> anyhow::Result<Sample> {
        let (kind, command) = match preloaded {
            true => ("preloaded", args.preloaded(preload)),
            false => ("plain", args.plain()),
        };
        let sample = match &args.load {
            Some(load) => {
                let load = Load {
                    command: load,
                    ready: args.ready.as_deref(),
                    kind,
                };
                server::time(command, &load, &progress)
            }
            None => timing::time(command, &progress),
        };
        let sample = sample
            .with_context(|| format!("stopped at run {}, a {kind} one", progress.position() + 1))?;
        progress.inc(1);
        Ok(sample)
    };
    let round = |number: usize| -> anyhow::Result<Vec<Sample>> {
        let swapped = number % 2 == 1;
        let mut pair = vec![once(swapped)?, once(!swapped)?];
        pair.rotate_left(usize::from(swapped));
        Ok(pair)
    };
    // This fills the caches, and shows a command that fails anyway before the preload is suspected.
    round(0)?;
    let mut rounds = Vec::new();
    let metered = |number| {
        let (pair, noise) = meter.during(|| round(number));
        Ok((pair?, noise))
    };
    let samples = interleave(2, args.runs, &mut rounds, metered, || {
        progress.inc_length(2)
    })?;
    progress.finish_and_clear();

    let noise = Noise::over(&rounds);
    if noise.spoilt_rounds > 0 {
        tell(
            "warning",
            &format!(
                "the machine was busy in {} of {} rounds ({}); an idle one may give another result",
                noise.spoilt_rounds,
                noise.rounds,
                noise.shares()
            ),
        );
    }
    let report = Report::new(args, lock, machine, noise, &samples[0], &samples[1]);
    Destination::Stdout.write(&match args.json {
        true => serde_json::to_string_pretty(&report)? + "\n",
        false => report.text(),
    })
}

/// The preload's own complaint about a bad name would be discarded with the program's output.
fn lock(args: &Args) -> Result<&'static str, Usage> {
    let name = (args.lock.as_ref().map(Into::into))
        .or_else(|| env::var_os("FUTEXKIT_LOCK").filter(|name| !name.is_empty()))
        .unwrap_or_else(|| LOCKS[0].into());
    LOCKS.into_iter().find(|lock| name == *lock).ok_or_else(|| {
        Usage(format!(
            "FUTEXKIT_LOCK is {name:?}; choose from {}",
            LOCKS.join(", ")
        ))
    })
}

/// Fails if the two kinds of run would be the same.
fn refuse_a_false_comparison(args: &Args) -> anyhow::Result<()> {
    NotStarted::foresee(args.program())?;
    if let Some(obstacle) = inspect::obstacle(args.program(), LIBRARY) {
        bail!("nothing to compare: {obstacle}");
    }
    let inherited = env::var_os("LD_PRELOAD").unwrap_or_default();
    if inherited.to_string_lossy().contains("libfutexkit_preload") {
        bail!("nothing to compare: LD_PRELOAD already has futexkit, so no run would be plain");
    }
    Ok(())
}
