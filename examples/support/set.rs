//! One self-checking workload for every concurrent set.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use super::{THREADS, print_speed, race};

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Lookup,
    Insert,
    Remove,
}

pub trait Set: Sync {
    /// Returns whether `key` was in the set before.
    fn apply(&self, operation: Operation, key: usize) -> bool;
}

/// Has every thread make `steps` operations on an empty set, and prints their speed.
///
/// Each thread has every `THREADS`th key to itself. So it knows the right answer to every
/// operation, while other threads change the keys on either side.
pub fn exercise(name: &str, set: &impl Set, keys_per_thread: usize, steps: usize) {
    use Operation::{Insert, Lookup, Remove};
    let key = |thread, slot| slot * THREADS + thread;
    let scramble = BuildHasherDefault::<DefaultHasher>::new();
    let plans = (0..THREADS).map(|thread| {
        let plan = (0..steps).map(|step| {
            let random = scramble.hash_one((thread, step)) as usize;
            let operation = [Lookup, Lookup, Insert, Remove][random % 4];
            (operation, random / 4 % keys_per_thread)
        });
        (thread, Vec::from_iter(plan))
    });

    let (contents, time) = race(plans, |(thread, plan)| {
        let mut present = vec![false; keys_per_thread];
        for (operation, slot) in plan {
            let key = key(thread, slot);
            let found = set.apply(operation, key);
            assert_eq!(found, present[slot], "{name}: {operation:?} of {key}");
            present[slot] = match operation {
                Lookup => found,
                Insert => true,
                Remove => false,
            };
        }
        present
    });

    for (thread, present) in contents.iter().enumerate() {
        for (slot, &expected) in present.iter().enumerate() {
            let key = key(thread, slot);
            assert_eq!(set.apply(Lookup, key), expected, "{name}: {key} at the end");
        }
    }
    print_speed(name, THREADS * steps, time, "every answer right");
}
