//! A counter that trades accuracy for speed, beside one locked counter.
//!
//! Each CPU counts in a slot of its own and moves its count to the total on reaching a
//! threshold. The higher the threshold, the less CPUs meet and the more the total lags.

mod support;

use futexkit::Mutex;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu};
use nix::unistd::Pid;
use support::{Padded, THREADS, print_speed, race};

const STEPS: usize = 100_000;
/// Increments between two measurements of the lag. A prime, to fall in step with no threshold.
const SAMPLE_EVERY: usize = 997;

struct Counter {
    threshold: usize,
    /// Locked, because a thread can be preempted or moved once it has picked its slot.
    slots: Vec<Padded<Mutex<usize>>>,
    /// Always locked after a slot, never before.
    total: Padded<Mutex<usize>>,
}

impl Counter {
    fn new(threshold: usize) -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).expect("sched_getaffinity");
        let last_cpu = (0..CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu) == Ok(true));
        let cpus = 0..=last_cpu.expect("this thread runs on some CPU");
        Self {
            threshold,
            slots: cpus.map(|_| Padded::default()).collect(),
            total: Padded::default(),
        }
    }

    fn increment(&self) {
        // The process may have been given more CPUs since `new`.
        let cpu = sched_getcpu().expect("sched_getcpu") % self.slots.len();
        let mut slot = self.slots[cpu].0.lock();
        *slot += 1;
        if *slot >= self.threshold {
            *self.total.0.lock() += std::mem::take(&mut *slot);
        }
    }

    /// The cheap reading: at most `lag_bound` too low, and never too high.
    fn approximate(&self) -> usize {
        *self.total.0.lock()
    }

    fn lag_bound(&self) -> usize {
        self.slots.len() * (self.threshold - 1)
    }

    /// Stops every CPU's counting to read the approximate and the exact count together.
    fn both_readings(&self) -> (usize, usize) {
        let slots = Vec::from_iter(self.slots.iter().map(|slot| slot.0.lock()));
        let pending: usize = slots.iter().map(|slot| **slot).sum();
        let approximate = self.approximate();
        (approximate, approximate + pending)
    }
}

fn one_lock() {
    let count = Mutex::new(0);
    let (_, time) = race(0..THREADS, |_| (0..STEPS).for_each(|_| *count.lock() += 1));
    assert_eq!(count.into_inner(), THREADS * STEPS, "updates were lost");
    print_speed("one lock", THREADS * STEPS, time, "exact");
}

fn per_cpu(threshold: usize) {
    let counter = Counter::new(threshold);
    let (lags, time) = race(0..THREADS, |_| {
        let mut worst = 0;
        for step in 1..=STEPS {
            counter.increment();
            if step % SAMPLE_EVERY == 0 || step == STEPS {
                let (approximate, exact) = counter.both_readings();
                worst = worst.max(exact - approximate);
            }
        }
        worst
    });
    let (worst, bound) = (lags.into_iter().max().unwrap(), counter.lag_bound());
    assert!(worst <= bound, "lagged by {worst}, beyond {bound}");
    let (_, exact) = counter.both_readings();
    assert_eq!(exact, THREADS * STEPS, "updates were lost");
    let remark = format!("worst lag seen {worst}, bound {bound}");
    print_speed(&format!("threshold {threshold}"), exact, time, &remark);
}

fn main() {
    support::fail_loudly();
    one_lock();
    for threshold in [1, 4, 32, 256, 4096] {
        per_cpu(threshold);
    }
}
