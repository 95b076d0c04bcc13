//! How a task waits in a queue.
//!
//! Its sleeper and node are locals of an `async fn`, and so are pinned: their memory is not reused
//! before the `Waiter` beside them is dropped. A future that is forgotten leaks all three, and stays
//! queued as one that is never polled. In a forked child, a future that was waiting is in no queue
//! until it is next polled.
//!
//! # Futures that are never polled again
//!
//! A waker cannot tell them from others, and a task has no timer to fall back on. So nothing is
//! ever handed to a task: it is woken to try again, and anybody may be quicker. And whoever wakes a
//! task for a permit or an item wakes the newest waiter too. If both are such futures, the rest wait
//! for the next permit or item. Only waking all would close that gap, at a poll for each waiter every time.

use std::future::poll_fn;
use std::task::Poll;

use super::queue::Waiter;
use super::sleeper::Sleeper;

/// A sleeper for the calling task. It does not suspend.
pub(crate) async fn sleeper() -> Sleeper {
    poll_fn(|context| Poll::Ready(Sleeper::new(Some(context.waker().clone())))).await
}

/// Returns whether a waker has claimed `waiter`. If not, the future has moved to another task or
/// process, and must queue afresh. Await it in the poll that made the sleeper.
pub(crate) async fn park<T>(mut waiter: Waiter<'_, T>) -> bool {
    let mut is_first = true;
    poll_fn(move |context| {
        let has_moved = !std::mem::take(&mut is_first)
            && (!waiter.sleeper().will_wake(context.waker()) || waiter.is_inherited());
        match has_moved || waiter.sleeper().parker.is_unparked() {
            true => Poll::Ready(waiter.leave()),
            false => Poll::Pending,
        }
    })
    .await
}

/// Lets the executor's other tasks run.
pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
