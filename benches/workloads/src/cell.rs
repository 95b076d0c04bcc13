//! One situation in which locks are compared.

use crate::{
    Contention, Error, Exchange, Mix, Plan, Primitive, Process, Reads, Scene, Server, Tail,
};
use crate::{TASK_WORKERS, Tasks, Traffic};

/// The runs whose median is std's capacity. Trades time against a steady load.
const CAPACITY_RUNS: usize = 3;

/// What the threads of a cell do.
#[derive(Clone, Copy, Debug)]
pub enum Workload {
    /// They contend for a mutex.
    Mutex(Contention),
    /// They pass items through condition variables.
    Condvar(Exchange),
    /// They read and write under a reader-writer lock.
    RwLock(Mix),
    /// They read with no work at all, and seldom write.
    ReadMostly(Reads),
    /// They use one of the other primitives, or play a part of a service.
    Family(Scene, Contention),
    /// They send requests, or serve them.
    Server(Server),
    /// A few of them risk long waits.
    Tail(Primitive, Tail),
    /// They pass items through channels.
    Channel(Traffic),
    /// They run async tasks.
    Async(Tasks),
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
    /// The median wait of a run.
    MedianWait,
    /// The 99th percentile of a run's waits.
    P99Wait,
    /// Failed futex waits for each that slept.
    FailedWaits,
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
    /// Where it runs.
    pub process: Process,
    /// Whether operations are so far apart that timing each wait disturbs no other figure.
    pub sparse: bool,
    /// Its runs last this many times the planned duration.
    pub stretch: u32,
    /// What the cell is about.
    pub headline: Headline,
}

impl Cell {
    pub(crate) fn new(name: impl Into<String>, workload: Workload) -> Self {
        Self {
            name: name.into(),
            workload,
            one_cpu: false,
            queued_start: false,
            process: Process::Same,
            sparse: false,
            stretch: 1,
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
            Workload::ReadMostly(load) => load.threads,
            Workload::Condvar(load) => load.threads(),
            Workload::Server(server) => server.threads(),
            Workload::Tail(_, tail) => tail.threads(),
            Workload::Channel(load) => load.senders + load.receivers,
            Workload::Async(tasks) => tasks.count().min(TASK_WORKERS),
        }
    }

    /// Whether the cell is judged by time, CPU time, p50 and p99 together.
    pub fn is_about_latency(&self) -> bool {
        matches!(self.workload, Workload::Server(_) | Workload::Tail(..))
    }

    /// The cell as it is to run now. For a server below full load, this measures std's capacity
    /// and sets the rate from it.
    pub fn calibrated(&self, plan: &Plan) -> Result<Self, Error> {
        let mut cell = self.clone();
        if let Workload::Server(server) = &mut cell.workload
            && server.load_percent < 100
        {
            let std = crate::locks::of_std();
            let mut rates = [0.0; CAPACITY_RUNS];
            for rate in &mut rates {
                let sample = std.run(self, plan)?;
                *rate = sample.operations() as f64 / sample.elapsed.as_secs_f64();
            }
            rates.sort_by(f64::total_cmp);
            server.rate = Some(rates[CAPACITY_RUNS / 2] * f64::from(server.load_percent) / 100.0);
        }
        Ok(cell)
    }

    /// Whether the cell measures speed under contention.
    pub fn contended(&self) -> bool {
        self.headline == Headline::Time && self.threads() > 1
    }

    /// Whether the cell counts towards the summary's mean and worst.
    pub fn summarised(&self) -> bool {
        self.contended() || !matches!(self.workload, Workload::Mutex(_) | Workload::Condvar(_))
    }
}
