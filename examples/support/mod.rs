//! What the textbook examples share: threads, timing and printing.
#![allow(dead_code, reason = "each example uses a part")]

pub mod set;
pub mod two_party;

use std::sync::Barrier;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{panic, process, thread};

use two_party::{Party, Protocol};

pub const THREADS: usize = 4;

/// Far longer than any example needs, even on a busy machine.
const HANG: Duration = Duration::from_secs(60);

/// Gives a value its own cache lines, so that its neighbours do not slow it.
#[derive(Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

/// Ends the process with a failure if any thread panics, or if it hangs.
pub fn fail_loudly() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
    thread::spawn(|| {
        thread::sleep(HANG);
        panic!("still running after {HANG:?}: a thread is stuck");
    });
}

/// Runs `work` on one thread for each input, all at once. Returns the results in order,
/// and the time from the first start to the last finish.
pub fn race<I: Send, T: Send>(
    inputs: impl IntoIterator<Item = I>,
    work: impl Fn(I) -> T + Sync,
) -> (Vec<T>, Duration) {
    let inputs = Vec::from_iter(inputs);
    let gate = Barrier::new(inputs.len());
    let run = |input| {
        gate.wait();
        (Instant::now(), work(input))
    };
    let (starts, results): (Vec<_>, _) = thread::scope(|scope| {
        let threads = Vec::from_iter(inputs.into_iter().map(|i| scope.spawn(|| run(i))));
        threads.into_iter().map(|t| t.join().unwrap()).unzip()
    });
    let start = starts.iter().min().expect("at least one thread");
    (results, start.elapsed())
}

/// Prints one line of a comparison.
pub fn print_speed(name: &str, operations: usize, time: Duration, remark: &str) {
    let millions = operations as f64 / time.as_secs_f64() / 1e6;
    let line = format!("{name:<24} {millions:>8.3} million operations/s   {remark}");
    println!("{}", line.trim_end());
}

/// A count that loses updates unless a lock keeps its callers apart.
#[derive(Default)]
pub struct FragileCount(AtomicU64);

impl FragileCount {
    /// Reads the count, runs `meanwhile` and writes back one more.
    pub fn bump(&self, meanwhile: impl FnOnce()) {
        let before = self.0.load(Relaxed);
        meanwhile();
        self.0.store(before + 1, Relaxed);
    }

    pub fn assert_is(&self, expected: usize) {
        assert_eq!(self.0.load(Relaxed), expected as u64, "updates were lost");
    }
}

/// Has two threads count under `protocol`, and checks the sum. The run is bounded by time,
/// because on one busy CPU every turn can cost a whole time slice.
pub fn count_in_turns(name: &str, protocol: impl Protocol) {
    const RUN: Duration = Duration::from_millis(300);
    let count = FragileCount::default();
    let (entries, time) = race(Party::pair(protocol), |mut party| {
        let (start, mut entries) = (Instant::now(), 0);
        while start.elapsed() < RUN {
            party.with_lock(|| count.bump(std::hint::spin_loop));
            entries += 1;
        }
        entries
    });
    let total = entries.iter().sum();
    count.assert_is(total);
    print_speed(
        name,
        total,
        time,
        &format!("entries {entries:?}, none lost"),
    );
}
