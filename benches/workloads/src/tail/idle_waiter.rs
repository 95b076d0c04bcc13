//! `notify_all` on busy CPUs, with a `SCHED_IDLE` thread among the waiters.
//!
//! The CPUs are busy only from just before the notification until the other waiters have passed.
//! The idle thread can therefore run between rounds, and waits in every one.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier, Mutex};
use std::thread::sleep;
use std::time::{Duration, Instant};

use super::priority::Priorities;
use crate::erased::Gate;
use crate::harness::{Stop, race};
use crate::probe::{Probe, Timed};
use crate::rwlock::Dice;
use crate::service::Staging;
use crate::{Error, Plan, Sample};

/// How often the notifier and the resting hogs look for their turn.
const POLL: Duration = Duration::from_micros(250);
/// Time for the waiters to fall asleep and for the hogs to start.
const SETTLE: Duration = Duration::from_millis(1);
/// A waiter's mean pause before it waits, in seconds. It varies the order of the queue.
const SHUFFLE: f64 = 100e-6;

/// The barrier between rounds orders what the flags say about them.
struct Rounds {
    gate: Box<dyn Gate>,
    waiters: usize,
    between: Barrier,
    opened: Mutex<Option<Instant>>,
    passed: AtomicUsize,
    busy: AtomicBool,
    last: AtomicBool,
    priorities: Priorities,
    staging: Staging,
}

pub(super) fn run(
    gate: Box<dyn Gate>,
    waiters: usize,
    hogs: usize,
    plan: &Plan,
) -> Result<Sample, Error> {
    let rounds = Arc::new(Rounds {
        gate,
        waiters,
        between: Barrier::new(waiters + 2),
        opened: Mutex::default(),
        passed: AtomicUsize::new(0),
        busy: AtomicBool::new(false),
        last: AtomicBool::new(false),
        priorities: Priorities::default(),
        staging: Staging::default(),
    });
    let shared = rounds.clone();
    let body = move |index, stop: &Stop, probe: &mut Timed| match index {
        0 => shared.notify(stop),
        _ if index < waiters + 2 => shared.wait(index, probe),
        _ => shared.staging.does(|| shared.hog(stop)),
    };
    let mut sample = race::<Timed>(plan, 2 + waiters + hogs, 0, Arc::new(body))?;
    rounds.priorities.check()?;
    for &seen in &sample.thread_operations.split_off(1)[..=waiters] {
        Error::unless_equal("rounds at a waiter", sample.operations(), seen)?;
    }
    rounds.staging.deduct_from(&mut sample);
    Ok(sample)
}

impl Rounds {
    fn notify(&self, stop: &Stop) -> u64 {
        let mut rounds = 0;
        while !self.last.load(Relaxed) {
            while self.gate.waiting() <= self.waiters {
                sleep(POLL);
            }
            self.passed.store(0, Relaxed);
            self.busy.store(true, Relaxed);
            sleep(SETTLE);
            self.last.store(stop.requested(), Relaxed);
            *self.opened.lock().expect("no workload panics") = Timed::stamp();
            self.gate.open();
            self.between.wait();
            rounds += 1;
        }
        rounds
    }

    fn wait(&self, index: usize, probe: &mut Timed) -> u64 {
        let (idle, mut dice, mut rounds) = (index == 1, Dice::new(index), 0);
        if idle {
            self.priorities.be_idle();
        }
        loop {
            sleep(dice.gap(SHUFFLE));
            self.gate.pass();
            if !idle && self.passed.fetch_add(1, Relaxed) + 1 == self.waiters {
                probe.record(*self.opened.lock().expect("no workload panics"));
                self.busy.store(false, Relaxed);
            }
            self.between.wait();
            rounds += 1;
            if self.last.load(Relaxed) {
                return rounds;
            }
        }
    }

    fn hog(&self, stop: &Stop) -> u64 {
        while !stop.requested() {
            if !self.busy.load(Relaxed) {
                sleep(POLL);
            }
        }
        0
    }
}
