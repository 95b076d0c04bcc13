//! The `order` command: sleeping waiters pass once, while holders unlock and lock again at once.

use std::cell::Cell;
use std::io::{Write, stdout};

use futexkit::{Mutex, RwLock, RwLockUpgradableReadGuard, Semaphore, lock_api};
use serde_json::json;

use crate::Result;
use crate::baseline;
use crate::cells::BASELINE;
use crate::costs::NANOSECOND;
use crate::counts::Counts;
use crate::machine::{nanos, record_latency, work};
use crate::options::Options;
use crate::process::{Body, finish, simulate, with};
use crate::report::{figure, row};
use crate::scenes::{repeat, shared, sleep, sleep_for_ever};
use crate::world::Plan;

/// A holder stops after so many turns, so that a run that starves its waiters ends too.
const MOST_TURNS: u64 = 200;
/// Nanoseconds until the waiters come, by when the first holder has the lock.
const ARRIVAL: u64 = 50_000;
/// Nanoseconds of work in a waiter's section.
const QUICK: u64 = 100;
/// How many holders there are in a pairing that has several.
const SEVERAL: usize = 4;

/// Times are in nanoseconds.
#[derive(Clone, Copy)]
struct Shape {
    name: &'static str,
    waiters: usize,
    /// The hold in which the waiters fall asleep.
    first_hold: u64,
    hold: u64,
    /// Whether a holder computes, and so needs a CPU, or sleeps.
    computes: bool,
}

const SHAPES: [Shape; 2] = [
    Shape {
        name: "hog",
        waiters: 1,
        first_hold: 500_000,
        hold: 100_000,
        computes: true,
    },
    Shape {
        name: "crowd",
        waiters: 60,
        first_hold: 30_000_000,
        hold: 30_000_000,
        computes: false,
    },
];

struct Locks {
    mutex: Mutex<()>,
    baseline: lock_api::Mutex<baseline::Mutex, ()>,
    rwlock: RwLock<()>,
    single: Semaphore,
    pool: Semaphore,
}

/// Runs a section under one of the locks.
type Hold = fn(&Locks, &dyn Fn());

fn holding<G>(_guard: G, section: &dyn Fn()) {
    section();
}

const LOCK: Hold = |locks, f| holding(locks.mutex.lock(), f);
const BARGE: Hold = |locks, f| holding(locks.baseline.lock(), f);
const READ: Hold = |locks, f| holding(locks.rwlock.read(), f);
const WRITE: Hold = |locks, f| holding(locks.rwlock.write(), f);
const UPGRADE: Hold = |locks, f| {
    holding(
        RwLockUpgradableReadGuard::upgrade(locks.rwlock.upgradable_read()),
        f,
    )
};
const SINGLE: Hold = |locks, f| holding(locks.single.permit(), f);
const SMALL: Hold = |locks, f| holding(locks.pool.permit(), f);
const LARGE: Hold = |locks, f| holding(locks.pool.permit_many(SEVERAL), f);

#[derive(Clone, Copy)]
struct Pairing {
    lock: &'static str,
    /// Who waits, and who holds.
    name: &'static str,
    pass: Hold,
    hold: Hold,
    holders: usize,
}

fn pairings() -> Vec<Pairing> {
    let pairing = |lock, name, pass, hold, holders| Pairing {
        lock,
        name,
        pass,
        hold,
        holders,
    };
    vec![
        pairing("Mutex", "lock/lock", LOCK, LOCK, 1),
        pairing(BASELINE, "lock/lock", BARGE, BARGE, 1),
        pairing("RwLock", "write/write", WRITE, WRITE, 1),
        pairing("RwLock", "write/reads", WRITE, READ, SEVERAL),
        pairing("RwLock", "write/upgrade", WRITE, UPGRADE, 1),
        pairing("RwLock", "upgrade/write", UPGRADE, WRITE, 1),
        pairing("RwLock", "upgrade/reads", UPGRADE, READ, SEVERAL),
        pairing("RwLock", "upgrade/upgrade", UPGRADE, UPGRADE, 1),
        pairing("RwLock", "read/write", READ, WRITE, 1),
        pairing("RwLock", "read/writes", READ, WRITE, SEVERAL),
        pairing("RwLock", "read/upgrade", READ, UPGRADE, 1),
        pairing("Semaphore", "one/one", SINGLE, SINGLE, 1),
        pairing("Semaphore", "all/ones", LARGE, SMALL, SEVERAL),
    ]
}

/// The run ends when the last waiter is in. Its operations are the holds begun after the first.
fn threads(shape: Shape, pairing: Pairing, holders: usize) -> Vec<Body> {
    let locks = shared(Locks {
        mutex: Mutex::new(()),
        baseline: lock_api::Mutex::new(()),
        rwlock: RwLock::new(()),
        single: Semaphore::new(1),
        pool: Semaphore::new(SEVERAL),
    });
    let spend = if shape.computes { work } else { sleep };
    let mut threads = repeat(holders, move |index| {
        match index {
            0 => (pairing.hold)(locks, &|| spend(shape.first_hold)),
            _ => sleep(shape.first_hold / 2),
        }
        for _ in 0..MOST_TURNS {
            (pairing.hold)(locks, &|| {
                with(|world| world.counts.operations += 1);
                spend(shape.hold);
            });
        }
        sleep_for_ever()
    });
    let passed = shared(Cell::new(0));
    threads.extend(repeat(shape.waiters, move |_| {
        sleep(ARRIVAL);
        let start = nanos();
        (pairing.pass)(locks, &|| {
            record_latency(start);
            passed.set(passed.get() + 1);
            if passed.get() == shape.waiters {
                finish(with(|world| world.counts));
            }
            work(QUICK);
        });
        sleep_for_ever()
    }));
    threads
}

/// The longest wait in nanoseconds and the most turns a holder, in any of the runs.
fn measure(options: &Options, plan: Plan, shape: Shape, pairing: Pairing) -> Result<(u64, f64)> {
    // A CPU is left for the waiter, so that its wait is the lock's doing.
    let holders = match shape.computes {
        true => pairing.holders.min(plan.cpus - 1).max(1),
        false => pairing.holders,
    };
    // Only the check for a stall reads it.
    let time = MOST_TURNS * shape.hold * NANOSECOND / 4;
    let (mut wait, mut turns) = (0, 0);
    for plan in options.seeded(Plan { time, ..plan }) {
        let counts = simulate(plan, || threads(shape, pairing, holders));
        let run = format!(
            "{} in {}-{}, {} CPUs, seed {}",
            pairing.lock, shape.name, pairing.name, plan.cpus, plan.seed
        );
        let Counts {
            latencies,
            operations,
            ..
        } = counts.map_err(|error| format!("{run}: {error}"))?;
        (wait, turns) = (wait.max(latencies.longest), turns.max(operations));
    }
    Ok((wait, turns as f64 / holders as f64))
}

pub fn report(options: &Options) -> Result<bool> {
    if !options.json {
        writeln!(
            stdout(),
            "Simulated. The worst of the runs; a holder stops after {MOST_TURNS} turns."
        )?;
        row(
            "shape-waiter/holder",
            "lock",
            ["host", "cpus", "wait-us", "turns"],
            "",
        )?;
    }
    for shape in SHAPES {
        for pairing in pairings() {
            let cell = format!("{}-{}", shape.name, pairing.name);
            for (host, plan) in options.machines() {
                let (wait, turns) = measure(options, plan, shape, pairing)?;
                if options.json {
                    let object = json!({
                        "format_version": 1, "simulated": true, "cell": cell, "shape": shape.name,
                        "lock": pairing.lock, "host": host, "cpus": plan.cpus,
                        "wait_ns": wait, "turns": turns,
                    });
                    writeln!(stdout(), "{object}")?;
                } else {
                    let columns = [
                        host.into(),
                        plan.cpus.to_string(),
                        figure(wait as f64 / 1e3),
                        figure(turns),
                    ];
                    row(&cell, pairing.lock, columns, "")?;
                }
            }
        }
    }
    Ok(true)
}
