//! The semaphore: requests of every size on one pool.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::Semaphore;

use super::{Scene, Side};
use crate::executor;
use crate::worker::{Call, Worker, any_form};

const PERMITS: usize = 5;

/// With `TASKS`, half of the requests for one permit come from tasks.
pub struct Permits<const TASKS: bool> {
    semaphore: Semaphore,
    in_use: AtomicUsize,
}

impl<const TASKS: bool> Default for Permits<TASKS> {
    fn default() -> Self {
        Self {
            semaphore: Semaphore::new(PERMITS),
            in_use: AtomicUsize::new(0),
        }
    }
}

impl<const TASKS: bool> Scene for Permits<TASKS> {
    fn operate(&self, worker: &mut Worker) {
        let most = if worker.one_in(4) { PERMITS } else { 1 };
        let wanted = worker.rng.usize(1..=most);
        let permit = if TASKS && wanted == 1 && worker.one_in(2) {
            worker.attempt(Call::Acquire, |form| {
                executor::run(form, self.semaphore.permit_async())
            })
        } else {
            any_form!(
                worker,
                Acquire,
                self.semaphore,
                [
                    permit_many,
                    try_permit_many,
                    try_permit_many_for,
                    try_permit_many_until
                ],
                wanted
            )
        };
        let Some(permit) = permit else { return };
        let in_use = self.in_use.fetch_add(wanted, Relaxed) + wanted;
        assert!(
            in_use <= PERMITS,
            "{in_use} of {PERMITS} permits are in use"
        );
        worker.linger();
        self.in_use.fetch_sub(wanted, Relaxed);
        if worker.one_in(2) {
            permit.forget();
            (0..wanted).for_each(|_| self.semaphore.release());
        }
    }

    fn settle(&self) -> u64 {
        let available = self.semaphore.available_permits();
        assert_eq!(available, PERMITS, "permits were lost or made");
        let all = self.semaphore.try_permit_many(PERMITS);
        assert!(all.is_some(), "an idle semaphore keeps permits back");
        0
    }

    fn hold(&self, fork: &mut dyn FnMut() -> Side) -> Side {
        let _all = self.semaphore.permit_many(PERMITS);
        fork()
    }
}
