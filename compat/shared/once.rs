//! A `Once` that a panic poisons, unlike futexkit's own.
//!
//! A closure runs under a mutex. Other callers wait for that, in sight of the deadlock detector.

use std::fmt;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::aliases::Mutex;
use super::condvar::Waiters;

/// How far a [`Once`] has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnceState {
    /// No closure has started.
    New,
    /// The last closure panicked.
    Poisoned,
    /// A closure is running.
    InProgress,
    /// A closure has returned.
    Done,
}

/// Runs one closure to its end, and none after that.
pub struct Once {
    state: AtomicU8,
    pub(crate) running: Mutex<()>,
    /// Notified as a closure starts. Its waiters wake when that has let go of `running`.
    pub(crate) started: Waiters,
}

impl std::panic::RefUnwindSafe for Once {}

impl Once {
    /// A `Once` that has run nothing.
    #[inline]
    pub const fn new() -> Once {
        Self::starting_as(OnceState::New)
    }

    pub(crate) const fn starting_as(state: OnceState) -> Self {
        Self {
            state: AtomicU8::new(state as u8),
            running: Mutex::new(()),
            started: Waiters::new(),
        }
    }

    /// How far it has got. After [`OnceState::Done`], what the closure did is visible.
    #[inline]
    pub fn state(&self) -> OnceState {
        use OnceState::{Done, InProgress, New, Poisoned};
        // Acquire: pairs with the end of a `Run`.
        [New, Poisoned, InProgress, Done][usize::from(self.state.load(Acquire) % 4)]
    }

    /// Runs `f` unless a closure has returned, waiting first for any that is running.
    ///
    /// # Panics
    ///
    /// If the last closure panicked.
    #[inline]
    #[track_caller]
    pub fn call_once<F>(&self, f: F)
    where
        F: FnOnce(),
    {
        if self.state() != OnceState::Done {
            self.run(false, |_| f());
        }
    }

    /// [`call_once`](Self::call_once), but after a panic it runs `f` and tells it so.
    #[inline]
    #[track_caller]
    pub fn call_once_force<F>(&self, f: F)
    where
        F: FnOnce(OnceState),
    {
        if self.state() != OnceState::Done {
            self.run(true, f);
        }
    }

    #[cold]
    #[track_caller]
    fn run(&self, force: bool, f: impl FnOnce(OnceState)) {
        let _running = self.running.lock();
        let before = self.checked_state(force);
        if before != OnceState::Done {
            self.state.store(OnceState::InProgress as u8, Release);
            let mut run = Run(&self.state, OnceState::Poisoned);
            self.started.queue.notify_all();
            f(before);
            run.1 = OnceState::Done;
        }
    }

    pub(crate) fn checked_state(&self, force: bool) -> OnceState {
        let state = self.state();
        assert!(
            force || state != OnceState::Poisoned,
            "this Once was poisoned by a panic in an earlier closure"
        );
        state
    }
}

/// Publishes how a closure ended, even if it unwinds.
struct Run<'a>(&'a AtomicU8, OnceState);

impl Drop for Run<'_> {
    fn drop(&mut self) {
        // Release: pairs with `state`.
        self.0.store(self.1 as u8, Release);
    }
}

impl Default for Once {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.state();
        f.debug_struct("Once").field("state", &state).finish()
    }
}
