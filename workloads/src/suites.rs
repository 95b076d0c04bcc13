//! The cells that are measured, grouped in suites.

use std::time::Duration;

use crate::{BASELINE, Contention, Exchange, MAX_THREADS, Mix, Scene};

/// What the threads of a cell do.
#[derive(Clone, Copy, Debug)]
pub enum Workload {
    /// They contend for a mutex.
    Mutex(Contention),
    /// They pass items through condition variables.
    Condvar(Exchange),
    /// They read and write under a reader-writer lock.
    RwLock(Mix),
    /// They use one of the other primitives.
    Family(Scene, Contention),
}

/// The figure by which a cell ranks the locks. Lower is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Headline {
    /// Wall time an operation.
    Time,
    /// CPU time an operation.
    Cpu,
    /// The longest single wait of a run.
    LongestWait,
}

/// One situation in which locks are compared.
#[derive(Clone, Debug)]
pub struct Cell {
    /// Unique within its suite.
    pub name: String,
    /// What the threads do.
    pub workload: Workload,
    /// Whether the whole process is confined to one CPU.
    pub one_cpu: bool,
    /// Whether a mutex is held at the start until every thread has asked for it.
    pub queued_start: bool,
    /// What the cell is about.
    pub headline: Headline,
}

impl Cell {
    fn new(name: impl Into<String>, workload: Workload) -> Self {
        Self {
            name: name.into(),
            workload,
            one_cpu: false,
            queued_start: false,
            headline: Headline::Time,
        }
    }

    /// A mutex cell that is ranked by time an operation.
    pub fn mutex(name: impl Into<String>, load: Contention) -> Self {
        Self::new(name, Workload::Mutex(load))
    }

    /// How many threads use the lock.
    pub fn threads(&self) -> usize {
        match self.workload {
            Workload::Mutex(load) | Workload::Family(_, load) => load.threads,
            Workload::RwLock(mix) => mix.load.threads,
            Workload::Condvar(load) => load.threads(),
        }
    }

    /// Whether the cell measures speed under contention.
    pub fn contended(&self) -> bool {
        self.headline == Headline::Time && self.threads() > 1
    }

    /// Whether the cell counts towards the summary's mean and worst.
    pub fn summarised(&self) -> bool {
        self.contended() || matches!(self.workload, Workload::RwLock(_) | Workload::Family(..))
    }
}

/// A named list of cells.
#[derive(Debug)]
pub struct Suite {
    /// Its name on the command line.
    pub name: &'static str,
    /// Makes its cells for a process that may use this many CPUs.
    pub cells: fn(cpus: usize) -> Vec<Cell>,
    /// The locks that it races unless told otherwise, as `--locks` names them.
    pub locks: &'static [&'static str],
    /// Whether it is a first look: few columns, no summary.
    pub introductory: bool,
}

/// The usual field: every lock but the spin locks.
pub const SLEEPING_LOCKS: &[&str] = &["ours", "peers"];

/// Every suite; the first is the default.
pub const SUITES: &[Suite] = &[
    Suite {
        name: "quick",
        cells: quick,
        locks: &["ours", BASELINE, "std"],
        introductory: true,
    },
    Suite {
        name: "mutex",
        cells: mutex,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "off-grid",
        cells: off_grid,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "condvar",
        cells: condvar,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "rwlock",
        cells: rwlock,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "family",
        cells: family,
        locks: SLEEPING_LOCKS,
        introductory: false,
    },
    Suite {
        name: "textbook",
        cells: textbook,
        locks: &["spin", "Bit31Mutex", "Mutex", "QueueMutex", BASELINE],
        introductory: true,
    },
];

/// Nanoseconds of work inside and outside the lock.
type Lengths = (u64, u64);

const TINY: Lengths = (0, 0);
const SHORT: Lengths = (55, 135);
const MID: Lengths = (1_000, 2_000);
const LONG: Lengths = (36_000, 36_000);

fn contention(threads: usize, (inside, outside): Lengths) -> Contention {
    Contention {
        threads,
        inside: Duration::from_nanos(inside),
        outside: Duration::from_nanos(outside),
    }
}

fn named(name: &str, threads: usize, lengths: Lengths) -> Cell {
    Cell::mutex(name, contention(threads, lengths))
}

fn series(name: &str, threads: &[usize], lengths: Lengths) -> Vec<Cell> {
    threads
        .iter()
        .map(|&n| named(&format!("{name}-{n}"), n, lengths))
        .collect()
}

fn quick(cpus: usize) -> Vec<Cell> {
    [
        vec![named("alone", 1, TINY)],
        series("tiny", &[2, 8], TINY),
        series("long", &[2], LONG),
        vec![named("oversubscribed", (8 * cpus).min(MAX_THREADS), SHORT)],
    ]
    .concat()
}

fn mutex(_: usize) -> Vec<Cell> {
    [
        vec![named("alone", 1, TINY)],
        series("tiny", &[2, 8, 64], TINY),
        series("short", &[2, 8, 64], SHORT),
        series("mid", &[2, 8], MID),
        series("long", &[2, 8], LONG),
        vec![
            Cell {
                one_cpu: true,
                ..named("one-cpu", 8, SHORT)
            },
            Cell {
                headline: Headline::LongestWait,
                ..named("hog", 4, (18_000, 0))
            },
        ],
    ]
    .concat()
}

fn off_grid(_: usize) -> Vec<Cell> {
    [
        series("tiny", &[3, 256], TINY),
        series("short", &[16], SHORT),
        series("mid", &[128], MID),
        series("light", &[4], (20, 600)),
        series("even", &[3], (300, 300)),
        series("heavy", &[4, 32], (500, 100)),
        series("slow", &[6], (8_000, 3_000)),
        series("huge", &[4], (150_000, 300_000)),
    ]
    .concat()
}

fn textbook(cpus: usize) -> Vec<Cell> {
    let crowd = |name, threads: usize| Cell {
        queued_start: true,
        ..named(name, threads.clamp(2, MAX_THREADS), SHORT)
    };
    vec![
        named("alone", 1, TINY),
        Cell {
            one_cpu: true,
            ..crowd("one-cpu", 8)
        },
        crowd("all-cpus", cpus),
        crowd("oversubscribed", 4 * cpus),
    ]
}

fn condvar(cpus: usize) -> Vec<Cell> {
    let cell = |name, load| Cell::new(name, Workload::Condvar(load));
    let queue = |each, micros| Exchange::Queue {
        producers: each,
        consumers: each,
        pause: Duration::from_micros(micros),
    };
    vec![
        cell("ping-pong", Exchange::PingPong { busy: 0 }),
        cell("queue-1x1", queue(1, 0)),
        cell("queue-4x4", queue(4, 0)),
        cell("broadcast", Exchange::Broadcast { waiters: 16 }),
        cell("crowded", Exchange::PingPong { busy: cpus }),
        Cell {
            headline: Headline::Cpu,
            ..cell("sparse", queue(1, 500))
        },
    ]
}

fn rwlock(_: usize) -> Vec<Cell> {
    let row = |(prefix, lengths), write_percent| {
        [1, 2, 8, 64].map(|threads| {
            let load = contention(threads, lengths);
            let name = format!("{prefix}w{write_percent}-{threads}");
            Cell::new(
                name,
                Workload::RwLock(Mix {
                    load,
                    write_percent,
                }),
            )
        })
    };
    let grid = |work| {
        [0, 1, 10, 50]
            .into_iter()
            .flat_map(move |percent| row(work, percent))
    };
    grid(("", SHORT)).chain(grid(("tiny-", TINY))).collect()
}

fn family(_: usize) -> Vec<Cell> {
    let row = |name, scene, threads: &[usize], lengths| {
        let cell = |&threads: &usize| {
            // Work would only hide what the lock costs a thread that is alone.
            let load = contention(threads, if threads == 1 { TINY } else { lengths });
            Cell::new(format!("{name}-{threads}"), Workload::Family(scene, load))
        };
        threads.iter().map(cell).collect::<Vec<_>>()
    };
    [
        row("semaphore-hand-off", Scene::HandOff, &[2, 16], TINY),
        row("semaphore-pool", Scene::Pool, &[2, 16], SHORT),
        row("barrier", Scene::Barrier, &[2, 16], TINY),
        row("pi", Scene::Pi, &[1, 2, 8], SHORT),
        row("shared", Scene::Shared, &[1, 2, 8], SHORT),
        row("reentrant", Scene::Reentrant, &[1, 2, 8], SHORT),
        row("once", Scene::Once, &[1], TINY),
        row("monitor", Scene::Monitor, &[2, 8], TINY),
    ]
    .concat()
}
