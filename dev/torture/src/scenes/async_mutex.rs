//! `AsyncMutex`, with threads and tasks in one queue.

use futexkit::AsyncMutex;

use super::{Scene, Side};
use crate::executor;
use crate::ledger::Ledger;
use crate::worker::{Call, Form, Worker};

#[derive(Default)]
pub struct Exclusive(AsyncMutex<Ledger>);

impl Scene for Exclusive {
    fn operate(&self, worker: &mut Worker) {
        let is_thread = worker.one_in(2);
        let ledger = worker.attempt(Call::Lock, |form| match form {
            Form::Untimed if is_thread => Some(self.0.lock()),
            Form::Try if is_thread => self.0.try_lock(),
            _ => executor::run(form, self.0.lock_async()),
        });
        if let Some(mut ledger) = ledger {
            ledger.write(worker);
        }
    }

    fn settle(&self) -> u64 {
        let mut ledger = self.0.try_lock().expect("an idle mutex cannot be taken");
        assert!(self.0.try_lock().is_none(), "a mutex has two holders");
        ledger.close()
    }

    fn hold(&self, fork: &mut dyn FnMut() -> Side) -> Side {
        let _ledger = self.0.lock();
        fork()
    }
}
