//! The server workload: clients send requests through queues of workers, and wait for the replies.
//!
//! Below capacity each client has a schedule with exponential gaps, the same for every lock. A
//! request is timed from when it was due, so a stall counts against every request that it delays.
//! At full load a client sends its next request as soon as it has the reply.

mod sockets;

use std::hint::black_box;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::prctl::set_timerslack;

use crate::erased::{Job, NewQueue, Queue};
use crate::harness::{Stop, race};
use crate::probe::{Probe, Timed};
use crate::rwlock::Dice;
use crate::work::Work;
use crate::{Error, Plan, Sample};
use sockets::Connection;

/// The work of a request at its client, and again at each stage.
const WORK: Duration = Duration::from_micros(5);

/// Requests in the first of this many parts of a run are not timed: threads are still starting.
const WARM_UP_PARTS: u32 = 10;

/// Clients, and the workers that serve them.
#[derive(Clone, Copy, Debug)]
pub struct Server {
    /// Threads that send requests, one at a time each.
    pub clients: usize,
    /// The queues that a request passes in turn.
    pub stages: usize,
    /// Threads at each stage.
    pub workers: usize,
    /// Whether each client talks over loopback TCP to a thread that queues its requests.
    pub sockets: bool,
    /// Whether each queue is an unbounded channel, and not a mutex with a condvar.
    pub channels: bool,
    /// The load to offer, as a percentage of std's capacity.
    pub load_percent: u32,
    /// Requests a second from all clients, as [`Cell::calibrated`](crate::Cell::calibrated) sets
    /// it. `None` is as many as they can send.
    pub rate: Option<f64>,
}

impl Server {
    /// How many threads take part.
    pub fn threads(&self) -> usize {
        self.first_worker() + self.stages * self.workers
    }

    fn first_worker(&self) -> usize {
        self.clients * (1 + usize::from(self.sockets))
    }
}

struct Running {
    shape: Server,
    duration: Duration,
    work: Work,
    stages: Vec<Box<dyn Queue>>,
    replies: Vec<Box<dyn Queue>>,
    connections: Vec<Connection>,
    start: OnceLock<Instant>,
    /// Threads that may still queue a request.
    senders: AtomicUsize,
    wrong_replies: AtomicU64,
    failure: OnceLock<io::ErrorKind>,
}

pub(crate) fn run(queue: NewQueue, shape: Server, plan: &Plan) -> Result<Sample, Error> {
    let queues = |count| (0..count).map(|_| queue()).collect();
    let connections = if shape.sockets {
        sockets::connect(shape.clients).map_err(Error::Socket)?
    } else {
        Vec::new()
    };
    let server = Arc::new(Running {
        shape,
        duration: plan.duration,
        work: Work::lasting(WORK),
        stages: queues(shape.stages),
        replies: queues(shape.clients),
        connections,
        start: OnceLock::new(),
        senders: AtomicUsize::new(shape.first_worker()),
        wrong_replies: AtomicU64::new(0),
        failure: OnceLock::new(),
    });
    let shared = server.clone();
    let body = move |index, _: &Stop, probe: &mut Timed| shared.play(index, probe);
    let mut sample = race::<Timed>(plan, shape.threads(), 0, Arc::new(body))?;
    if let Some(&kind) = server.failure.get() {
        return Err(Error::Socket(kind.into()));
    }
    let jobs = sample.thread_operations.split_off(shape.first_worker());
    sample.thread_operations.truncate(shape.clients);
    for stage in jobs.chunks(shape.workers) {
        Error::unless_equal("jobs at a stage", sample.operations(), stage.iter().sum())?;
    }
    Error::unless_equal("wrong replies", 0, server.wrong_replies.load(Relaxed))?;
    Ok(sample)
}

impl Running {
    fn play(&self, index: usize, probe: &mut Timed) -> u64 {
        if let Some(worker) = index.checked_sub(self.shape.first_worker()) {
            return self.serve(worker / self.shape.workers);
        }
        let client = index % self.shape.clients;
        let outcome = if index == client {
            self.send_requests(client, probe)
        } else {
            self.connections[client].answer(|number| self.call(client, number))
        };
        if let Some(connection) = self.connections.get(client) {
            connection.close();
        }
        if self.senders.fetch_sub(1, Relaxed) == 1 {
            self.stages.iter().for_each(|stage| stage.close());
        }
        outcome.unwrap_or_else(|error| {
            self.failure.get_or_init(|| error.kind());
            0
        })
    }

    fn serve(&self, stage: usize) -> u64 {
        let mut done = 0;
        while let Some(job) = self.stages[stage].take() {
            black_box(self.work.run(job.number));
            let next = self.stages.get(stage + 1);
            next.unwrap_or(&self.replies[job.client]).put(job);
            done += 1;
        }
        done
    }

    fn call(&self, client: usize, number: u64) {
        let job = Job { client, number };
        self.stages[0].put(job);
        if self.replies[client].take() != Some(job) {
            self.wrong_replies.fetch_add(1, Relaxed);
        }
    }

    fn send_requests(&self, client: usize, probe: &mut Timed) -> io::Result<u64> {
        // The usual slack of 50 us is longer than a request. Where a sandbox refuses, it stays.
        let _ = set_timerslack(1);
        let start = *self.start.get_or_init(Instant::now);
        let (warm, end) = (start + self.duration / WARM_UP_PARTS, start + self.duration);
        let (mut dice, mut due, mut sent) = (Dice::new(client + 1), start, 0);
        loop {
            let now = Instant::now();
            due = match self.shape.rate {
                Some(rate) => due + dice.gap(self.shape.clients as f64 / rate),
                None => now,
            };
            let over = due.max(now) >= end;
            if over && (client > 0 || !probe.is_empty()) {
                return Ok(sent);
            }
            // However short the run, the first client times one request.
            if over {
                due = now;
            }
            thread::sleep(due.saturating_duration_since(now));
            black_box(self.work.run(sent));
            match self.connections.get(client) {
                Some(connection) => connection.ask(sent)?,
                None => self.call(client, sent),
            }
            if over || due.max(now) >= warm {
                probe.record(Some(due));
            }
            sent += 1;
        }
    }
}
