//! The `server` command: clients that think, give a job to a pool, and wait for the reply.

use std::cell::Cell;
use std::io::{Write, stdout};

use serde_json::json;

use crate::Result;
use crate::cells::BASELINE;
use crate::costs::NANOSECOND;
use crate::counts::{Counts, EVENTS, Event};
use crate::machine::{change, complete, nanos, read, record_latency, work};
use crate::options::Options;
use crate::process::{Body, simulate};
use crate::report::{figure, row};
use crate::scenes::{BaselineCondvars, Channel, OFFERED, OurCondvars, repeat, shared, sleep};
use crate::world::Plan;

/// Nanoseconds of work in a request, for the client and for the worker.
const CLIENT_WORK: u64 = 12_000;
const WORKER_WORK: u64 = 6_000;
/// Shares of the baseline's greatest throughput with the same clients.
const LOADS: [(&str, f64); 3] = [("quarter", 0.25), ("half", 0.5), ("full", 1.0)];
/// The most that a request may take, over the baseline's: in time, and in CPU time.
const MOST_TIME: f64 = 1.1;
const MOST_CPU: f64 = 1.2;

#[derive(Clone, Copy)]
struct Server {
    clients: usize,
    /// The mean time between a reply and the next request, in nanoseconds.
    think: u64,
}

impl Server {
    /// Both sides notify after they unlock.
    fn threads<C: Channel>(self, plan: Plan) -> Vec<Body> {
        let Self { clients, think } = self;
        let jobs = shared(C::default());
        let slots: &[_] = vec![Cell::new(0); clients].leak();
        let replies: &[_] = Vec::from_iter((0..clients).map(|_| shared(C::default()))).leak();
        let mut threads = repeat(clients.div_ceil(4).max(2), move |_| {
            let mut queue = jobs.when(OFFERED, |queue| queue.offered > queue.taken);
            let slot = &slots[queue.taken % clients];
            read(slot);
            let reply = replies[slot.get()];
            queue.taken += 1;
            drop(queue);
            work(WORKER_WORK);
            reply.when(OFFERED, |_| true).offered += 1;
            reply.tell(OFFERED, false);
            complete(0);
        });
        // A sleep ends this late, so for a shorter think time a client sleeps only now and then.
        let late = (plan.costs.timer_slack + plan.costs.wake_up) / NANOSECOND;
        let mean_sleep = think.max(2 * late + 1);
        // A client has random numbers of its own, so it thinks alike with either lock.
        let mut seeds = fastrand::Rng::with_seed(plan.seed);
        for (client, reply) in replies.iter().enumerate() {
            let mut random = seeds.fork();
            threads.extend(repeat(1, move |_| {
                if random.u64(..mean_sleep) < think {
                    sleep(random.u64(1..=2 * (mean_sleep - late)));
                }
                let start = nanos();
                work(CLIENT_WORK);
                let mut queue = jobs.when(OFFERED, |_| true);
                let slot = &slots[queue.offered % clients];
                change(slot);
                slot.set(client);
                queue.offered += 1;
                drop(queue);
                jobs.tell(OFFERED, false);
                reply
                    .when(OFFERED, |reply| reply.offered > reply.taken)
                    .taken += 1;
                record_latency(start);
                complete(1);
            }));
        }
        threads
    }

    fn measure<C: Channel>(self, options: &Options, plan: Plan) -> Result<Counts> {
        let mut sum = Counts::default();
        for plan in options.seeded(plan) {
            let counts = simulate(plan, || self.threads::<C>(plan));
            let run = format!(
                "{} clients, {} CPUs, seed {}",
                self.clients, plan.cpus, plan.seed
            );
            sum.add(&counts.map_err(|error| format!("server with {run}: {error}"))?);
        }
        Ok(sum)
    }
}

const COLUMNS: [&str; 14] = [
    "host", "cpus", "req/ms", "cpu-ns", "awake-ns", "p50-us", "p99-us", "waits", "wakes", "yields",
    "calls", "speed", "cpu", "p99",
];

/// The figures of `COLUMNS`, and the remark.
fn figures(counts: &Counts, baseline: &Counts) -> ([f64; 12], &'static str) {
    let each = |event| counts.each(counts.events[event as usize]);
    let micros = |counts: &Counts, percent| counts.latencies.percentile(percent) / 1e3;
    let time = counts.nanos() / baseline.nanos();
    let cpu = counts.cpu_nanos() / baseline.cpu_nanos();
    let figures = [
        1e6 / counts.nanos(),
        counts.cpu_nanos(),
        counts.awake_nanos(),
        micros(counts, 50),
        micros(counts, 99),
        each(Event::Wait),
        each(Event::Wake),
        each(Event::Yield),
        counts.each(counts.system_calls()),
        1.0 / time,
        cpu,
        micros(counts, 99) / micros(baseline, 99),
    ];
    let harms = time > MOST_TIME || cpu > MOST_CPU;
    (figures, if harms { "HARM" } else { "" })
}

/// Ours and the baseline's counts at each of `LOADS`.
fn measure_loads(options: &Options, plan: Plan, clients: usize) -> Result<Vec<[Counts; 2]>> {
    let baseline =
        |clients, think| Server { clients, think }.measure::<BaselineCondvars>(options, plan);
    let full = baseline(clients, 0)?;
    let idle_latency = baseline(1, 0)?.nanos();
    let at = |&(_, load): &(_, f64)| {
        let (think, theirs) = if load < 1.0 {
            let think = (clients as f64 * full.nanos() / load - idle_latency).max(1.0) as u64;
            (think, baseline(clients, think)?)
        } else {
            (0, full)
        };
        let ours = Server { clients, think }.measure::<OurCondvars>(options, plan)?;
        Ok([ours, theirs])
    };
    LOADS.iter().map(at).collect()
}

pub fn report(options: &Options) -> Result<bool> {
    if !options.json {
        writeln!(
            stdout(),
            "Simulated. CPU time and events are for one request; the last three columns are over the baseline's."
        )?;
        row("clients-load", "lock", COLUMNS, "")?;
    }
    for (host, plan) in options.machines() {
        for &clients in &options.clients {
            for ((name, load), pair) in LOADS.iter().zip(measure_loads(options, plan, clients)?) {
                let cell = format!("server-{clients}-{name}");
                for (lock, counts) in ["Condvar", BASELINE].into_iter().zip(&pair) {
                    if !options.json {
                        let (figures, remark) = figures(counts, &pair[1]);
                        let machine = [host.to_owned(), plan.cpus.to_string()];
                        row(
                            &cell,
                            lock,
                            machine.into_iter().chain(figures.map(figure)),
                            remark,
                        )?;
                        continue;
                    }
                    let mut object = json!({
                        "format_version": 1, "simulated": true, "cell": cell, "lock": lock,
                        "host": host, "cpus": plan.cpus, "clients": clients, "load": load,
                        "operations": counts.operations, "calls": counts.system_calls(),
                        "ns": counts.nanos(), "cpu_ns": counts.cpu_nanos(),
                        "awake_ns": counts.awake_nanos(),
                        "p50_ns": counts.latencies.percentile(50),
                        "p99_ns": counts.latencies.percentile(99),
                    });
                    for (name, count) in EVENTS.into_iter().zip(counts.events) {
                        object[name] = count.into();
                    }
                    writeln!(stdout(), "{object}")?;
                }
            }
        }
    }
    Ok(true)
}
