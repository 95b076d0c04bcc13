//! Michael and Scott's two-lock queue, and a bounded blocking form of it.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Arc, OnceLock};

use futexkit::{Condvar, Mutex};

use crate::support::Padded;

struct Node<T> {
    /// `None` only in the first dummy.
    value: Option<T>,
    /// In an empty queue head and tail are one node, so a producer writes this while a
    /// consumer reads it, each under a different lock. It must be atomic: `OnceLock` sets it
    /// with Release and gets it with Acquire.
    next: OnceLock<Arc<Node<T>>>,
}

impl<T: Copy> Node<T> {
    fn new(value: Option<T>) -> Arc<Self> {
        let next = OnceLock::new();
        Arc::new(Self { value, next })
    }

    fn append(tail: &mut Arc<Self>, node: Arc<Self>) {
        let linked = tail.next.set(node.clone());
        assert!(linked.is_ok(), "the tail had a successor");
        *tail = node;
    }

    /// Takes the value after the dummy. Its node is the next dummy.
    fn advance(head: &mut Arc<Self>) -> Option<T> {
        *head = head.next.get()?.clone();
        head.value
    }
}

/// The head is always a dummy node, so neither end ever needs the other's lock.
pub struct Queue<T: Copy> {
    head: Padded<Mutex<Arc<Node<T>>>>,
    tail: Padded<Mutex<Arc<Node<T>>>>,
}

impl<T: Copy> Queue<T> {
    pub fn new() -> Self {
        let dummy = Node::new(None);
        Self {
            head: Padded(Mutex::new(dummy.clone())),
            tail: Padded(Mutex::new(dummy)),
        }
    }

    pub fn push(&self, value: T) {
        let node = Node::new(Some(value));
        Node::append(&mut self.tail.0.lock(), node);
    }

    pub fn try_pop(&self) -> Option<T> {
        Node::advance(&mut self.head.0.lock())
    }
}

impl<T: Copy> Drop for Queue<T> {
    /// Frees node by node: the recursive drop of a long chain would overflow the stack.
    fn drop(&mut self) {
        while self.try_pop().is_some() {}
    }
}

/// Producers sleep while it is full, and consumers while it is empty.
///
/// No wake-up is lost: a sleeper holds its end's lock from reading `length` until it waits,
/// and whoever ends the full or empty spell passes through that lock before notifying.
pub struct Bounded<T: Copy> {
    queue: Queue<T>,
    capacity: usize,
    length: AtomicUsize,
    not_full: Condvar,
    not_empty: Condvar,
}

impl<T: Copy> Bounded<T> {
    pub fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "a queue needs room for one value");
        Self {
            queue: Queue::new(),
            capacity,
            length: AtomicUsize::new(0),
            not_full: Condvar::new(),
            not_empty: Condvar::new(),
        }
    }

    pub fn push(&self, value: T) {
        let node = Node::new(Some(value));
        let mut tail = self.queue.tail.0.lock();
        while self.length.load(Relaxed) == self.capacity {
            self.not_full.wait(&mut tail);
        }
        Node::append(&mut tail, node);
        // Release: pairs with the load in `pop`, which then finds the node.
        let before = self.length.fetch_add(1, Release);
        drop(tail);
        assert!(before < self.capacity, "the queue outgrew its bound");
        if before == 0 {
            drop(self.queue.head.0.lock());
            self.not_empty.notify_all();
        }
    }

    pub fn pop(&self) -> T {
        let mut head = self.queue.head.0.lock();
        // Acquire: pairs with the addition in `push`.
        while self.length.load(Acquire) == 0 {
            self.not_empty.wait(&mut head);
        }
        let value = Node::advance(&mut head).expect("a counted node is linked");
        let before = self.length.fetch_sub(1, Relaxed);
        drop(head);
        if before == self.capacity {
            drop(self.queue.tail.0.lock());
            self.not_full.notify_all();
        }
        value
    }
}
