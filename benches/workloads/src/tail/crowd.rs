//! Crowds of writers, each of which writes once.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;

use super::Checked;
use crate::erased::Access::{Read, Write};
use crate::harness::{Stop, race};
use crate::probe::{Probe, Timed};
use crate::{Error, Plan, SLOW_READERS, Sample};

/// How long a slow reader holds the lock.
const READ: Duration = Duration::from_millis(2);
/// Time for the last writers of a backlog to fall asleep.
const SETTLE: Duration = Duration::from_millis(20);
/// How often the main thread looks at the backlog.
const POLL: Duration = Duration::from_millis(2);

pub(super) fn behind_readers(
    lock: Arc<Checked>,
    writers: usize,
    plan: &Plan,
) -> Result<Sample, Error> {
    let (shared, waiting) = (lock.clone(), AtomicUsize::new(writers));
    let body = move |index: usize, stop: &Stop, probe: &mut Timed| {
        // The reads overlap evenly, and the writers come when all have begun.
        sleep(READ * index.min(SLOW_READERS) as u32 / SLOW_READERS as u32);
        if index < SLOW_READERS {
            while waiting.load(Relaxed) > 0 && !stop.requested() {
                shared.hold(Read, || sleep(READ));
            }
            return 0;
        }
        let asked = Timed::stamp();
        shared.hold(Write, || probe.record(asked));
        waiting.fetch_sub(1, Relaxed);
        1
    };
    let mut sample = race::<Timed>(plan, SLOW_READERS + writers, 0, Arc::new(body))?;
    sample.thread_operations.drain(..SLOW_READERS);
    lock.check(writers as u64)?;
    Ok(sample)
}

/// Needs a process of its own, which takes the threads with it. Their exits are then in no figure,
/// and a lock that is not through when the run ends is judged by the writers that it has served.
pub(super) fn backlog(lock: Arc<Checked>, writers: usize, plan: &Plan) -> Result<Sample, Error> {
    let served: Arc<[OnceLock<Instant>]> = (0..writers).map(|_| OnceLock::new()).collect();
    let (arrived, done) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let spawn = |index: usize| {
        let (lock, served) = (lock.clone(), served.clone());
        let (arrived, done) = (arrived.clone(), done.clone());
        let write = move || {
            arrived.fetch_add(1, Relaxed);
            lock.hold(Write, || _ = served[index].set(Instant::now()));
            done.fetch_add(1, Relaxed);
            loop {
                // Not on a futex, where the sleepers would slow the lock's own calls.
                sleep(Duration::from_secs(3600));
            }
        };
        let small = thread::Builder::new().stack_size(64 << 10);
        small.spawn::<_, ()>(write).map(drop).map_err(Error::Spawn)
    };
    let mut released = Err(Error::Unsupported);
    lock.hold(Write, || {
        released = (0..writers).try_for_each(spawn).map(|()| {
            while arrived.load(Relaxed) < writers {
                sleep(POLL);
            }
            sleep(SETTLE);
            (process_usage(), Instant::now())
        });
    });
    let (before, start) = released?;
    let finished = loop {
        sleep(POLL);
        match done.load(Relaxed) {
            count if count == writers => break true,
            1.. if start.elapsed() > plan.duration => break false,
            0 if start.elapsed() > plan.patience => return Err(Error::Stuck(writers)),
            _ => {}
        }
    };
    let (after, mut elapsed) = (process_usage(), start.elapsed());
    let waits: Vec<_> = (served.iter().filter_map(OnceLock::get))
        .map(|&at| at - start)
        .collect();
    if finished {
        lock.check(1 + writers as u64)?;
        elapsed = waits.iter().copied().max().unwrap_or(elapsed);
    }
    let mut probe = Timed::default();
    waits.iter().for_each(|&wait| probe.add(wait));
    Ok(Sample {
        thread_operations: vec![waits.len() as u64],
        elapsed,
        cpu: after.cpu - before.cpu,
        voluntary_switches: after.voluntary_switches - before.voluntary_switches,
        involuntary_switches: after.involuntary_switches - before.involuntary_switches,
        hurried: !finished,
        waits: probe.into_waits(),
        calls: None,
    })
}

/// The CPU time and context switches of the process so far.
fn process_usage() -> Sample {
    let usage = getrusage(UsageWho::RUSAGE_SELF).expect("Linux has getrusage");
    let cpu = ClockId::CLOCK_PROCESS_CPUTIME_ID.now();
    Sample {
        cpu: cpu.expect("Linux has process CPU clocks").into(),
        voluntary_switches: usage.voluntary_context_switches() as u64,
        involuntary_switches: usage.involuntary_context_switches() as u64,
        ..Sample::default()
    }
}
