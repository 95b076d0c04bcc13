//! The figures of each cell and lock, worked out from their runs. These types are part of the JSON.
//!
//! # The JSON
//!
//! Fields may be added without a new `format_version`. Times are nanoseconds. A *spread* is
//! `{median, min, max}` over the runs. What is unknown or was not measured is `null`.
//!
//! | Field | Contents |
//! |---|---|
//! | `format_version` | `1` |
//! | `futexkit_version` | The version that measured |
//! | `machine` | `cpu_model`, `cpus` (usable by the process), `architecture`, `kernel`, `libc`, `load_average` (before the run), `debug_build` |
//! | `wake_up_ns` | The median time from waking a thread until it runs, on another CPU if there is one |
//! | `settings` | `suite` (`custom` for custom cells), `runs`, `duration_ns`, `work_step_ns` (the calibration) |
//! | `noise` | `stolen`, `throttled` and `other_load`, as fractions over the `rounds` that were kept; `spoilt_rounds` among those; `repeated_rounds`, which were thrown away |
//! | `cells[]` | `name`, `description`, `threads`, `inside_ns`, `outside_ns`, `one_cpu`, `contended`, `summarised` (counts towards `summary`), `headline` (`time`, `cpu`, `longest_wait`, `median_wait`, `p99_wait` or `failed_waits`), `offered_per_second` (a server below full load), its own `noise`, `results` |
//! | `summary[]` | For each of our locks: `lock`, and `geometric_mean` and `worst`, each `{vs_best_peer, vs_pthread, cpu_vs_pthread}` |
//!
//! Each of a cell's `results`:
//!
//! | Field | Contents |
//! |---|---|
//! | `lock`, `ours` | Its name, and whether it is futexkit's |
//! | `headline_ns` | Spread of the figure that ranks the cell; for `failed_waits` a ratio, not a time |
//! | `time_ns`, `cpu_ns`, `context_switches` | Spreads, an operation |
//! | `least_share`, `greatest_share` | Spreads of the least and the most served thread's operations over the mean |
//! | `wait_ns` | `p50`, `p99`, `p999`, `longest`: medians over the runs that timed waits |
//! | `vs_std_or_pthread` | For our locks in server and tail cells: `time`, `cpu`, `p50` and `p99`, each over that of the better of the two peers. Below 1, ours is better |
//! | `futex_calls` | Spreads of `failed_waits` and `empty_wakes` a sleep, and `runs[]` with the counts: `failed_waits`, `sleeps`, `empty_wakes` |
//! | `hurried` | Whether any run was overdue and helped to its end, or cut short |
//! | `runs[]` | The throughput runs: `elapsed_ns`, `cpu_ns`, `voluntary_switches`, `involuntary_switches`, `thread_operations` |

use futexkit_workloads::{BASELINE, Calls, Cell, Contender, Headline, Role, Sample, Workload};
use serde::{Serialize, Serializer};

use super::describe::{describe, describe_series};
use super::latency::Costs;
use super::noise::Noise;

#[derive(Debug, Serialize)]
pub struct CellReport {
    pub name: String,
    pub description: String,
    /// In the scale suite, the same for cells that differ only in their threads.
    #[serde(skip)]
    pub series: String,
    pub threads: usize,
    inside_ns: Option<u64>,
    outside_ns: Option<u64>,
    one_cpu: bool,
    pub contended: bool,
    pub summarised: bool,
    #[serde(serialize_with = "headline_name")]
    pub headline: Headline,
    offered_per_second: Option<f64>,
    #[serde(skip)]
    pub about_latency: bool,
    pub noise: Noise,
    pub results: Vec<LockReport>,
}

impl CellReport {
    pub fn new(cell: &Cell, noise: Noise, mut results: Vec<LockReport>) -> Self {
        if cell.is_about_latency() {
            for index in 0..results.len() {
                results[index].vs_std_or_pthread = Costs::of(&results[index], &results);
            }
        }
        let load = match cell.workload {
            Workload::Mutex(load) | Workload::Family(_, load) => Some(load),
            Workload::RwLock(mix) => Some(mix.load),
            Workload::Condvar(_)
            | Workload::ReadMostly(_)
            | Workload::Server(_)
            | Workload::Tail(..)
            | Workload::Channel(_)
            | Workload::Async(_) => None,
        };
        Self {
            name: cell.name.clone(),
            description: describe(cell),
            series: describe_series(cell),
            threads: cell.threads(),
            inside_ns: load.map(|load| load.inside.as_nanos() as u64),
            outside_ns: load.map(|load| load.outside.as_nanos() as u64),
            one_cpu: cell.one_cpu,
            contended: cell.contended(),
            summarised: cell.summarised(),
            headline: cell.headline,
            offered_per_second: match cell.workload {
                Workload::Server(server) => server.rate,
                _ => None,
            },
            about_latency: cell.is_about_latency(),
            noise,
            results,
        }
    }

    pub fn result(&self, lock: &str) -> Option<&LockReport> {
        self.results.iter().find(|result| result.lock == lock)
    }

    pub fn baseline(&self) -> Option<&LockReport> {
        self.result(BASELINE)
    }

    pub fn best_peer(&self) -> Option<&LockReport> {
        let peers = self.results.iter().filter(|result| !result.ours);
        let lead = |peer: &LockReport| peer.advantage_over(&self.results[0]);
        peers.max_by(|a, b| lead(a).total_cmp(&lead(b)))
    }

    /// What the cell is ranked by, unless that is the usual time an operation.
    fn ranked_by(&self) -> Option<&'static str> {
        match self.headline {
            Headline::Time => None,
            Headline::Cpu => Some("CPU time"),
            Headline::LongestWait => Some("longest wait"),
            Headline::MedianWait => Some("median wait"),
            Headline::P99Wait => Some("p99 wait"),
            Headline::FailedWaits => Some("failed waits a sleep"),
        }
    }

    /// The name, and `ranked_by` if there is one.
    pub fn label(&self) -> String {
        self.ranked_by()
            .map_or(self.name.clone(), |by| format!("{} ({by})", self.name))
    }
}

fn headline_name<S: Serializer>(headline: &Headline, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(match headline {
        Headline::Time => "time",
        Headline::Cpu => "cpu",
        Headline::LongestWait => "longest_wait",
        Headline::MedianWait => "median_wait",
        Headline::P99Wait => "p99_wait",
        Headline::FailedWaits => "failed_waits",
    })
}

#[derive(Debug, Serialize)]
pub struct LockReport {
    pub lock: &'static str,
    pub ours: bool,
    pub headline_ns: Spread,
    pub time_ns: Spread,
    pub cpu_ns: Spread,
    pub context_switches: Spread,
    pub least_share: Spread,
    greatest_share: Spread,
    pub wait_ns: Option<Waits>,
    pub vs_std_or_pthread: Option<Costs>,
    pub futex_calls: Option<FutexCalls>,
    /// Whether any run, of either kind, was hurried to its end.
    pub hurried: bool,
    runs: Vec<Run>,
    #[serde(skip)]
    pub rounds: Rounds,
}

/// The figures of each round, in order.
#[derive(Debug)]
pub struct Rounds {
    headline: Vec<f64>,
    pub time: Vec<f64>,
    pub cpu: Vec<f64>,
    pub p50: Vec<f64>,
    pub p99: Vec<f64>,
}

/// The median of each round's own ratio, which cancels drift between rounds.
pub fn median_ratio(numerators: &[f64], denominators: &[f64]) -> f64 {
    Spread::of(numerators.iter().zip(denominators).map(|(n, d)| n / d)).median
}

impl LockReport {
    /// `probed` are the runs that timed waits or counted calls, if `runs` did not.
    pub fn new(lock: &Contender, cell: &Cell, runs: &[Sample], probed: &[Sample]) -> Self {
        let each_run = |total: fn(&Sample) -> u64| -> Vec<f64> {
            runs.iter()
                .map(|run| total(run) as f64 / run.operations() as f64)
                .collect()
        };
        let spread = |values: &[f64]| Spread::of(values.iter().copied());
        let per_operation = |total| spread(&each_run(total));
        let time = each_run(|run| run.elapsed.as_nanos() as u64);
        let cpu = each_run(|run| run.cpu.as_nanos() as u64);
        let hurried = runs.iter().chain(probed).any(|run| run.hurried);
        let waits: Vec<_> = (runs.iter().chain(probed))
            .filter_map(|run| run.waits.as_ref())
            .collect();
        let calls: Vec<Calls> = probed.iter().filter_map(|run| run.calls).collect();
        // One is added to each count, so that every ratio exists.
        let each_sleep = |count: fn(&Calls) -> u64| -> Vec<f64> {
            calls
                .iter()
                .map(|run| (count(run) + 1) as f64 / (run.sleeps + 1) as f64)
                .collect()
        };
        let longest: Vec<f64> = waits.iter().map(|run| run.max() as f64).collect();
        let [p50, p99] = [0.5, 0.99].map(|quantile| -> Vec<f64> {
            // At least a nanosecond, so that every ratio exists.
            (waits
                .iter()
                .map(|run| run.value_at_quantile(quantile).max(1) as f64))
            .collect()
        });
        let headline = match cell.headline {
            Headline::Time => time.clone(),
            Headline::Cpu => cpu.clone(),
            Headline::LongestWait => longest.clone(),
            Headline::MedianWait => p50.clone(),
            Headline::P99Wait => p99.clone(),
            Headline::FailedWaits => each_sleep(|run| run.failed_waits),
        };
        Self {
            lock: lock.name,
            ours: lock.role == Role::Ours,
            headline_ns: spread(&headline),
            time_ns: spread(&time),
            cpu_ns: spread(&cpu),
            context_switches: per_operation(|run| {
                run.voluntary_switches + run.involuntary_switches
            }),
            least_share: per_operation(|run| if_all_matched(run, u64::min)),
            greatest_share: per_operation(|run| if_all_matched(run, u64::max)),
            wait_ns: (!waits.is_empty()).then(|| {
                let at =
                    |q| Spread::of(waits.iter().map(|run| run.value_at_quantile(q) as f64)).median;
                Waits {
                    p50: at(0.5),
                    p99: at(0.99),
                    p999: at(0.999),
                    longest: spread(&longest).median,
                }
            }),
            vs_std_or_pthread: None,
            futex_calls: (!calls.is_empty()).then(|| FutexCalls {
                failed_waits: spread(&each_sleep(|run| run.failed_waits)),
                empty_wakes: spread(&each_sleep(|run| run.empty_wakes)),
                runs: calls.clone(),
            }),
            hurried,
            runs: runs.iter().map(Run::from).collect(),
            rounds: Rounds {
                headline,
                time,
                cpu,
                p50,
                p99,
            },
        }
    }

    /// Whether the operations are divided among several threads, so that fairness has a meaning.
    pub fn is_shared(&self) -> bool {
        self.runs[0].thread_operations.len() > 1
    }

    /// How many times better than `other` this lock is by the cell's headline.
    pub fn advantage_over(&self, other: &Self) -> f64 {
        median_ratio(&other.rounds.headline, &self.rounds.headline)
    }

    pub fn cpu_relative_to(&self, other: &Self) -> f64 {
        median_ratio(&self.rounds.cpu, &other.rounds.cpu)
    }
}

/// The run's operations if every thread had done as many as the one that `pick` prefers.
fn if_all_matched(run: &Sample, pick: fn(u64, u64) -> u64) -> u64 {
    let threads = &run.thread_operations;
    threads.iter().copied().reduce(pick).unwrap_or(0) * threads.len() as u64
}

#[derive(Debug, Serialize)]
pub struct Waits {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub longest: f64,
}

/// The spreads are for each real sleep.
#[derive(Debug, Serialize)]
pub struct FutexCalls {
    pub failed_waits: Spread,
    pub empty_wakes: Spread,
    pub runs: Vec<Calls>,
}

#[derive(Debug, Serialize)]
struct Run {
    elapsed_ns: u64,
    cpu_ns: u64,
    voluntary_switches: u64,
    involuntary_switches: u64,
    thread_operations: Vec<u64>,
}

impl From<&Sample> for Run {
    fn from(sample: &Sample) -> Self {
        Self {
            elapsed_ns: sample.elapsed.as_nanos() as u64,
            cpu_ns: sample.cpu.as_nanos() as u64,
            voluntary_switches: sample.voluntary_switches,
            involuntary_switches: sample.involuntary_switches,
            thread_operations: sample.thread_operations.clone(),
        }
    }
}

/// One figure over several runs.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Spread {
    pub median: f64,
    min: f64,
    max: f64,
}

impl Spread {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = values.collect();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Self {
            median,
            min: sorted[0],
            max: sorted[last],
        }
    }

    /// The range, as a fraction of the median.
    pub fn relative_range(&self) -> f64 {
        (self.max - self.min) / self.median
    }
}
