//! The `self-check` command: runs that assert what the locks may expect of the simulated machine.

use std::cell::{Cell, RefCell};
use std::io::{Write, stdout};
use std::time::Duration;

use futexkit::futex::{Futex, RequeueOutcome, TimedWaitOutcome};

use crate::Result;
use crate::counts::Counts;
use crate::machine::work;
use crate::process::{Body, finish, simulate};
use crate::scenes::{repeat, shared, sleep, sleep_for_ever};
use crate::world::Plan;

/// Nanoseconds in which every runnable thread gets as far as its next sleep.
const SETTLE: u64 = 500_000;

/// Four threads fall asleep in turn on one word, the last with a timeout. Another requeues them.
fn requeue() -> Vec<Body> {
    const SLEEPERS: usize = 4;
    const TIMEOUT: u64 = 20 * SETTLE;
    let [word, other] = [(); 2].map(|()| shared(<Futex>::new(0)));
    let returned = shared(RefCell::new(Vec::new()));
    let mut threads = repeat(SLEEPERS, move |index| {
        sleep((index as u64 + 1) * SETTLE);
        if index + 1 < SLEEPERS {
            word.wait(0);
        } else {
            let outcome = word.wait_for(0, Duration::from_nanos(TIMEOUT));
            assert_eq!(outcome, TimedWaitOutcome::TimedOut);
        }
        returned.borrow_mut().push(index);
        sleep_for_ever()
    });
    threads.extend(repeat(1, move |_| {
        let done = |woken, requeued| RequeueOutcome::Done { woken, requeued };
        let expect = |threads: &[usize]| {
            sleep(SETTLE);
            assert_eq!(*returned.borrow(), threads);
        };
        assert_eq!(word.compare_requeue(0, 0, word, 1), done(0, 0));
        sleep((SLEEPERS as u64 + 1) * SETTLE);
        assert_eq!(
            word.compare_requeue(1, 1, other, 1),
            RequeueOutcome::ValueChanged
        );
        // Onto the same word, it finds a sleeper and leaves it first in the queue.
        assert_eq!(word.compare_requeue(0, 0, word, 1), done(0, 1));
        expect(&[]);
        assert_eq!(word.compare_requeue(0, 1, other, 1), done(1, 1));
        expect(&[0]);
        assert_eq!(other.wake(u32::MAX), 1);
        expect(&[0, 1]);
        assert_eq!(word.compare_requeue(0, 0, other, u32::MAX), done(0, 2));
        assert_eq!(word.wake(1), 0);
        sleep(TIMEOUT);
        expect(&[0, 1, 3]);
        assert_eq!(other.wake(u32::MAX), 1);
        expect(&[0, 1, 3, 2]);
        finish(Counts::default())
    }));
    threads
}

/// Threads that share CPUs each count in one thread-local, from its initial value.
fn thread_locals() -> Vec<Body> {
    const THREADS: usize = 8;
    const INITIAL: usize = 7;
    thread_local!(static OWN: Cell<usize> = const { Cell::new(INITIAL) });
    let ended = shared(Cell::new(0));
    repeat(THREADS, move |index| {
        for round in 0..20 {
            assert_eq!(OWN.get(), INITIAL + round * index);
            OWN.set(OWN.get() + index);
            work(10_000);
            sleep(1);
        }
        ended.set(ended.get() + 1);
        if ended.get() == THREADS {
            finish(Counts::default());
        }
        sleep_for_ever()
    })
}

pub fn run(plan: Plan) -> Result<bool> {
    // The number of CPUs sizes the futex table, and so decides which words share a bucket.
    for cpus in [1, 2, 8] {
        let plan = Plan { cpus, ..plan };
        simulate(plan, requeue).map_err(|error| format!("requeue: {error}"))?;
        simulate(plan, thread_locals).map_err(|error| format!("thread-locals: {error}"))?;
    }
    writeln!(
        stdout(),
        "The simulated requeue and thread-locals behave as expected."
    )?;
    Ok(true)
}
