//! One thread's waits for a lock, beside busy lockers or beside a slow waiter.

use std::hint::black_box;
use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use super::Checked;
use super::priority::Priorities;
use crate::erased::Access::{self, Write};
use crate::family::repeat;
use crate::harness::{Stop, race};
use crate::probe::{Probe, Timed};
use crate::rwlock::Dice;
use crate::service::Staging;
use crate::work::Work;
use crate::{Error, Plan, Sample};

/// A busy thread's work inside the lock, and again outside.
const BUSY_WORK: Duration = Duration::from_nanos(100);
/// The rare locker's mean pause, in seconds.
const RARE_PAUSE: f64 = 200e-6;
/// How long the foreground thread holds the lock: long enough for a waiter to count as starving.
const FOREGROUND_HOLD: Duration = Duration::from_millis(3);
/// Its mean pause, in seconds.
const FOREGROUND_PAUSE: f64 = 60e-6;
/// The nice waiter's pause.
const NICE_PAUSE: Duration = Duration::from_micros(800);

/// Takes the lock after random pauses, and times each wait.
fn visit(
    lock: &Checked,
    access: Access,
    (pause, hold): (f64, Duration),
    stop: &Stop,
    probe: &mut Timed,
) -> u64 {
    let mut dice = Dice::new(1);
    repeat(stop, || {
        sleep(dice.gap(pause));
        let asked = Timed::stamp();
        lock.hold(access, || {
            probe.record(asked);
            sleep(hold);
        });
    })
}

pub(super) fn beside_busy(
    lock: Arc<Checked>,
    [rare, others]: [Access; 2],
    busy: usize,
    nice: i32,
    plan: &Plan,
) -> Result<Sample, Error> {
    let (priorities, work) = (Priorities::default(), Work::lasting(BUSY_WORK));
    let (shared, own) = (lock.clone(), priorities.clone());
    let body = move |index, stop: &Stop, probe: &mut Timed| {
        if index == 0 {
            return visit(&shared, rare, (RARE_PAUSE, Duration::ZERO), stop, probe);
        }
        own.be_nicer(nice);
        let mut value = 1;
        repeat(stop, || {
            shared.hold(others, || value = work.run(value));
            value = black_box(work.run(value));
        })
    };
    let mut sample = race::<Timed>(plan, 1 + busy, 0, Arc::new(body))?;
    priorities.check()?;
    let visits = sample.thread_operations.remove(0);
    let writes = |access, count| if access == Write { count } else { 0 };
    lock.check(writes(rare, visits) + writes(others, sample.operations()))?;
    Ok(sample)
}

pub(super) fn beside_nice_waiter(
    lock: Arc<Checked>,
    hogs: usize,
    plan: &Plan,
) -> Result<Sample, Error> {
    let (priorities, staging) = (Priorities::default(), Staging::default());
    let (shared, own, hog) = (lock.clone(), priorities.clone(), staging.clone());
    let body = move |index, stop: &Stop, probe: &mut Timed| match index {
        0 => {
            let pace = (FOREGROUND_PAUSE, FOREGROUND_HOLD);
            visit(&shared, Write, pace, stop, probe)
        }
        1 => {
            own.be_nicer(19);
            repeat(stop, || {
                shared.hold(Write, || ());
                sleep(NICE_PAUSE);
            })
        }
        // The harness's own busy threads outlast the stop, and would keep the nice one from ending.
        _ => hog.does(|| repeat(stop, || ())),
    };
    let mut sample = race::<Timed>(plan, 2 + hogs, 0, Arc::new(body))?;
    priorities.check()?;
    lock.check(sample.thread_operations[..2].iter().sum())?;
    sample.thread_operations.truncate(1);
    staging.deduct_from(&mut sample);
    Ok(sample)
}
