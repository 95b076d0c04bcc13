//! A sorted list with a lock a node, beside one lock for the list.
//!
//! A walker takes the next lock before it lets go of the last, so no node can be unlinked
//! under it. Many threads can be in the list at once, but a lock and an unlock at every
//! step usually cost more than that gains.

mod support;

use std::sync::Arc;

use futexkit::Mutex;
use support::set::{Operation, Set, exercise};

/// Few, which also keeps the recursive drop of a list shallow.
const KEYS_PER_THREAD: usize = 32;
const STEPS: usize = 5_000;

/// A pointer to the next node and the lock that guards it. The list's head is one too.
#[derive(Default)]
struct Link(Arc<Mutex<Option<Node>>>);

struct Node {
    key: usize,
    next: Link,
}

impl Set for Link {
    fn apply(&self, operation: Operation, key: usize) -> bool {
        let mut link = self.0.lock_arc();
        while let Some(node) = link.as_ref().filter(|node| node.key < key) {
            // Both locks are held until the assignment drops the old guard.
            link = node.next.0.lock_arc();
        }
        let found = link.as_ref().is_some_and(|node| node.key == key);
        match operation {
            Operation::Insert if !found => {
                let next = Link(Arc::new(Mutex::new(link.take())));
                *link = Some(Node { key, next });
            }
            Operation::Remove if found => {
                // Waits for a walker just ahead. None can follow: it would need `link`.
                *link = link.take().and_then(|node| node.next.0.lock().take());
            }
            _ => {}
        }
        found
    }
}

struct PlainNode {
    key: usize,
    next: Option<Box<PlainNode>>,
}

impl Set for Mutex<Option<Box<PlainNode>>> {
    fn apply(&self, operation: Operation, key: usize) -> bool {
        let mut head = self.lock();
        let mut link = &mut *head;
        while link.as_ref().is_some_and(|node| node.key < key) {
            link = &mut link.as_mut().unwrap().next;
        }
        let found = link.as_ref().is_some_and(|node| node.key == key);
        match operation {
            Operation::Insert if !found => {
                let next = link.take();
                *link = Some(Box::new(PlainNode { key, next }));
            }
            Operation::Remove if found => *link = link.take().and_then(|node| node.next),
            _ => {}
        }
        found
    }
}

fn main() {
    support::fail_loudly();
    exercise("one lock", &Mutex::new(None), KEYS_PER_THREAD, STEPS);
    exercise("a lock a node", &Link::default(), KEYS_PER_THREAD, STEPS);
}
