//! The result of a comparison, as JSON and as text.

use std::ffi::OsString;

use serde::Serialize;

use super::ratio::{Ratio, Verdict, median, sorted};
use super::timing::Sample;
use crate::bench::machine::Machine;
use crate::bench::noise::Noise;
use crate::run::Args;
use crate::table::{Format, table};
use crate::units::{digits, nanos};

const VERSION: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    command: Vec<String>,
    /// With this, wall times are the load's, and CPU times are the server's during it.
    load: Option<String>,
    ready: Option<String>,
    lock: &'static str,
    machine: Machine,
    noise: Noise,
    plain: Side,
    preloaded: Side,
    /// Plain wall time over preloaded.
    speedup: Ratio,
    /// Preloaded CPU time over plain.
    cpu_ratio: Ratio,
    verdict: Verdict,
}

#[derive(Debug, Serialize)]
struct Side {
    wall_seconds: Times,
    cpu_seconds: Times,
}

#[derive(Debug, Serialize)]
struct Times {
    median: f64,
    min: f64,
    max: f64,
    /// In the order of the rounds.
    runs: Vec<f64>,
}

impl Times {
    fn of(runs: Vec<f64>) -> Self {
        let sorted = sorted(runs.clone());
        Self {
            median: median(&sorted),
            min: sorted[0],
            max: sorted[sorted.len() - 1],
            runs,
        }
    }

    fn cells(&self) -> [String; 2] {
        let [median, min, max] = [self.median, self.min, self.max].map(|time| nanos(time * 1e9));
        [median, format!("{min} to {max}")]
    }
}

impl Side {
    fn of(samples: &[Sample]) -> Self {
        Self {
            wall_seconds: Times::of(samples.iter().map(|sample| sample.wall).collect()),
            cpu_seconds: Times::of(samples.iter().map(|sample| sample.cpu).collect()),
        }
    }

    fn row(&self, name: &str) -> Vec<String> {
        let cells = [self.wall_seconds.cells(), self.cpu_seconds.cells()];
        [name.to_owned()]
            .into_iter()
            .chain(cells.concat())
            .collect()
    }
}

impl Report {
    pub fn new(
        args: &Args,
        lock: &'static str,
        machine: Machine,
        noise: Noise,
        plain: &[Sample],
        preloaded: &[Sample],
    ) -> Self {
        let (plain, preloaded) = (Side::of(plain), Side::of(preloaded));
        let speedup = Ratio::of(&plain.wall_seconds.runs, &preloaded.wall_seconds.runs);
        let text = |word: &OsString| word.to_string_lossy().into_owned();
        Self {
            version: VERSION,
            command: args.command.iter().map(text).collect(),
            load: args.load.as_ref().map(text),
            ready: args.ready.as_ref().map(text),
            lock,
            machine,
            noise,
            speedup,
            cpu_ratio: Ratio::of(&preloaded.cpu_seconds.runs, &plain.cpu_seconds.runs),
            verdict: speedup.verdict(),
            plain,
            preloaded,
        }
    }

    pub fn text(&self) -> String {
        let title = format!("Median of {}", self.noise.rounds);
        let [wall, cpu] = match self.load {
            Some(_) => ["Load's time", "Server's CPU time"],
            None => ["Wall time", "CPU time"],
        };
        let rows = [
            [&title, wall, "Range", cpu, "Range"]
                .map(String::from)
                .into(),
            self.plain.row("plain"),
            self.preloaded.row("preloaded"),
        ];
        let times = |ratio: Ratio| {
            let [median, low, high] = [ratio.median, ratio.low, ratio.high].map(digits);
            format!("{median} times plain (95% interval: {low} to {high})")
        };
        let verdict = match self.verdict {
            Verdict::Faster => "faster with futexkit",
            Verdict::Slower => "slower with futexkit",
            Verdict::NoDifference => "no difference that these runs can show",
        };
        format!(
            "{}\nSpeed:    {}\nCPU time: {}\nVerdict:  {verdict}\n",
            table(&rows, 1, Format::Text),
            times(self.speedup),
            times(self.cpu_ratio),
        )
    }
}
