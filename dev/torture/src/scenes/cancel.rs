//! `Cancel`: one thread shows a token for a moment and then cancels it. Others wait with it
//! meanwhile, for things that come and for things that never do.

use std::time::Instant;
use std::{slice, thread};

use futexkit::channel::{self, Select};
use futexkit::{Cancel, Condvar, Monitor, Mutex, Semaphore};

use super::Scene;
use super::channel::{Ends, Item, select_as, settle};
use crate::executor;
use crate::worker::{Call, Form, Worker};

pub struct Tokens {
    /// Never cancelled.
    root: Cancel,
    shown: Mutex<Option<Cancel>>,
    // One of each can be borrowed.
    semaphore: Semaphore,
    is_lent: Monitor<bool>,
    shelf: (Mutex<bool>, Condvar),
    pool: Ends<Item>,
    /// Nobody receives from it.
    dead_end: Ends<()>,
}

impl Default for Tokens {
    fn default() -> Self {
        Self {
            root: Cancel::new(),
            shown: Mutex::default(),
            semaphore: Semaphore::new(1),
            is_lent: Monitor::default(),
            shelf: Default::default(),
            pool: Ends::new(channel::bounded(1)).stocked(1),
            dead_end: Ends::new(channel::bounded(0)),
        }
    }
}

/// Makes a call in a random form. It may give up early only if `cancel` is cancelled.
fn attempt<T, E>(
    worker: &mut Worker,
    cancel: &Cancel,
    call: impl FnOnce(Option<Instant>) -> Result<T, E>,
) -> Option<T> {
    let ended = worker.attempt(Call::Wait, |form| {
        let result = call(form.deadline()).ok();
        (result.is_some() || cancel.is_cancelled()).then_some(result)
    });
    ended.flatten()
}

impl Tokens {
    /// A wait that fails passes nothing on, which is right only if it has used nothing up.
    fn borrow(&self, cancel: &Cancel, worker: &mut Worker) -> Option<()> {
        let dawdle = |worker: &mut Worker| match worker.one_in(4) {
            true => thread::yield_now(),
            false => worker.linger(),
        };
        match worker.rng.u8(..4) {
            0 => {
                let _permit = attempt(worker, cancel, |end| {
                    self.semaphore.permit_cancellable(cancel, end)
                })?;
                dawdle(worker);
            }
            1 => {
                let lock = |end| self.is_lent.lock_when_cancellable(|it| !it, cancel, end);
                let was_lent = std::mem::replace(&mut *attempt(worker, cancel, lock)?, true);
                assert!(!was_lent, "a wait ended with its condition false");
                dawdle(worker);
                *self.is_lent.lock() = false;
            }
            2 => {
                let (mut is_lent, condvar) = (self.shelf.0.lock(), &self.shelf.1);
                while *is_lent {
                    attempt(worker, cancel, |end| {
                        condvar.wait_cancellable(&mut is_lent, cancel, end)
                    })?;
                }
                *is_lent = true;
                drop(is_lent);
                dawdle(worker);
                *self.shelf.0.lock() = false;
                condvar.notify_one();
            }
            _ => {
                let mut item = attempt(worker, cancel, |end| {
                    self.pool.receiver.recv_cancellable(cancel, end)
                })?;
                item.write(worker);
                dawdle(worker);
                self.pool.give_back(item);
            }
        }
        Some(())
    }

    fn await_cancellation(&self, cancel: &Cancel, worker: &mut Worker) {
        let way = worker.rng.u8(..4);
        let ended = worker.attempt(Call::Wait, |form| match (way, form) {
            (0, Form::Untimed) => {
                cancel.wait();
                Some(())
            }
            (0, Form::For(timeout)) => cancel.wait_for(timeout).then_some(()),
            (1, _) => select_as(form, Select::new().cancelled(cancel, || ())),
            (2, _) => {
                let sent = (self.dead_end.sender).send_cancellable((), cancel, form.deadline());
                let error = sent.expect_err("nobody has received an item that was sent");
                matches!(error, channel::SendCancelError::Cancelled(())).then_some(())
            }
            _ => executor::run(form, cancel.cancelled()),
        });
        assert!(
            ended.is_none() || cancel.is_cancelled(),
            "a wait ended uncancelled"
        );
    }
}

impl Scene for Tokens {
    fn operate(&self, worker: &mut Worker) {
        let mut shown = self.shown.lock();
        let Some(cancel) = shown.clone() else {
            let cancel = shown.insert(self.root.child()).clone();
            drop(shown);
            self.borrow(&self.root, worker);
            thread::yield_now();
            *self.shown.lock() = None;
            return cancel.cancel();
        };
        drop(shown);
        let cancel = (0..worker.rng.u8(..3)).fold(cancel, |parent, _| parent.child());
        match worker.rng.u8(..4) {
            0 => self.await_cancellation(&cancel, worker),
            1 => _ = self.borrow(&self.root, worker),
            _ => _ = self.borrow(&cancel, worker),
        }
    }

    fn settle(&self) -> u64 {
        assert!(!self.root.is_cancelled(), "a child cancelled its parent");
        assert_eq!(
            self.semaphore.available_permits(),
            1,
            "permits were lost or made"
        );
        assert_eq!(
            self.is_lent.try_lock().as_deref(),
            Some(&false),
            "an item is lost"
        );
        assert_eq!(self.shelf.1.notify_all(), 0, "an idle condvar has waiters");
        assert!(
            self.dead_end.receiver.try_recv().is_err(),
            "an item was left on offer"
        );
        settle(slice::from_ref(&self.pool), 1)
    }
}
