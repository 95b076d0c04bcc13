//! The condition variable, apart from either version's API.

use std::mem::ManuallyDrop;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::mutex::RawMutex;
use super::request::Wait;

pub(crate) struct Waiters {
    pub queue: futexkit::Condvar,
    /// The address of the last waiter's mutex. Relaxed: in a correct program that mutex orders it.
    mutex: AtomicUsize,
}

impl RefUnwindSafe for Waiters {}
impl UnwindSafe for Waiters {}

impl Waiters {
    pub const fn new() -> Self {
        Self {
            queue: futexkit::Condvar::new(),
            mutex: AtomicUsize::new(0),
        }
    }

    /// Returns whether it timed out.
    ///
    /// # Safety
    ///
    /// The caller holds `mutex`, and leaves its data alone during the call.
    #[track_caller]
    pub unsafe fn wait(&self, mutex: &RawMutex, wait: Wait) -> bool {
        let address = std::ptr::from_ref(mutex).addr();
        if self.mutex.load(Relaxed) != address {
            // futexkit would not mind, but parking_lot documents this panic.
            let idle = self.queue.retire();
            assert!(idle, "a Condvar was used with more than one mutex at once");
            self.mutex.store(address, Relaxed);
        }
        // SAFETY: the caller holds the mutex, and still does afterwards: the guard is not dropped.
        let mut guard = ManuallyDrop::new(unsafe { mutex.0.make_guard_unchecked(()) });
        self.queue
            .wait_deadline(&mut guard, wait.deadline())
            .timed_out()
    }
}
