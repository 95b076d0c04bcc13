//! Prints each call and its median time with the unlock, in nanoseconds, for `dev/scripts/observe-figures`.

use std::hint::black_box;
use std::time::Instant;

use futexkit::{Mutex, ReadMostlyLock, RwLock};

const PAIRS: u32 = 100_000;

#[inline(never)]
fn time(name: &str, pair: impl Fn()) {
    let mut rounds = [(); 15].map(|()| {
        let start = Instant::now();
        (0..PAIRS).for_each(|_| pair());
        (start.elapsed() * 1000 / PAIRS).as_nanos()
    });
    rounds.sort();
    println!("{name}\t{}", rounds[rounds.len() / 2] as f64 / 1e3);
}

fn main() {
    let (mutex, rwlock) = (Mutex::new(0_u64), RwLock::new(0_u64));
    time("Mutex::lock", || *black_box(&mutex).lock() += 1);
    time("RwLock::write", || *black_box(&rwlock).write() += 1);
    time("RwLock::read", || _ = black_box(*black_box(&rwlock).read()));
    let table = ReadMostlyLock::new(0_u64);
    time("ReadMostlyLock::read", || {
        _ = black_box(*black_box(&table).read());
    });
    let _outer = rwlock.write();
    time("Nested Mutex::lock", || *black_box(&mutex).lock() += 1);
}
