//! A queue with one lock for each end, beside one lock for the queue.
//!
//! Producers meet only producers, and consumers only consumers. The one-lock queue is a
//! linked list too, so that both allocate a node a value.

mod two_lock_queue {
    pub mod queue;
}
mod support;

use std::collections::LinkedList;
use std::thread;

use futexkit::Mutex;
use support::{print_speed, race};
use two_lock_queue::queue::{Bounded, Queue};

/// Producers, and as many consumers.
const PAIRS: usize = support::THREADS / 2;
const STEPS: usize = 50_000;
/// Small, so that both ends often sleep.
const CAPACITY: usize = 256;

/// The producer, and how many values it sent before.
type Message = (usize, usize);

/// Checks that every message arrives once, and each producer's in order.
fn exercise(name: &str, push: impl Fn(Message) + Sync, pop: impl Fn() -> Message + Sync) {
    let (received, time) = race(0..2 * PAIRS, |thread| {
        if thread < PAIRS {
            (0..STEPS).for_each(|step| push((thread, step)));
            Vec::new()
        } else {
            Vec::from_iter((0..STEPS).map(|_| pop()))
        }
    });
    for producer in 0..PAIRS {
        let mut all = Vec::new();
        for messages in &received {
            let own = messages.iter().filter(|(from, _)| *from == producer);
            let steps = Vec::from_iter(own.map(|&(_, step)| step));
            assert!(steps.is_sorted(), "{name}: messages came out of order");
            all.extend(steps);
        }
        all.sort();
        let once_each = all.into_iter().eq(0..STEPS);
        assert!(once_each, "{name}: a message was lost or repeated");
    }
    print_speed(name, 2 * PAIRS * STEPS, time, "in order, none lost");
}

/// What a consumer must do when the queue cannot put it to sleep.
fn poll(try_pop: impl Fn() -> Option<Message>) -> Message {
    loop {
        match try_pop() {
            Some(message) => return message,
            None => thread::yield_now(),
        }
    }
}

fn main() {
    support::fail_loudly();

    let list = Mutex::new(LinkedList::new());
    let pop = || poll(|| list.lock().pop_front());
    exercise("one lock", |m| list.lock().push_back(m), pop);

    let queue = Queue::new();
    exercise("two locks", |m| queue.push(m), || poll(|| queue.try_pop()));
    assert_eq!(queue.try_pop(), None, "a message was left over");

    let bounded = Bounded::new(CAPACITY);
    exercise("two locks, bounded", |m| bounded.push(m), || bounded.pop());
}
