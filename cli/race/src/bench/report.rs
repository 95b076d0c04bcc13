//! The results of a benchmark. With its parts, it is the JSON format that `results.rs` describes:
//! renaming or removing a field needs a new `FORMAT_VERSION`.

use std::time::Duration;

use futexkit_workloads::step_nanos;
use serde::Serialize;

use super::Args;
use super::machine::Machine;
use super::noise::Noise;
use super::results::CellReport;
use super::summary::{LockSummary, summarise};
use futexkit_cli_util::units::{count, nanos};

const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Report {
    format_version: u32,
    futexkit_version: &'static str,
    pub machine: Machine,
    pub wake_up_ns: u64,
    pub settings: Settings,
    pub noise: Noise,
    pub cells: Vec<CellReport>,
    pub summary: Vec<LockSummary>,
}

#[derive(Debug, Serialize)]
pub struct Settings {
    pub suite: &'static str,
    runs: usize,
    duration_ns: u64,
    work_step_ns: f64,
}

impl Report {
    pub fn new(
        args: &Args,
        suite: &'static str,
        machine: Machine,
        wake_up: Duration,
        noise: Noise,
        cells: Vec<CellReport>,
    ) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            futexkit_version: env!("CARGO_PKG_VERSION"),
            machine,
            wake_up_ns: wake_up.as_nanos() as u64,
            noise,
            settings: Settings {
                suite,
                runs: args.runs,
                duration_ns: args.duration.as_nanos() as u64,
                work_step_ns: step_nanos(),
            },
            summary: summarise(&cells),
            cells,
        }
    }

    pub fn title(&self) -> String {
        let Settings {
            suite,
            runs,
            duration_ns,
            ..
        } = self.settings;
        let (runs, length) = (count(runs, "interleaved run"), nanos(duration_ns as f64));
        format!("futexkit bench, {suite} suite: medians of {runs} of {length}")
    }
}
