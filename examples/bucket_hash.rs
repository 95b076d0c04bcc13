//! A hash table with a lock a bucket, beside one lock for the table.
//!
//! An operation still takes a single lock, but two threads seldom want the same one.

mod support;

use futexkit::Mutex;
use support::Padded;
use support::set::{Operation, Set, exercise};

/// A prime, so that every thread's keys fall into every bucket.
const BUCKETS: usize = 251;
const KEYS_PER_THREAD: usize = 512;
const STEPS: usize = 100_000;

#[derive(Default)]
struct Bucket(Vec<usize>);

impl Bucket {
    fn apply(&mut self, operation: Operation, key: usize) -> bool {
        let place = self.0.iter().position(|&other| other == key);
        match (operation, place) {
            (Operation::Insert, None) => self.0.push(key),
            (Operation::Remove, Some(place)) => _ = self.0.swap_remove(place),
            _ => {}
        }
        place.is_some()
    }
}

struct OneLock(Mutex<[Bucket; BUCKETS]>);

impl Set for OneLock {
    fn apply(&self, operation: Operation, key: usize) -> bool {
        self.0.lock()[key % BUCKETS].apply(operation, key)
    }
}

struct BucketLocks([Padded<Mutex<Bucket>>; BUCKETS]);

impl Set for BucketLocks {
    fn apply(&self, operation: Operation, key: usize) -> bool {
        self.0[key % BUCKETS].0.lock().apply(operation, key)
    }
}

fn empty<T: Default>() -> [T; BUCKETS] {
    std::array::from_fn(|_| T::default())
}

fn main() {
    support::fail_loudly();
    let (whole, split) = (OneLock(Mutex::new(empty())), BucketLocks(empty()));
    exercise("one lock", &whole, KEYS_PER_THREAD, STEPS);
    exercise("a lock a bucket", &split, KEYS_PER_THREAD, STEPS);
}
