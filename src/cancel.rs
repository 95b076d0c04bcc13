//! Cancellation tokens and their tree. `wait::until` has how one ends a wait.
//!
//! No child is missed: `cancel` sets a token and then reads its children, and `child` adds one and
//! then reads the token, with the children's lock in between.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{error, fmt, ptr};

use crate::futex::Deadline;
use crate::mutex::aliases::Mutex;
use crate::wait::deadline_at;
use crate::wait::queue::Batch;
use crate::wait::sleeper::Sleeper;
use crate::wait::until::{Token, Until};

/// A token that ends waits: those of the `_cancellable` methods of [`Condvar`](crate::Condvar),
/// [`Monitor`](crate::Monitor), [`Semaphore`](crate::Semaphore) and [channels](crate::channel).
///
/// Clones are the same token. Once cancelled it stays so, and such a call fails at once, even if it
/// would not have had to wait. A call that fails uses up no notification, permit or item. One that
/// races with the cancellation may succeed.
///
/// ```
/// use futexkit::{Cancel, Semaphore, WaitError};
///
/// let (shutdown, work) = (Cancel::new(), Semaphore::new(0));
/// let request = shutdown.child();
/// std::thread::scope(|s| {
///     let worker = s.spawn(|| work.permit_cancellable(&request, None).map(drop));
///     shutdown.cancel();
///     assert_eq!(worker.join().unwrap(), Err(WaitError::Cancelled));
/// });
/// ```
#[derive(Clone)]
pub struct Cancel(Arc<Inner>);

struct Inner {
    token: Token,
    /// Kept alive, or a grandparent could not reach this one.
    parent: Option<Arc<Inner>>,
    /// By address.
    children: Mutex<BTreeMap<usize, Weak<Inner>>>,
}

// No code of the user's runs while a token is half changed.
impl std::panic::UnwindSafe for Cancel {}
impl std::panic::RefUnwindSafe for Cancel {}

impl Cancel {
    /// A token that is not cancelled.
    pub fn new() -> Self {
        Self::under(None)
    }

    /// A new token that is cancelled when this one is, and can be cancelled alone. Once it and its
    /// own children are dropped, nothing of it is left in this one.
    #[must_use]
    pub fn child(&self) -> Self {
        let child = Self::under(Some(self.0.clone()));
        let address = Arc::as_ptr(&child.0).addr();
        (self.0.children.lock()).insert(address, Arc::downgrade(&child.0));
        if self.is_cancelled() {
            child.0.token.cancel().wake();
        }
        child
    }

    /// Cancels this token and all its descendants, and wakes whoever waits with one of them.
    pub fn cancel(&self) {
        let (mut next, mut rest) = (Some(self.0.clone()), Vec::new());
        let mut all = Batch::EMPTY;
        while let Some(inner) = next {
            all = inner.token.cancel().and(all);
            rest.extend(inner.children.lock().values().filter_map(Weak::upgrade));
            next = rest.pop();
        }
        // Last, since a task's waker may panic.
        all.wake();
    }

    /// Whether it is cancelled. If so, what the canceller did before is visible.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.0.token.is_cancelled()
    }

    /// Blocks until it is cancelled.
    pub fn wait(&self) {
        self.wait_deadline(None);
    }

    /// [`wait`](Self::wait) for at most `timeout`, as a sleep that can be cut short. Returns whether
    /// it is cancelled.
    #[must_use]
    pub fn wait_for(&self, timeout: Duration) -> bool {
        self.wait_deadline(Some(Deadline::after(timeout)))
    }

    /// [`wait`](Self::wait) for a task, on any executor.
    #[cfg(feature = "async")]
    pub async fn cancelled(&self) {
        use crate::wait::{queue::Node, task};

        while !self.is_cancelled() {
            let (sleeper, node) = (task::sleeper().await, Node::new(()));
            // SAFETY: the node is new. It and the sleeper are pinned, and outlive the waiter.
            if let Some(waiter) = unsafe { self.0.token.join(&node, &sleeper) } {
                task::park(waiter).await;
            }
        }
    }

    pub(crate) fn token(&self) -> &Token {
        &self.0.token
    }

    /// Begins a cancellable call.
    #[inline]
    pub(crate) fn until(&self, deadline: Option<Instant>) -> Result<Until<'_>, WaitError> {
        match self.is_cancelled() {
            true => Err(WaitError::Cancelled),
            false => Ok(self.or(deadline.map(deadline_at))),
        }
    }

    /// Why such a call has failed.
    pub(crate) fn error(&self) -> WaitError {
        match self.is_cancelled() {
            true => WaitError::Cancelled,
            false => WaitError::TimedOut,
        }
    }

    #[inline]
    fn or(&self, deadline: Option<Deadline>) -> Until<'_> {
        let token = Some(self.token());
        Until { deadline, token }
    }

    fn under(parent: Option<Arc<Inner>>) -> Self {
        Self(Arc::new(Inner {
            token: Token::new(),
            parent,
            children: Mutex::default(),
        }))
    }

    #[inline(never)]
    fn wait_deadline(&self, deadline: Option<Deadline>) -> bool {
        let sleeper = Sleeper::thread();
        (self.or(deadline)).watch(&sleeper, || sleeper.parker.wait(deadline));
        self.is_cancelled()
    }
}

impl Drop for Inner {
    /// A loop, since a long line of ancestors would overflow the stack.
    fn drop(&mut self) {
        let (mut address, mut next) = (ptr::from_ref(self).addr(), self.parent.take());
        while let Some(parent) = next {
            // The entry's `Weak` has kept the address from being used again.
            parent.children.lock().remove(&address);
            address = Arc::as_ptr(&parent).addr();
            next = Arc::into_inner(parent).and_then(|mut last| last.parent.take());
        }
    }
}

impl Default for Cancel {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Cancel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cancel")
            .field("is_cancelled", &self.is_cancelled())
            .finish_non_exhaustive()
    }
}

/// Why a wait with a [`Cancel`] has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WaitError {
    /// The token is cancelled.
    Cancelled,
    /// The deadline has come, and the token was not cancelled.
    TimedOut,
}

impl fmt::Display for WaitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Cancelled => "the wait was cancelled",
            Self::TimedOut => "the wait timed out",
        })
    }
}

impl error::Error for WaitError {}
