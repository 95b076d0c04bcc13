//! The workloads of a service, whose threads are mostly asleep.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use futexkit::futex::{self, Futex};
use nix::unistd::{Pid, gettid};

use crate::condvar::Event::{Offered, Taken};
use crate::condvar::Guarded;
use crate::family::repeat;
use crate::harness::{Aligned, Stop, race, thread_cpu_time};
use crate::probe::{Probe, probed};
use crate::rwlock::Totals;
use crate::{Contention, Error, Plan, ReadWrite, Sample, TimedWait};

/// The readers in [`Scene::Writers`](crate::Scene::Writers).
pub const SLOW_READERS: usize = 4;

/// CPU time that goes on staging a workload, and is no cost of the lock.
#[derive(Clone, Default)]
pub(crate) struct Staging(Arc<AtomicU64>);

impl Staging {
    pub fn does<R>(&self, work: impl FnOnce() -> R) -> R {
        let before = thread_cpu_time();
        let result = work();
        self.0
            .fetch_add((thread_cpu_time() - before).as_nanos() as u64, Relaxed);
        result
    }

    pub fn deduct_from(&self, sample: &mut Sample) {
        sample.cpu -= Duration::from_nanos(self.0.load(Relaxed));
    }
}

/// Returns once the kernel shows a thread of this process asleep.
fn await_sleep(thread: Pid) -> io::Result<()> {
    let path = format!("/proc/self/task/{thread}/stat");
    let asleep = |stat: String| {
        stat.rsplit_once(") ")
            .is_some_and(|(_, s)| s.starts_with('S'))
    };
    while !asleep(fs::read_to_string(&path)?) {
        thread::sleep(Duration::from_micros(200));
    }
    Ok(())
}

#[derive(Default)]
struct Gate<S> {
    round: u64,
    opened: S,
    /// The threads that have passed in this round, and wait for the next.
    passed: Vec<Pid>,
    closed: bool,
}

pub(crate) fn wake_all<L: Guarded>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, open_gate::<L>(load.threads - 1, plan))
}

fn open_gate<L: Guarded, P: Probe>(waiters: usize, plan: &Plan) -> Result<Sample, Error> {
    let gate = L::create::<Gate<P::Stamp>>();
    let (staging, blind) = (Staging::default(), Arc::new(OnceLock::new()));
    let (notifier, failure) = (staging.clone(), blind.clone());
    let body = move |index: usize, stop: &Stop, probe: &mut P| {
        let (me, mut rounds) = (gettid(), 0_u64);
        if index > 0 {
            loop {
                let mut state = L::when(&gate, Offered, move |g| g.round >= rounds);
                if state.closed {
                    return rounds - 1;
                }
                state.passed.push(me);
                if state.passed.len() == waiters {
                    if rounds > 0 {
                        probe.record(state.opened);
                    }
                    L::tell_one(&gate, Taken);
                }
                rounds += 1;
            }
        }
        loop {
            let all = L::when(&gate, Taken, |g| g.passed.len() == waiters)
                .passed
                .clone();
            if let Err(error) = notifier.does(|| all.into_iter().try_for_each(await_sleep)) {
                failure.get_or_init(|| error.kind());
            }
            let mut state = L::when(&gate, Taken, |_| true);
            state.closed = rounds > 0 && stop.requested();
            state.round += 1;
            state.passed.clear();
            state.opened = P::stamp();
            L::tell_all(&gate, Offered);
            if state.closed {
                return rounds;
            }
            rounds += 1;
        }
    };
    let mut sample = race::<P>(plan, 1 + waiters, 0, Arc::new(body))?;
    if let Some(&kind) = blind.get() {
        return Err(Error::Proc(kind.into()));
    }
    for seen in sample.thread_operations.split_off(1) {
        Error::unless_equal("rounds at a waiter", sample.operations(), seen)?;
    }
    staging.deduct_from(&mut sample);
    Ok(sample)
}

#[derive(Default)]
struct Jobs<S> {
    offered: VecDeque<S>,
    closed: bool,
}

pub(crate) fn paced<L: Guarded>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, feed_pool::<L>(*load, plan))
}

fn feed_pool<L: Guarded, P: Probe>(load: Contention, plan: &Plan) -> Result<Sample, Error> {
    let (jobs, staging) = (L::create::<Jobs<P::Stamp>>(), Staging::default());
    let feeder = staging.clone();
    let body = move |index: usize, stop: &Stop, probe: &mut P| {
        if index == 0 {
            return feeder.does(|| feed::<L, P>(&jobs, load.outside, stop));
        }
        let mut done = 0;
        loop {
            let mut jobs = L::when(&jobs, Offered, |j| j.closed || !j.offered.is_empty());
            let Some(offered) = jobs.offered.pop_front() else {
                return done;
            };
            probe.record(offered);
            done += 1;
        }
    };
    let mut sample = race::<P>(plan, load.threads, 0, Arc::new(body))?;
    let fed = sample.thread_operations.remove(0);
    Error::unless_equal("jobs", fed, sample.operations())?;
    staging.deduct_from(&mut sample);
    Ok(sample)
}

fn feed<L: Guarded, P: Probe>(
    jobs: &L::State<Jobs<P::Stamp>>,
    period: Duration,
    stop: &Stop,
) -> u64 {
    let fed = repeat(stop, || {
        let next = Instant::now() + period;
        let mut state = L::when(jobs, Taken, |_| true);
        state.offered.push_back(P::stamp());
        L::tell_one(jobs, Offered);
        drop(state);
        // A sleep would overshoot by more than the shorter periods.
        while Instant::now() < next {}
    });
    let mut state = L::when(jobs, Taken, |_| true);
    state.closed = true;
    L::tell_all(jobs, Offered);
    fed
}

#[derive(Default)]
struct Turn<S> {
    number: u64,
    began: S,
    closed: bool,
}

pub(crate) fn turns<L: Guarded>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, take_turns::<L>(load.threads, plan))
}

fn take_turns<L: Guarded, P: Probe>(threads: usize, plan: &Plan) -> Result<Sample, Error> {
    let state = L::create::<Turn<P::Stamp>>();
    let shared = state.clone();
    let body = move |player: usize, stop: &Stop, probe: &mut P| {
        let (event, mut turns) = (if player < 2 { Offered } else { Taken }, 0);
        loop {
            // The turn of a third player never comes.
            let mut turn = L::when(&shared, event, |t| {
                t.closed || t.number % 2 == player as u64
            });
            if turn.closed {
                return turns;
            }
            probe.record(turn.began);
            turns += 1;
            turn.number += 1;
            turn.began = P::stamp();
            turn.closed = stop.requested() && turn.number > 1;
            L::tell_one(&shared, Offered);
            if turn.closed {
                L::tell_all(&shared, Taken);
            }
        }
    };
    let mut sample = race::<P>(plan, threads, 0, Arc::new(body))?;
    sample.thread_operations.truncate(2);
    let taken = L::when(&state, Offered, |_| true).number;
    Error::unless_equal("turns", sample.operations(), taken)?;
    Ok(sample)
}

pub(crate) fn time_out<L: TimedWait>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, wait_in_vain::<L>(*load, plan))
}

fn wait_in_vain<L: TimedWait, P: Probe>(load: Contention, plan: &Plan) -> Result<Sample, Error> {
    let (mutex, condvar) = (L::mutex::<()>(), L::Condvar::default());
    let body = move |_, stop: &Stop, probe: &mut P| {
        repeat(stop, || {
            thread::sleep(load.outside);
            let (mut guard, asked, start) = (L::lock(&mutex), P::stamp(), Instant::now());
            // Returning early must not pass for being punctual.
            while let Some(left) = load.inside.checked_sub(start.elapsed()) {
                guard = L::wait_for(&condvar, guard, left);
            }
            probe.record(asked);
        })
    };
    race::<P>(plan, 1, crate::allowed_cpus()?.len(), Arc::new(body))
}

pub(crate) fn writers<L: ReadWrite>(load: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, crowd_in::<L>(*load, plan))
}

fn crowd_in<L: ReadWrite, P: Probe>(load: Contention, plan: &Plan) -> Result<Sample, Error> {
    let state = Arc::new((Aligned(L::default()), Totals::default()));
    let (shared, waiting) = (state.clone(), AtomicUsize::new(load.threads - SLOW_READERS));
    let body = move |index: usize, stop: &Stop, probe: &mut P| {
        let (Aligned(lock), totals) = &*shared;
        // The reads overlap evenly, and the writers come when all have begun.
        thread::sleep(load.inside * index.min(SLOW_READERS) as u32 / SLOW_READERS as u32);
        if index < SLOW_READERS {
            while waiting.load(Relaxed) > 0 && !stop.requested() {
                let torn = lock.reading(|pair| {
                    let before = pair.0[1].load(Relaxed);
                    thread::sleep(load.inside);
                    pair.0[0].load(Relaxed) != before
                });
                totals.add(0, torn.into());
            }
            return 0;
        }
        let asked = P::stamp();
        lock.writing(|pair| {
            probe.record(asked);
            pair.raise();
        });
        totals.add(1, 0);
        waiting.fetch_sub(1, Relaxed);
        1
    };
    let mut sample = race::<P>(plan, load.threads, 0, Arc::new(body))?;
    sample.thread_operations.drain(..SLOW_READERS);
    state.1.check(&state.0.0)?;
    Ok(sample)
}

pub(crate) fn wake_nobody(_: &Contention, plan: &Plan) -> Result<Sample, Error> {
    probed!(plan, wake_in_turn::<futex::Private>(plan))
}

fn wake_in_turn<S: futex::Scope + Send + Sync + 'static, P: Probe>(
    plan: &Plan,
) -> Result<Sample, Error> {
    // Many words, so that the luck of one slot does not decide.
    let words: [Futex<S>; 256] = std::array::from_fn(|_| Futex::new(0));
    let body = move |_, stop: &Stop, probe: &mut P| {
        let mut next = 0;
        repeat(stop, || {
            let asked = P::stamp();
            words[next].wake(1);
            probe.record(asked);
            next = (next + 1) % words.len();
        })
    };
    race::<P>(plan, 1, 0, Arc::new(body))
}

/// Whether the kernel gives a process with threads a futex hash of its own.
pub(crate) fn has_own_hash() -> bool {
    matches!(thread::spawn(futex::hash_slots).join(), Ok(Ok(1..)))
}

/// Leaves `count` threads asleep, each on a word of its own, until the process ends.
pub(crate) fn add_sleepers(count: usize) -> Result<(), Error> {
    let (arrive, arrivals) = std::sync::mpsc::channel();
    for _ in 0..count {
        let arrive = arrive.clone();
        let sleep = move || {
            let word: Futex = Futex::new(0);
            // The receiver is gone only if a later thread could not be started.
            let _ = arrive.send(gettid());
            loop {
                word.wait(0);
            }
        };
        let small = thread::Builder::new().stack_size(64 << 10);
        small.spawn::<_, ()>(sleep).map_err(Error::Spawn)?;
    }
    arrivals
        .iter()
        .take(count)
        .try_for_each(await_sleep)
        .map_err(Error::Proc)
}
