//! The cost of a write, after many short threads have read and gone.

use std::hint::black_box;
use std::sync::Arc;
use std::thread::{self, sleep};
use std::time::Duration;

use super::Checked;
use crate::erased::Access::{Read, Write};
use crate::family::repeat;
use crate::harness::{Stop, race};
use crate::probe::{Probe, Timed};
use crate::{Error, Plan, Sample};

/// Threads between joins. Their stacks overflow glibc's cache, so most are mapped anew.
const BATCH: usize = 200;
/// Bytes by which the heap grows with each batch. That moves the next stacks to new addresses.
const GROWTH: usize = 260 << 10;
/// Reads by each short thread.
const SHORT_READS: usize = 20;
/// The reads and the pause before a write, after which the lock favours readers again.
const READS: usize = 2_000;
const PAUSE: Duration = Duration::from_micros(500);

pub(super) fn run(lock: Arc<Checked>, threads: usize, plan: &Plan) -> Result<Sample, Error> {
    let read = |lock: &Checked, times| (0..times).for_each(|_| lock.hold(Read, || ()));
    read(&lock, READS);
    let mut heap = Vec::new();
    for _ in 0..threads / BATCH {
        let spawn = |_| {
            let lock = lock.clone();
            thread::Builder::new().spawn(move || read(&lock, SHORT_READS))
        };
        let batch: Result<Vec<_>, _> = (0..BATCH).map(spawn).collect();
        for reader in batch.map_err(Error::Spawn)? {
            reader.join().expect("no workload panics");
        }
        heap.push(black_box(Vec::<u8>::with_capacity(GROWTH)));
    }
    let shared = lock.clone();
    let body = move |_, stop: &Stop, probe: &mut Timed| {
        repeat(stop, || {
            sleep(PAUSE);
            read(&shared, READS);
            let asked = Timed::stamp();
            shared.hold(Write, || ());
            probe.record(asked);
        })
    };
    let sample = race::<Timed>(plan, 1, 0, Arc::new(body))?;
    lock.check(sample.operations())?;
    Ok(sample)
}
