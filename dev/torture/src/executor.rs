//! Runs one future on a worker's thread, and drops it if it takes too long.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Instant;

use nix::errno::Errno;

use crate::worker::Form;

/// Each future has its own, so that no late wake of another makes up for a lost one.
struct Signal {
    is_woken: AtomicBool,
    thread: Thread,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        // Release: pairs with `run`.
        self.is_woken.store(true, Release);
        self.thread.unpark();
    }
}

/// A try is one poll. A future whose time is up is dropped, even if it has been woken.
pub fn run<F: Future>(form: Form, future: F) -> Option<F::Output> {
    let signal = Arc::new(Signal {
        is_woken: AtomicBool::new(false),
        thread: thread::current(),
    });
    let (mut future, waker) = (pin!(future), Waker::from(signal.clone()));
    let deadline = form.deadline();
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(output);
        }
        loop {
            let left = deadline.map(|it| it.saturating_duration_since(Instant::now()));
            if left.is_some_and(|it| it.is_zero()) {
                return None;
            // Acquire: pairs with `wake`.
            } else if signal.is_woken.swap(false, Acquire) {
                break;
            }
            let errno = Errno::last_raw();
            left.map_or_else(thread::park, thread::park_timeout);
            Errno::set_raw(errno);
        }
    }
}
