//! A minimal executor, and tasks that a test polls by hand.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

/// A waker that calls `action`.
pub fn waker(action: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Call<F>(F);
    impl<F: Fn()> Wake for Call<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Arc::new(Call(action)).into()
}

/// Remembers a wake, so that no stray unpark can make up for a lost one.
struct Signal(AtomicBool, Thread);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.0.store(true, SeqCst);
        self.1.unpark();
    }
}

impl Signal {
    fn raised() -> Arc<Self> {
        Arc::new(Self(true.into(), thread::current()))
    }
}

/// Runs `future` on this thread, and polls it only when it has been woken.
pub fn block_on<F: Future>(future: F) -> F::Output {
    let (mut future, signal) = (pin!(future), Signal::raised());
    let waker = Waker::from(signal.clone());
    loop {
        while !signal.0.swap(false, SeqCst) {
            thread::park();
        }
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
    }
}

/// Lets other tasks run.
pub async fn yield_now() {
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

/// A future with a waker of its own.
pub struct Task<'a, T = ()> {
    future: Pin<Box<dyn Future<Output = T> + Send + 'a>>,
    signal: Arc<Signal>,
}

impl<'a, T> Task<'a, T> {
    /// Not yet polled, and so due for it.
    pub fn new(future: impl Future<Output = T> + Send + 'a) -> Self {
        Self {
            future: Box::pin(future),
            signal: Signal::raised(),
        }
    }

    /// Polled until it waits. Fails if it ends instead.
    #[track_caller]
    pub fn pending(future: impl Future<Output = T> + Send + 'a) -> Self {
        let mut task = Self::new(future);
        assert!(task.run().is_none(), "the task should still be waiting");
        task
    }

    /// As `pending`, but with `waker` in place of its own.
    #[track_caller]
    pub fn pending_with(waker: &Waker, future: impl Future<Output = T> + Send + 'a) -> Self {
        let mut task = Self::new(future);
        assert!(task.poll_with(waker).is_none(), "the task should wait");
        task
    }

    pub fn is_woken(&self) -> bool {
        self.signal.0.load(SeqCst)
    }

    /// Polls it once, woken or not.
    pub fn poll(&mut self) -> Option<T> {
        self.signal.0.store(false, SeqCst);
        self.poll_with(&self.signal.clone().into())
    }

    /// Polls it for as long as it is woken. `None` means that it waits.
    pub fn run(&mut self) -> Option<T> {
        while self.is_woken() {
            if let Some(output) = self.poll() {
                return Some(output);
            }
        }
        None
    }

    fn poll_with(&mut self, waker: &Waker) -> Option<T> {
        match self.future.as_mut().poll(&mut Context::from_waker(waker)) {
            Poll::Ready(output) => Some(output),
            Poll::Pending => None,
        }
    }
}
