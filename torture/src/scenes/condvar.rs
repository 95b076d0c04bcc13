//! The condition variable: threads borrow items from a shelf and wait while it is empty.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::lock_api::Mutex;
use futexkit::{Condvar, raw};

use super::mutex::{Raw, idle};
use super::{Scene, Side};
use crate::ledger::Ledger;
use crate::worker::{Call, Form, Worker, any_form};

const ITEMS: usize = 2;

#[derive(Default)]
struct Shelf {
    lent: usize,
    wake_ups: usize,
    ledger: Ledger,
}

#[derive(Default)]
struct Bell {
    condvar: Condvar,
    /// The sum of what the notify calls returned.
    notified: AtomicUsize,
}

impl Bell {
    fn notify(&self, all: bool) {
        let count = match all {
            true => self.condvar.notify_all(),
            false => self.condvar.notify_one().into(),
        };
        if count > 0 {
            self.notified.fetch_add(count, Relaxed);
        }
    }

    fn borrow<R: Raw>(&self, mutex: &Mutex<R, Shelf>, all: bool, worker: &mut Worker) {
        let Some(mut shelf) = any_form!(worker, mutex) else {
            return;
        };
        while shelf.lent == ITEMS {
            let woken = worker.attempt(Call::Wait, |form| {
                let timed_out = match form {
                    Form::Untimed => {
                        self.condvar.wait(&mut shelf);
                        false
                    }
                    Form::Try => true,
                    Form::For(timeout) => self.condvar.wait_for(&mut shelf, timeout).timed_out(),
                    Form::Until(time) => self.condvar.wait_until(&mut shelf, time).timed_out(),
                };
                (!timed_out).then_some(())
            });
            shelf.ledger.write(worker);
            // Leaving without passing anything on is right only if no notification was spent.
            if woken.is_none() {
                return;
            }
            shelf.wake_ups += 1;
        }
        shelf.lent += 1;
        drop(shelf);
        worker.linger();
        worker.begin(Call::Lock, Form::Untimed);
        let mut shelf = mutex.lock();
        shelf.ledger.write(worker);
        shelf.lent -= 1;
        let _held_while_notifying = worker.one_in(2).then_some(shelf);
        self.notify(all);
    }

    /// Takes every item and the mutex.
    fn hold<R: Raw>(&self, mutex: &Mutex<R, Shelf>, fork: &mut dyn FnMut() -> Side) -> Side {
        let mut shelf = mutex.lock();
        for _ in 0..ITEMS {
            while shelf.lent == ITEMS {
                self.condvar.wait(&mut shelf);
                shelf.wake_ups += 1;
            }
            shelf.lent += 1;
        }
        let side = fork();
        if side == Side::Child {
            // The parent's threads may have been between a notification and its count.
            shelf.wake_ups = 0;
            self.notified.store(0, Relaxed);
        }
        shelf.lent -= ITEMS;
        self.notify(true);
        side
    }

    fn settle(&self, shelves: &mut [&mut Shelf]) -> u64 {
        assert_eq!(self.condvar.notify_all(), 0, "an idle condvar has waiters");
        assert!(
            shelves.iter().all(|shelf| shelf.lent == 0),
            "an item is lost"
        );
        let wake_ups = shelves.iter_mut().map(|s| std::mem::take(&mut s.wake_ups));
        let (wake_ups, notified) = (wake_ups.sum::<usize>(), self.notified.swap(0, Relaxed));
        assert_eq!(notified, wake_ups, "notifications differ from wake-ups");
        shelves.iter_mut().map(|shelf| shelf.ledger.close()).sum()
    }
}

#[derive(Default)]
pub struct OneMutex {
    bell: Bell,
    shelf: Mutex<raw::TwoPhase, Shelf>,
}

impl Scene for OneMutex {
    fn operate(&self, worker: &mut Worker) {
        self.bell.borrow(&self.shelf, worker.one_in(64), worker);
    }

    fn settle(&self) -> u64 {
        self.bell.settle(&mut [&mut idle(&self.shelf)])
    }

    fn hold(&self, fork: &mut dyn FnMut() -> Side) -> Side {
        self.bell.hold(&self.shelf, fork)
    }
}

/// Always notifies all, since one waiter might be at the wrong shelf.
#[derive(Default)]
pub struct ThreeMutexes {
    bell: Bell,
    first: Mutex<raw::Bit31, Shelf>,
    second: Mutex<raw::Queue, Shelf>,
    third: Mutex<raw::Pi, Shelf>,
}

impl Scene for ThreeMutexes {
    fn operate(&self, worker: &mut Worker) {
        match worker.rng.u8(..3) {
            0 => self.bell.borrow(&self.first, true, worker),
            1 => self.bell.borrow(&self.second, true, worker),
            _ => self.bell.borrow(&self.third, true, worker),
        }
    }

    fn settle(&self) -> u64 {
        let mut held = (idle(&self.first), idle(&self.second), idle(&self.third));
        self.bell
            .settle(&mut [&mut held.0, &mut held.1, &mut held.2])
    }

    fn hold(&self, fork: &mut dyn FnMut() -> Side) -> Side {
        let mut last = || self.bell.hold(&self.third, fork);
        let mut rest = || self.bell.hold(&self.second, &mut last);
        self.bell.hold(&self.first, &mut rest)
    }
}
