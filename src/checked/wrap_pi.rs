//! A `PiCondvar` wait on a checked mutex. The kernel gives the lock back, so the order of locking
//! is checked before the wait, and no time counts as spent waiting for the mutex.

use super::watcher::{Access::Exclusive, Checked};
use crate::pi_condvar::Inherits;
use crate::raw::Pi;

impl Inherits for Checked<Pi> {
    #[track_caller]
    fn lend(&self, wait: impl FnOnce(&Pi) -> bool) -> bool {
        let on_panic = StillHeld(self);
        self.release(Exclusive, |_| ());
        let notified = self.acquire(Exclusive, |raw| Some(wait(raw)), |_| unreachable!());
        std::mem::forget(on_panic);
        notified
    }
}

/// Every panic above comes with the lock held, and this puts it back in the books.
struct StillHeld<'a>(&'a Checked<Pi>);

impl Drop for StillHeld<'_> {
    fn drop(&mut self) {
        self.0.try_acquire(Exclusive, |_| Some(()));
    }
}
