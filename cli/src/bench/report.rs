//! The results of a benchmark. These types are the JSON format that `docs/bench.md` describes:
//! renaming or removing a field needs a new `FORMAT_VERSION`.

use futexkit_workloads::{
    BASELINE, Cell, Contender, Contention, Exchange, Headline, Role, Sample, Scene, Workload,
    pool_permits, step_nanos,
};
use serde::{Serialize, Serializer};

use super::Args;
use super::machine::Machine;
use super::summary::{LockSummary, summarise};
use crate::units::{count, nanos, time};

const FORMAT_VERSION: u32 = 1;

#[derive(Debug, Serialize)]
pub struct Report {
    format_version: u32,
    futexkit_version: &'static str,
    pub machine: Machine,
    pub settings: Settings,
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
    pub fn new(args: &Args, suite: &'static str, machine: Machine, cells: Vec<CellReport>) -> Self {
        Self {
            format_version: FORMAT_VERSION,
            futexkit_version: env!("CARGO_PKG_VERSION"),
            machine,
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

#[derive(Debug, Serialize)]
pub struct CellReport {
    pub name: String,
    pub description: String,
    threads: usize,
    inside_ns: Option<u64>,
    outside_ns: Option<u64>,
    one_cpu: bool,
    pub contended: bool,
    pub summarised: bool,
    #[serde(serialize_with = "headline_name")]
    pub headline: Headline,
    pub results: Vec<LockReport>,
}

impl CellReport {
    pub fn new(cell: &Cell, results: Vec<LockReport>) -> Self {
        let load = match cell.workload {
            Workload::Mutex(load) | Workload::Family(_, load) => Some(load),
            Workload::RwLock(mix) => Some(mix.load),
            Workload::Condvar(_) => None,
        };
        Self {
            name: cell.name.clone(),
            description: describe(cell),
            threads: cell.threads(),
            inside_ns: load.map(|load| load.inside.as_nanos() as u64),
            outside_ns: load.map(|load| load.outside.as_nanos() as u64),
            one_cpu: cell.one_cpu,
            contended: cell.contended(),
            summarised: cell.summarised(),
            headline: cell.headline,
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
    pub fn ranked_by(&self) -> Option<&'static str> {
        match self.headline {
            Headline::Time => None,
            Headline::Cpu => Some("CPU time"),
            Headline::LongestWait => Some("longest wait"),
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
    })
}

pub fn describe(cell: &Cell) -> String {
    let threads = count(cell.threads(), "thread") + if cell.one_cpu { " on one CPU" } else { "" };
    match cell.workload {
        Workload::Mutex(load) => contention(&threads, load),
        Workload::RwLock(mix) => {
            format!(
                "{}% writes, {}",
                mix.write_percent,
                contention(&threads, mix.load)
            )
        }
        Workload::Family(scene, load) => describe_scene(scene, &threads, load),
        Workload::Condvar(Exchange::PingPong { busy: 0 }) => format!("{threads} taking turns"),
        Workload::Condvar(Exchange::PingPong { busy }) => {
            format!(
                "{threads} taking turns beside {}",
                count(busy, "busy thread")
            )
        }
        Workload::Condvar(Exchange::Queue {
            producers,
            consumers,
            pause,
        }) => {
            let sides = format!(
                "{}, {}",
                count(producers, "producer"),
                count(consumers, "consumer")
            );
            if pause.is_zero() {
                sides
            } else {
                format!("{sides}, an item every {}", time(pause))
            }
        }
        Workload::Condvar(Exchange::Broadcast { waiters }) => {
            format!("{}, each round acknowledged", count(waiters, "waiter"))
        }
    }
}

fn contention(threads: &str, load: Contention) -> String {
    if (load.inside + load.outside).is_zero() {
        return format!("{threads} incrementing one counter");
    }
    let (inside, outside) = (time(load.inside), time(load.outside));
    format!("{threads}, {inside} inside the lock, {outside} outside")
}

fn describe_scene(scene: Scene, threads: &str, load: Contention) -> String {
    let mutex = |kind| format!("{kind}, {}", contention(threads, load));
    match scene {
        Scene::HandOff => format!("{threads} passing permits between two semaphores"),
        Scene::Pool => format!(
            "{threads} sharing {}",
            count(pool_permits(load.threads), "permit")
        ),
        Scene::Barrier => format!("{threads} meeting at a barrier"),
        Scene::Pi => mutex("priority inheritance"),
        Scene::Shared => mutex("robust and process-shared"),
        Scene::Reentrant => mutex("locked twice over"),
        Scene::Once => format!("{threads} calling a Once that has run"),
        Scene::Monitor => format!("{threads} at a queue, Monitor against mutex and condvars"),
    }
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
    /// Whether any run, of either kind, was hurried to its end.
    pub hurried: bool,
    runs: Vec<Run>,
    /// The headline figure and the CPU time of each round, in order.
    #[serde(skip)]
    rounds: Rounds,
}

#[derive(Debug)]
struct Rounds {
    headline: Vec<f64>,
    cpu: Vec<f64>,
}

/// The median of each round's own ratio, which cancels drift between rounds.
fn median_ratio(numerators: &[f64], denominators: &[f64]) -> f64 {
    Spread::of(numerators.iter().zip(denominators).map(|(n, d)| n / d)).median
}

impl LockReport {
    /// `waits` may be empty unless the cell is ranked by them; `runs` may not.
    pub fn new(lock: &Contender, cell: &Cell, runs: &[Sample], waits: Vec<Sample>) -> Self {
        let each_run = |total: fn(&Sample) -> u64| -> Vec<f64> {
            runs.iter()
                .map(|run| total(run) as f64 / run.operations() as f64)
                .collect()
        };
        let spread = |values: &[f64]| Spread::of(values.iter().copied());
        let per_operation = |total| spread(&each_run(total));
        let time = each_run(|run| run.elapsed.as_nanos() as u64);
        let cpu = each_run(|run| run.cpu.as_nanos() as u64);
        let hurried = runs.iter().chain(&waits).any(|run| run.hurried);
        let waits: Vec<_> = waits.into_iter().filter_map(|run| run.waits).collect();
        let longest: Vec<f64> = waits.iter().map(|run| run.max() as f64).collect();
        let headline = match cell.headline {
            Headline::Time => time.clone(),
            Headline::Cpu => cpu.clone(),
            Headline::LongestWait => longest.clone(),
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
            hurried,
            runs: runs.iter().map(Run::from).collect(),
            rounds: Rounds { headline, cpu },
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
