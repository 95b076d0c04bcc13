//! A task's wait for one permit: a thread's loop, with no spinning.

use std::ops::ControlFlow::{Break, Continue};

use super::raw::{Raw, Request};
use crate::wait::attempt::Attempt;
use crate::wait::queue::Node;
use crate::wait::task;

/// Passes on whatever wake-up a dropped future has had.
struct Abandon<'a>(&'a Raw);

impl Drop for Abandon<'_> {
    fn drop(&mut self) {
        self.0.abandon(1);
    }
}

impl Raw {
    pub(crate) async fn acquire_async(&self) {
        let (mut attempt, abandon) = (Attempt::new(None), Abandon(self));
        loop {
            let sleeper = task::sleeper().await;
            let node = Node::new(Request::new(1, &mut attempt));
            let (waiter, limit) = match self.take_or_queue(1, &mut attempt) {
                Break(_) => return std::mem::forget(abandon),
                Continue(sleep) => {
                    // It has no timer, so it gives way by yielding, outside the queue.
                    let waiter = (sleep.limit.is_none())
                        .then_some(sleep.waiters)
                        .map(|waiters| {
                            // SAFETY: the node is new. It and the sleeper are pinned, and outlive the waiter.
                            unsafe { waiters.join(sleep.ahead, &node, &sleeper) }
                        });
                    sleep.batch.wake();
                    (waiter, sleep.limit)
                }
            };
            let claimed = match waiter {
                Some(waiter) => task::park(waiter).await,
                None => {
                    task::yield_now().await;
                    false
                }
            };
            attempt.sleep_by(limit, |_| node.wish.slept(claimed));
        }
    }
}
