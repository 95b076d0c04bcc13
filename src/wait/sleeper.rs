//! One wait of a thread or a task, which may have nodes in several queues at once.
//!
//! The wakers of all those queues and the waiter itself race for its `fate`. So exactly one thing
//! ends the wait, be it a notification, one of a `Select`'s operations, a cancellation or a timeout.
//!
//! | Fate | Meaning | The sleeper stays alive until |
//! |---|---|---|
//! | `WAITING` | Any of its nodes can be claimed | its fate is decided |
//! | `CLAIMED` | A waker has taken one node out, and owes an unpark | that unpark: the waiter waits for it, deadline or not |
//! | `LEAVING` | The waiter has given up | the waiter has taken its nodes out |
//!
//! A task is unparked as a thread is, and then its `Waker` is called. So a future that is dropped
//! blocks only for a waker that is between its claim and its unpark, and no code of the user's runs there.

use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use futexkit_sys::os::sync::{AtomicU32, Cell};

use super::parker::Parker;

const WAITING: u32 = 0;
const CLAIMED: u32 = 1;
const LEAVING: u32 = 2;

/// The addresses of a waker's data and of its table.
type Identity = (usize, NonZeroUsize);

fn identity(waker: &Waker) -> Identity {
    (waker.data().addr(), NonNull::from(waker.vtable()).addr())
}

pub(crate) struct Sleeper {
    /// It is unparked once the wait is over, for whatever reason.
    pub(crate) parker: Parker,
    fate: AtomicU32,
    /// For a task, the `identity` of `waker`, which may itself be taken at any moment.
    task: Option<Identity>,
    /// Its claimer takes it.
    waker: Cell<Option<Waker>>,
}

// SAFETY: only the one thread that has claimed a sleeper touches `waker`, until it unparks it.
unsafe impl Sync for Sleeper {}

impl Sleeper {
    #[inline]
    pub(crate) fn thread() -> Self {
        Self::new(None)
    }

    #[inline]
    pub(super) fn new(waker: Option<Waker>) -> Self {
        let parker = Parker::new();
        parker.announce();
        Self {
            parker,
            fate: AtomicU32::new(WAITING),
            task: waker.as_ref().map(identity),
            waker: Cell::new(waker),
        }
    }

    pub(crate) fn is_task(&self) -> bool {
        self.task.is_some()
    }

    /// As `Waker::will_wake`. It compares with the clone that will be called, since an executor
    /// may lend all its tasks a waker with one address.
    #[cfg(feature = "async")]
    pub(super) fn will_wake(&self, waker: &Waker) -> bool {
        self.task == Some(identity(waker))
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.fate.load(Relaxed) == WAITING
    }

    /// Returns whether the caller has won, and so owes an `unpark`.
    pub(super) fn claim(&self) -> bool {
        self.decide(CLAIMED)
    }

    /// The waiter ends its wait. If a waker was first, this waits for its unpark.
    pub(crate) fn give_up(&self) {
        if self.decide(LEAVING) {
            self.parker.unpark_self();
        } else {
            self.parker.wait(None);
        }
    }

    /// # Safety
    ///
    /// The caller has claimed `this`, and calls this once. The waiter may then free it at once.
    #[inline]
    pub(super) unsafe fn unpark(this: *const Self, wakers: &mut Wakers) {
        // SAFETY: a claimed sleeper is alive until its unpark.
        unsafe {
            if (*this).is_task() {
                wakers.push((*this).waker.replace(None));
            }
            Parker::unpark(&raw const (*this).parker);
        }
    }

    /// Relaxed: it only picks a winner. The guard and the unpark order the rest.
    fn decide(&self, fate: u32) -> bool {
        (self.fate.compare_exchange(WAITING, fate, Relaxed, Relaxed)).is_ok()
    }
}

/// Wakers that are called in order when this is dropped, even if one of them panics.
#[derive(Default)]
pub(super) struct Wakers {
    few: [Wake; 2],
    more: Vec<Wake>,
}

impl Wakers {
    fn push(&mut self, waker: Option<Waker>) {
        match self.few.iter_mut().find(|it| it.0.is_none()) {
            Some(free) => free.0 = waker,
            None => self.more.push(Wake(waker)),
        }
    }
}

#[derive(Default)]
struct Wake(Option<Waker>);

impl Drop for Wake {
    #[inline]
    fn drop(&mut self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }
}
