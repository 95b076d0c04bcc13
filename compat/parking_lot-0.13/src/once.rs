//! The methods of `Once` that differ from 0.12's.

use crate::shared::once::{Once, OnceState};
use crate::shared::request::Wait;

impl Once {
    /// A `Once` that will run nothing.
    #[inline]
    pub const fn new_completed() -> Once {
        Self::starting_as(OnceState::Done)
    }

    /// Whether a closure has returned. If so, what it did is visible.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.state().is_completed()
    }

    /// Waits until a closure has returned.
    ///
    /// # Panics
    ///
    /// If a closure panics first, or the last one did.
    #[inline]
    #[track_caller]
    pub fn wait(&self) {
        if !self.is_completed() {
            self.wait_slow(false);
        }
    }

    /// Waits until a closure has returned, however many panic first.
    #[inline]
    #[track_caller]
    pub fn wait_force(&self) {
        if !self.is_completed() {
            self.wait_slow(true);
        }
    }

    #[cold]
    #[track_caller]
    fn wait_slow(&self, force: bool) {
        let _running = self.running.lock();
        while !self.checked_state(force).is_completed() {
            // SAFETY: `_running` holds the mutex, which has no data.
            unsafe { self.started.wait(self.running.raw(), Wait::Forever) };
        }
    }
}

impl OnceState {
    /// Whether this is [`Poisoned`](Self::Poisoned).
    #[inline]
    pub const fn is_poisoned(self) -> bool {
        matches!(self, Self::Poisoned)
    }

    /// The same as [`is_poisoned`](Self::is_poisoned).
    #[inline]
    pub const fn poisoned(self) -> bool {
        self.is_poisoned()
    }

    /// Whether this is [`Done`](Self::Done).
    #[inline]
    pub const fn is_completed(self) -> bool {
        matches!(self, Self::Done)
    }

    /// The same as [`is_completed`](Self::is_completed).
    #[inline]
    pub const fn done(self) -> bool {
        self.is_completed()
    }
}
