//! Starts a workload's threads together, stops them on time and accounts for what they used.
//!
//! The timed window opens when every thread is running and closes when the last one has finished
//! its last operation. Every operation is counted, and each thread reads its own CPU time and
//! context switches around its loop, so creating and joining threads is in no figure.
//!
//! Threads start spread evenly over the CPUs, and the scheduler may move them afterwards. The main
//! thread stays alive, so glibc never takes its one-thread shortcut. The loop reads no clock and
//! writes nothing shared but the lock and its data, which share one allocation. Threads that only
//! keep the CPUs busy are in no figure.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;
use serde::{Deserialize, Serialize};

use crate::affinity::{move_to_cpu, pin_to_cpu};
use crate::hurry::hurrying_after;
use crate::probe::Probe;
use crate::work::Work;
use crate::{Calls, Error, calls};

/// How long after the planned stop a spin lock's threads are left to finish unaided. Trades the
/// length of a collapsed run against the number of threads that can be measured undisturbed.
const GRACE: Duration = Duration::from_millis(250);

/// The process in which a cell runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Process {
    /// The caller's.
    Same,
    /// A new one.
    Own,
    /// A new one, whose main thread is the first of the cell's threads.
    MainWorks {
        /// Whether each thread is kept on a CPU of its own.
        pinned: bool,
    },
    /// A new one, with idle threads.
    Sleepers {
        /// How many.
        count: usize,
        /// The size to give the futex hash, in place of the kernel's choice.
        hash_slots: Option<u32>,
    },
}

/// How to run a cell once.
#[derive(Clone, Copy, Debug)]
pub struct Plan {
    /// When to tell the threads to stop. Each then finishes the operation that it is in.
    pub duration: Duration,
    /// Whether to time every wait. That slows the loop: take throughput from another run.
    pub time_waits: bool,
    /// Whether to count futex calls. That slows them: take times from another run.
    pub count_calls: bool,
    /// The lock counts as stuck when, after the stop, no thread finishes for this long.
    pub patience: Duration,
    /// [`Contender::run`](crate::Contender::run) sets this from the cell.
    pub queued_start: bool,
    /// `run` sets this from the cell too.
    pub process: Process,
    /// Whether to hurry overdue threads. `run` sets this for spin locks.
    pub hurry: bool,
}

impl Plan {
    /// A throughput run.
    pub fn lasting(duration: Duration) -> Self {
        Self {
            duration,
            time_waits: false,
            patience: Duration::from_secs(30),
            queued_start: false,
            count_calls: false,
            process: Process::Same,
            hurry: false,
        }
    }
}

/// What one run measured.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Sample {
    /// The operations of each thread that completes any (a queue's consumers, not its producers).
    /// Their sum is never zero.
    pub thread_operations: Vec<u64>,
    /// The length of the timed window.
    pub elapsed: Duration,
    /// User and system time of the workload's threads.
    pub cpu: Duration,
    /// How often one of them slept.
    pub voluntary_switches: u64,
    /// How often one of them was preempted or yielded its CPU.
    pub involuntary_switches: u64,
    /// Whether overdue threads were made to yield, which flatters the lock.
    pub hurried: bool,
    /// Nanoseconds waited, if the plan asked for them.
    #[serde(with = "crate::probe::waits")]
    pub waits: Option<Histogram<u64>>,
    /// The futex calls, if the plan asked for them.
    pub calls: Option<Calls>,
}

impl Sample {
    /// Operations of all threads together.
    pub fn operations(&self) -> u64 {
        self.thread_operations.iter().sum()
    }

    pub(crate) fn add_waits(&mut self, probe: impl Probe) {
        match (&mut self.waits, probe.into_waits()) {
            (Some(all), Some(waits)) => *all += waits,
            (all, waits) => *all = waits,
        }
    }
}

/// Starts a cache line, and shares neither it nor its prefetched neighbour with anything else.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Aligned<T>(pub T);

/// Written once a run, so that polling it stays within each CPU's own cache.
#[derive(Default)]
pub(crate) struct Stop(Aligned<AtomicBool>);

impl Stop {
    #[inline(always)]
    pub fn requested(&self) -> bool {
        self.0.0.load(Relaxed)
    }

    pub fn request(&self) {
        self.0.0.store(true, Relaxed);
    }
}

/// The flags here only pace the threads; results travel through `join`.
#[derive(Default)]
struct Gates {
    /// Whether all threads could be created. They sleep until that is known.
    launched: OnceLock<bool>,
    running: AtomicUsize,
    /// When the window opened.
    start: OnceLock<Instant>,
    stop: Stop,
    finished: AtomicUsize,
    /// Holds finished threads back, so that their exit does not slow the rest.
    dismissed: OnceLock<()>,
}

impl Gates {
    /// Keeps the caller runnable until the window opens. `None` if it never will.
    fn line_up(&self, index: usize, pinned: bool) -> Option<Instant> {
        if !self.launched.wait() {
            return None;
        }
        // The scheduler may start all new threads on one CPU, where they would take turns instead
        // of contending for much of a short run. Where a sandbox refuses, its placement stands.
        let _ = if pinned {
            pin_to_cpu(index)
        } else {
            move_to_cpu(index)
        };
        self.running.fetch_add(1, Relaxed);
        while self.start.get().is_none() {
            thread::yield_now();
        }
        self.start.get().copied()
    }
}

pub(crate) fn thread_cpu_time() -> Duration {
    let time = ClockId::CLOCK_THREAD_CPUTIME_ID.now();
    time.expect("Linux has thread CPU clocks").into()
}

struct Usage {
    /// Since the last reading.
    calls: Calls,
    at: Instant,
    cpu: Duration,
    voluntary: u64,
    involuntary: u64,
}

impl Usage {
    fn of_this_thread() -> Self {
        let at = Instant::now();
        let cpu = thread_cpu_time();
        let usage = getrusage(UsageWho::RUSAGE_THREAD).expect("Linux has RUSAGE_THREAD");
        Self {
            at,
            cpu,
            calls: calls::take(),
            voluntary: usage.voluntary_context_switches() as u64,
            involuntary: usage.involuntary_context_switches() as u64,
        }
    }
}

/// One thread of a workload: takes its index, runs until told to stop and returns its count.
pub(crate) type Body<P> = dyn Fn(usize, &Stop, &mut P) -> u64 + Send + Sync;

/// Runs `body` on `threads` new threads, beside `busy` unmeasured ones that only compute.
///
/// One more thread sleeps meanwhile, so even a lone worker is in a process with two threads, where
/// glibc cannot leave out its atomic instructions.
pub(crate) fn race<P: Probe>(
    plan: &Plan,
    threads: usize,
    busy: usize,
    body: Arc<Body<P>>,
) -> Result<Sample, Error> {
    let gates = Arc::new(Gates::default());
    let (last_out, all_done) = mpsc::channel();
    let pinned = plan.process == Process::MainWorks { pinned: true };
    let worker = |index| {
        let (gates, body, last_out) = (gates.clone(), body.clone(), last_out.clone());
        let plan = *plan;
        move || {
            let mut probe = P::default();
            gates.line_up(index, pinned).map(|start| {
                let before = Usage::of_this_thread();
                let mut work = || body(index, &gates.stop, &mut probe);
                let (count, hurried) = if plan.hurry {
                    hurrying_after(
                        (plan.duration + GRACE).saturating_sub(start.elapsed()),
                        work,
                    )
                } else {
                    (work(), false)
                };
                let after = Usage::of_this_thread();
                if gates.finished.fetch_add(1, Relaxed) + 1 == threads {
                    // Nobody listens once the run has been given up as stuck.
                    let _ = last_out.send(());
                }
                gates.dismissed.wait();
                (count, hurried, before, after, probe)
            })
        }
    };
    let callers_part = matches!(plan.process, Process::MainWorks { .. }).then(|| worker(0));
    let first = usize::from(callers_part.is_some());
    let workers = spawn_all(threads - first, |index| worker(first + index));
    let bystanders = spawn_all(busy, |index| {
        let (gates, work) = (gates.clone(), Work::lasting(Duration::from_micros(10)));
        move || {
            let (started, mut value) = (gates.line_up(index, false).is_some(), 1);
            while started && gates.dismissed.get().is_none() {
                value = work.run(value);
            }
        }
    });
    gates
        .launched
        .get_or_init(|| workers.is_ok() && bystanders.is_ok());
    let (workers, bystanders) = (workers?, bystanders?);

    let conduct = move || {
        while gates.running.load(Relaxed) < threads + busy {
            thread::yield_now();
        }
        let start = *gates.start.get_or_init(Instant::now);
        thread::sleep(plan.duration);
        gates.stop.request();
        let drained = drain(&gates, &all_done, threads, plan.patience);
        gates.dismissed.get_or_init(|| ());
        drained.map(|()| start)
    };
    let (callers_result, start) = match callers_part {
        None => (None, conduct()?),
        Some(work) => thread::scope(|scope| {
            let conductor = thread::Builder::new().spawn_scoped(scope, conduct);
            let conductor = conductor.map_err(Error::Spawn)?;
            Ok((work(), conductor.join().expect("it does not panic")?))
        })?,
    };

    bystanders.into_iter().for_each(join);
    let mut sample = Sample::default();
    let others = workers.into_iter().filter_map(join);
    for (count, hurried, before, after, probe) in callers_result.into_iter().chain(others) {
        if plan.count_calls {
            *sample.calls.get_or_insert_default() += after.calls;
        }
        sample.thread_operations.push(count);
        sample.hurried |= hurried;
        sample.elapsed = sample.elapsed.max(after.at - start);
        sample.cpu += after.cpu - before.cpu;
        sample.voluntary_switches += after.voluntary - before.voluntary;
        sample.involuntary_switches += after.involuntary - before.involuntary;
        sample.add_waits(probe);
    }
    Ok(sample)
}

/// Waits for the workers for as long as they keep finishing.
fn drain(
    gates: &Gates,
    all_done: &mpsc::Receiver<()>,
    threads: usize,
    patience: Duration,
) -> Result<(), Error> {
    let mut seen = 0;
    while all_done.recv_timeout(patience).is_err() {
        let finished = gates.finished.load(Relaxed);
        if finished == seen && finished < threads {
            return Err(Error::Stuck(threads - finished));
        }
        seen = finished;
    }
    Ok(())
}

fn spawn_all<R: Send + 'static, F: FnOnce() -> R + Send + 'static>(
    count: usize,
    task: impl Fn(usize) -> F,
) -> Result<Vec<JoinHandle<R>>, Error> {
    (0..count)
        .map(|index| {
            thread::Builder::new()
                .spawn(task(index))
                .map_err(Error::Spawn)
        })
        .collect()
}

fn join<R>(thread: JoinHandle<R>) -> R {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
