//! Runs tasks on a new multi-thread runtime of tokio's. CPU time and switches are the process's.

use std::ops::DerefMut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;
use tokio::task::yield_now;

use super::{TASK_WORKERS, Tasks};
use crate::affinity::move_to_cpu;
use crate::channel::{Ledger, Tally};
use crate::harness::{Aligned, Stop};
use crate::probe::{Probe, probed};
use crate::{Error, Plan, Sample, Traffic};

/// A task that does not yield under the mutex yields after this many operations. Otherwise two
/// tasks could keep the workers to themselves, with any mutex but tokio's, which yields after 128.
const TURN: u64 = 100;

/// A library's mutex and semaphore for tasks.
pub(crate) trait Locks: 'static {
    type Mutex: Default + Send + Sync;
    type Semaphore: Send + Sync;
    fn lock(mutex: &Self::Mutex) -> impl Future<Output: DerefMut<Target = u64> + Send> + Send;
    fn semaphore(permits: usize) -> Self::Semaphore;
    fn permit(semaphore: &Self::Semaphore) -> impl Future<Output: Send> + Send;
    fn try_permit(semaphore: &Self::Semaphore) -> Option<impl Sized>;
}

/// A kind of bounded channel for tasks.
pub(crate) trait Channel: 'static {
    type Sender<T: Send + 'static>: Clone + Send + Sync;
    type Receiver<T: Send + 'static>: Send;
    fn open<T: Send + 'static>(capacity: usize) -> (Self::Sender<T>, Self::Receiver<T>);
    fn send<T: Send + 'static>(sender: &Self::Sender<T>, item: T) -> impl Future + Send;
    fn receive<T: Send + 'static>(
        receiver: &mut Self::Receiver<T>,
    ) -> impl Future<Output: IntoIterator<Item = T>> + Send;
}

pub(crate) fn locks<L: Locks>(load: &Tasks, plan: &Plan) -> Result<Sample, Error> {
    match *load {
        Tasks::Mutex { tasks, yields } => probed!(plan, increment::<L>(tasks, yields, plan)),
        Tasks::Semaphore { tasks, permits } => probed!(plan, borrow::<L>(tasks, permits, plan)),
        Tasks::Channel(_) => Err(Error::Unsupported),
    }
}

pub(crate) fn channel<C: Channel>(load: &Traffic, plan: &Plan) -> Result<Sample, Error> {
    match (load.capacity, load.replies) {
        (Some(capacity), false) => probed!(plan, stream::<C>(load.senders, capacity, plan)),
        (Some(capacity), true) => probed!(plan, ask::<C>(capacity, plan)),
        (None, _) => Err(Error::Unsupported),
    }
}

fn increment<L: Locks, P: Probe>(tasks: usize, yields: bool, plan: &Plan) -> Result<Sample, Error> {
    let counter = Arc::new(Aligned(L::Mutex::default()));
    let sample = race(plan, tasks, |_, stop, mut probe: P| {
        let counter = counter.clone();
        async move {
            let mut done = 0;
            while done == 0 || !stop.requested() {
                let asked = P::stamp();
                let mut count = L::lock(&counter.0).await;
                probe.record(asked);
                let before = *count;
                if yields {
                    yield_now().await;
                }
                *count = before + 1;
                drop(count);
                done += 1;
                if !yields && done % TURN == 0 {
                    yield_now().await;
                }
            }
            (done, probe)
        }
    })?;
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    let found = *runtime.map_err(Error::Spawn)?.block_on(L::lock(&counter.0));
    Error::unless_equal("updates", sample.operations(), found)?;
    Ok(sample)
}

fn borrow<L: Locks, P: Probe>(tasks: usize, permits: usize, plan: &Plan) -> Result<Sample, Error> {
    let pool = Arc::new(Aligned(L::semaphore(permits)));
    let sample = race(plan, tasks, |_, stop, mut probe: P| {
        let pool = pool.clone();
        async move {
            let mut done = 0;
            while done == 0 || !stop.requested() {
                let asked = P::stamp();
                let _permit = L::permit(&pool.0).await;
                probe.record(asked);
                yield_now().await;
                done += 1;
            }
            (done, probe)
        }
    })?;
    let left = std::iter::from_fn(|| L::try_permit(&pool.0)).take(permits + 1);
    let left: Vec<_> = left.collect();
    Error::unless_equal("permits", permits as u64, left.len() as u64)?;
    Ok(sample)
}

fn stream<C: Channel, P: Probe>(
    senders: usize,
    capacity: usize,
    plan: &Plan,
) -> Result<Sample, Error> {
    let (sender, receiver) = C::open::<(u64, P::Stamp)>(capacity);
    let (mut unclaimed, mut receiver) = (vec![sender; senders], Some(receiver));
    let ledger = Arc::new(Ledger::default());
    let sample = race(plan, senders + 1, |index, stop, mut probe: P| {
        let (ledger, mut tally) = (ledger.clone(), Tally::default());
        let (sender, receiver) = (unclaimed.pop(), receiver.take_if(|_| index == senders));
        async move {
            if let Some(sender) = sender {
                while tally.count == 0 || !stop.requested() {
                    C::send(&sender, (tally.issue(index), P::stamp())).await;
                }
                return (ledger.sent(&tally), probe);
            }
            let mut receiver = receiver.expect("the last task has it");
            while let Some((item, offered)) = C::receive(&mut receiver).await.into_iter().next() {
                probe.record(offered);
                tally.add(item);
            }
            (ledger.arrived(&tally), probe)
        }
    })?;
    ledger.check(senders, sample)
}

fn ask<C: Channel, P: Probe>(capacity: usize, plan: &Plan) -> Result<Sample, Error> {
    let [requests, replies] = [(); 2].map(|()| C::open::<u64>(capacity));
    let mut ends = vec![(replies.0, requests.1), (requests.0, replies.1)];
    let ledger = Arc::new(Ledger::default());
    let sample = race(plan, 2, |index, stop, mut probe: P| {
        let (sender, mut receiver) = ends.pop().expect("each task has a pair");
        let (ledger, mut sent, mut arrived) = (ledger.clone(), Tally::default(), Tally::default());
        async move {
            if index == 1 {
                loop {
                    let Some(item) = C::receive(&mut receiver).await.into_iter().next() else {
                        return (arrived.count, probe);
                    };
                    C::send(&sender, item).await;
                    arrived.count += 1;
                }
            }
            while sent.count == 0 || !stop.requested() {
                let asked = P::stamp();
                C::send(&sender, sent.issue(index)).await;
                for item in C::receive(&mut receiver).await {
                    arrived.add(item);
                }
                probe.record(asked);
            }
            ledger.arrived(&arrived);
            (ledger.sent(&sent), probe)
        }
    })?;
    ledger.check(1, sample)
}

/// The process's CPU time, and its voluntary and involuntary switches.
fn usage() -> (Duration, u64, u64) {
    let cpu = ClockId::CLOCK_PROCESS_CPUTIME_ID.now();
    let usage = getrusage(UsageWho::RUSAGE_SELF).expect("Linux has RUSAGE_SELF");
    (
        cpu.expect("Linux has process CPU clocks").into(),
        usage.voluntary_context_switches() as u64,
        usage.involuntary_context_switches() as u64,
    )
}

/// Runs `count` tasks, which start together. Each returns its operations and its probe.
fn race<P: Probe, F: Future<Output = (u64, P)> + Send + 'static>(
    plan: &Plan,
    count: usize,
    mut task: impl FnMut(usize, Arc<Stop>, P) -> F,
) -> Result<Sample, Error> {
    let started = AtomicUsize::new(0);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(TASK_WORKERS)
        // Where a sandbox refuses, the scheduler's placement stands.
        .on_thread_start(move || drop(move_to_cpu(started.fetch_add(1, Relaxed))))
        .build()
        .map_err(Error::Spawn)?;
    let stop = Arc::new(Stop::default());
    let gate = Arc::new(tokio::sync::Barrier::new(count + 1));
    let (finish, finished) = mpsc::channel();
    for index in 0..count {
        let task = task(index, stop.clone(), P::default());
        let (gate, finish) = (gate.clone(), finish.clone());
        runtime.spawn(async move {
            gate.wait().await;
            let outcome = task.await;
            // Nobody listens once the run has been given up as stuck.
            let _ = finish.send((index, outcome, Instant::now()));
        });
    }
    let (before, start) = (usage(), Instant::now());
    runtime.block_on(gate.wait());
    thread::sleep(plan.duration);
    stop.request();
    let outcomes = (0..count).map_while(|_| finished.recv_timeout(plan.patience).ok());
    let (outcomes, after): (Vec<_>, _) = (outcomes.collect(), usage());
    if outcomes.len() < count {
        runtime.shutdown_background();
        return Err(Error::Stuck(count - outcomes.len()));
    }
    let mut sample = Sample {
        thread_operations: vec![0; count],
        cpu: after.0 - before.0,
        voluntary_switches: after.1 - before.1,
        involuntary_switches: after.2 - before.2,
        ..Sample::default()
    };
    for (index, (operations, probe), end) in outcomes {
        sample.thread_operations[index] = operations;
        sample.elapsed = sample.elapsed.max(end - start);
        sample.add_waits(probe);
    }
    Ok(sample)
}
