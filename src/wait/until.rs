//! What may end a wait early: a deadline, a token, both or neither.
//!
//! A token is a wait queue whose flag means "cancelled". A waiter puts a second node there, for the
//! same sleeper. To the queue of its first node, a waiter that the token has claimed has timed out.

use std::sync::atomic::Ordering::Acquire;

use futexkit_sys::os::sync::fence;

use super::queue::{Batch, Node, Pick, WaitQueue, Waiter};
use super::sleeper::Sleeper;
use crate::futex::Deadline;

pub(crate) struct Token(WaitQueue);

impl Token {
    pub(crate) const fn new() -> Self {
        Self(WaitQueue::new())
    }

    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        let is_cancelled = self.0.word().peek().flag;
        if is_cancelled {
            fence(Acquire); // Pairs with the guard's release in `cancel`.
        }
        is_cancelled
    }

    /// Claims every waiter. None is missed: a waiter looks at the flag and joins in one hold of the guard.
    pub(crate) fn cancel(&self) -> Batch<()> {
        let mut waiters = self.0.lock();
        waiters.flag = true;
        waiters.claim(|_, _| Pick::Take)
    }

    /// Queues `node`, unless the token is cancelled.
    ///
    /// # Safety
    ///
    /// As for `Locked::join`.
    pub(crate) unsafe fn join<'a>(
        &'a self,
        node: &'a Node<()>,
        sleeper: &'a Sleeper,
    ) -> Option<Waiter<'a, ()>> {
        let waiters = self.0.lock();
        // SAFETY: the caller's promise.
        (!waiters.flag).then(|| unsafe { waiters.join(u32::MAX, node, sleeper) })
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Until<'a> {
    pub(crate) deadline: Option<Deadline>,
    pub(crate) token: Option<&'a Token>,
}

impl From<Option<Deadline>> for Until<'_> {
    #[inline]
    fn from(deadline: Option<Deadline>) -> Self {
        Self::NEVER.with(deadline)
    }
}

impl Until<'_> {
    pub(crate) const NEVER: Self = Self {
        deadline: None,
        token: None,
    };

    #[inline]
    pub(crate) fn with(self, deadline: Option<Deadline>) -> Self {
        Self { deadline, ..self }
    }

    #[inline]
    pub(crate) fn can_end(self) -> bool {
        self.deadline.is_some() || self.token.is_some()
    }

    #[inline]
    pub(crate) fn is_cancelled(self) -> bool {
        self.token.is_some_and(Token::is_cancelled)
    }

    #[inline]
    pub(crate) fn is_over(self) -> bool {
        self.is_cancelled() || super::expired(self.deadline)
    }

    /// Returns whether a waker of its own queue has claimed `waiter`.
    #[inline]
    pub(crate) fn park<T>(self, waiter: &mut Waiter<'_, T>) -> bool {
        self.watch(waiter.sleeper(), || waiter.park(self.deadline))
    }

    /// Runs `park`, which ends the wait of `sleeper`. The token can unpark it meanwhile.
    #[inline]
    pub(crate) fn watch<U>(self, sleeper: &Sleeper, park: impl FnOnce() -> U) -> U {
        let node;
        let _waiter = match self.token {
            None => None,
            Some(token) => {
                node = Node::new(());
                // SAFETY: the node is new, and the waiter is dropped before it.
                let waiter = unsafe { token.join(&node, sleeper) };
                if waiter.is_none() {
                    sleeper.give_up();
                }
                waiter
            }
        };
        park()
    }
}
