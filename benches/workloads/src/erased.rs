//! Locks behind trait objects, so that the `server` and `tail` workloads are compiled only once.
//! An indirect call is nothing beside the microseconds that they measure.

use std::collections::VecDeque;

use crate::family::Semaphore;
use crate::harness::Aligned;
use crate::{Error, Lock, ReadWrite, Wait};

/// A request, or its reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Job {
    pub client: usize,
    /// Counts the client's requests.
    pub number: u64,
}

/// An unbounded queue: a mutex, and a condvar that is notified after the unlock.
pub(crate) trait Queue: Send + Sync {
    fn put(&self, job: Job);
    /// Waits for a job. `None` once the queue is closed and empty.
    fn take(&self) -> Option<Job>;
    fn close(&self);
}

/// Threads wait at a condvar for one `notify_all` a round.
pub(crate) trait Gate: Send + Sync {
    /// Waits for the next `open`.
    fn pass(&self);
    fn waiting(&self) -> usize;
    fn open(&self);
}

/// How a thread takes a lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Shared, if the lock can be.
    Read,
    /// Exclusive.
    Write,
}

/// Anything that can be held.
pub(crate) trait Hold: Send + Sync {
    fn hold(&self, access: Access, body: &mut dyn FnMut());
}

pub(crate) type NewQueue = fn() -> Box<dyn Queue>;
pub(crate) type NewGate = fn() -> Box<dyn Gate>;
pub(crate) type NewHold = fn() -> Result<Box<dyn Hold>, Error>;

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    closed: bool,
    round: u64,
    waiting: usize,
    taken: bool,
}

/// One mutex and one condvar, which serve as a queue, a gate or a token.
#[repr(align(128))]
struct Monitor<L: Wait>(L::Mutex<State>, L::Condvar);

impl<L: Wait> Monitor<L> {
    fn new() -> Box<Self> {
        Box::new(Self(L::mutex(), L::Condvar::default()))
    }
}

pub(crate) fn queue<L: Wait>() -> Box<dyn Queue> {
    Monitor::<L>::new()
}

impl<L: Wait> Queue for Monitor<L> {
    fn put(&self, job: Job) {
        L::lock::<State>(&self.0).jobs.push_back(job);
        L::notify_one(&self.1);
    }

    fn take(&self) -> Option<Job> {
        let mut state = L::lock::<State>(&self.0);
        while state.jobs.is_empty() && !state.closed {
            state = L::wait(&self.1, state);
        }
        state.jobs.pop_front()
    }

    fn close(&self) {
        L::lock::<State>(&self.0).closed = true;
        L::notify_all(&self.1);
    }
}

pub(crate) fn gate<L: Wait>() -> Box<dyn Gate> {
    Monitor::<L>::new()
}

impl<L: Wait> Gate for Monitor<L> {
    fn pass(&self) {
        let mut state = L::lock::<State>(&self.0);
        let round = state.round;
        state.waiting += 1;
        while state.round == round {
            state = L::wait(&self.1, state);
        }
    }

    fn waiting(&self) -> usize {
        L::lock::<State>(&self.0).waiting
    }

    fn open(&self) {
        let mut state = L::lock::<State>(&self.0);
        state.round += 1;
        state.waiting = 0;
        drop(state);
        L::notify_all(&self.1);
    }
}

/// A token for which threads wait at a condvar.
pub(crate) fn token<L: Wait>() -> Result<Box<dyn Hold>, Error> {
    Ok(Monitor::<L>::new())
}

impl<L: Wait> Hold for Monitor<L> {
    fn hold(&self, _: Access, body: &mut dyn FnMut()) {
        let mut state = L::lock::<State>(&self.0);
        while state.taken {
            state = L::wait(&self.1, state);
        }
        state.taken = true;
        drop(state);
        body();
        L::lock::<State>(&self.0).taken = false;
        L::notify_one(&self.1);
    }
}

impl<F: Fn(Access, &mut dyn FnMut()) + Send + Sync> Hold for Aligned<F> {
    fn hold(&self, access: Access, body: &mut dyn FnMut()) {
        self.0(access, body);
    }
}

pub(crate) fn held_by(
    hold: impl Fn(Access, &mut dyn FnMut()) + Send + Sync + 'static,
) -> Result<Box<dyn Hold>, Error> {
    Ok(Box::new(Aligned(hold)))
}

pub(crate) fn mutex<L: Lock>() -> Result<Box<dyn Hold>, Error> {
    let mutex = L::mutex::<()>();
    held_by(move |_, body| {
        let _held = L::lock::<()>(&mutex);
        body();
    })
}

pub(crate) fn rwlock<L: ReadWrite>() -> Result<Box<dyn Hold>, Error> {
    let lock = L::default();
    held_by(move |access, body| match access {
        Access::Read => lock.reading(|_| body()),
        Access::Write => lock.writing(|_| body()),
    })
}

/// A semaphore with one permit.
pub(crate) fn semaphore<S: Semaphore>() -> Result<Box<dyn Hold>, Error> {
    let semaphore = S::holding(1)?;
    held_by(move |_, body| {
        semaphore.take();
        body();
        semaphore.give();
    })
}
