//! One-time initialisation, on one futex word.
//!
//! | Bit | Meaning | Set by | Cleared by |
//! |---|---|---|---|
//! | `RUNNING` | A closure is running | the caller that runs it | that caller |
//! | `DONE` | A closure returned; no other bit is set | that caller | nobody |
//! | `PANICKED` | A closure panicked, and none has returned | that caller, as it unwinds | whoever sets `DONE` |
//! | `SLEEPERS` | A thread may be asleep | that thread | the end of any closure |
//!
//! No wake-up is lost: threads sleep only on a value with `SLEEPERS`, and the swap that
//! clears it wakes them all.

use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use futexkit_sys::os;

use crate::futex::Futex;
use crate::wait::{self, spin};

const RUNNING: u32 = 1;
const DONE: u32 = 1 << 1;
const PANICKED: u32 = 1 << 2;
const SLEEPERS: u32 = 1 << 3;

/// Runs closures one at a time until one of them returns, and none after that.
///
/// A panic does not make it unusable: the panic goes on in its own thread, and the next
/// caller, waiting or new, runs its own closure.
///
/// ```
/// static SET_UP: futexkit::Once = futexkit::Once::new();
///
/// let mut runs = 0;
/// SET_UP.call_once(|| runs += 1);
/// SET_UP.call_once(|| runs += 1);
/// assert_eq!(runs, 1);
/// ```
#[derive(Default)]
pub struct Once {
    word: Futex,
    /// The thread whose closure is running, or zero. Relaxed: a thread looks only for itself.
    runner: AtomicUsize,
    /// Plain padding would have to outlive a `&self` whose last act lets a waiter free it.
    _padding: [AtomicU32; size_of::<usize>() / 8],
}

impl Once {
    /// A `Once` that has run nothing.
    #[inline]
    pub const fn new() -> Self {
        Self {
            word: Futex::new(0),
            runner: AtomicUsize::new(0),
            _padding: [const { AtomicU32::new(0) }; _],
        }
    }

    /// A `Once` that will run nothing.
    #[inline]
    pub const fn new_completed() -> Self {
        Self {
            word: Futex::new(DONE),
            runner: AtomicUsize::new(0),
            _padding: [const { AtomicU32::new(0) }; _],
        }
    }

    /// How far it has got. After [`OnceState::Done`], what the closure did is visible.
    #[inline]
    pub fn state(&self) -> OnceState {
        OnceState::of(self.load())
    }

    /// Whether a closure has returned. If so, what it did is visible.
    #[inline]
    pub fn is_completed(&self) -> bool {
        self.load() == DONE
    }

    /// Runs `f` unless a closure has returned, waiting first for any that is running.
    ///
    /// # Panics
    ///
    /// If called from inside a closure of the same `Once`, which it would wait for for ever.
    #[inline]
    pub fn call_once<F: FnOnce()>(&self, f: F) {
        self.call_once_force(|_| f());
    }

    /// [`call_once`](Self::call_once), but `f` is told [`OnceState::Poisoned`] if an
    /// earlier closure panicked, and [`OnceState::New`] if not.
    #[inline]
    pub fn call_once_force<F: FnOnce(OnceState)>(&self, f: F) {
        if !self.is_completed()
            && let Some(state) = self.begin()
        {
            let mut run = Run {
                word: &self.word,
                runner: &self.runner,
                outcome: PANICKED,
            };
            f(state);
            run.outcome = DONE;
        }
    }

    /// Waits until a closure has returned, however many panic first.
    ///
    /// # Panics
    ///
    /// As [`call_once`](Self::call_once).
    #[inline]
    pub fn wait(&self) {
        if !self.is_completed() {
            self.wait_for_word(|word| word == DONE);
        }
    }

    /// The same as [`wait`](Self::wait).
    #[inline]
    pub fn wait_force(&self) {
        self.wait();
    }

    /// Wins the right to run a closure, or returns `None` once another has returned.
    #[cold]
    fn begin(&self) -> Option<OnceState> {
        loop {
            let word = self.wait_for_word(|word| word & RUNNING == 0);
            if word == DONE {
                return None;
            }
            // Acquire: pairs with the end of a `Run` that panicked.
            let begun = (self.word).compare_exchange(word, word | RUNNING, Acquire, Relaxed);
            if begun.is_ok() {
                self.runner.store(os::thread_address(), Relaxed);
                return Some(OnceState::of(word));
            }
        }
    }

    /// Returns a value of the word that is `wanted`.
    #[cold]
    fn wait_for_word(&self, wanted: fn(u32) -> bool) -> u32 {
        if !wanted(self.load()) {
            assert!(
                self.runner.load(Relaxed) != os::thread_address(),
                "deadlock: a Once was called from inside its own closure"
            );
            spin::for_signal(None, || wanted(self.load()));
        }
        loop {
            let word = self.load();
            if wanted(word) {
                return word;
            }
            let asleep = word | SLEEPERS;
            if self
                .word
                .compare_exchange(word, asleep, Relaxed, Relaxed)
                .is_ok()
            {
                wait::sleep(&self.word, asleep, None, None);
            }
        }
    }

    #[inline]
    fn load(&self) -> u32 {
        // Acquire: pairs with the end of a `Run`.
        self.word.load(Acquire)
    }
}

/// Publishes how a closure ended, even if it unwinds.
struct Run<'a> {
    word: &'a Futex,
    runner: &'a AtomicUsize,
    outcome: u32,
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        let address = self.word.address();
        self.runner.store(0, Relaxed);
        // Release: pairs with `load` and `begin`.
        if self.word.swap(self.outcome, Release) & SLEEPERS != 0 {
            address.wake(u32::MAX);
        }
    }
}

impl fmt::Debug for Once {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Once")
            .field("state", &self.state())
            .finish()
    }
}

/// How far a [`Once`] has got.
///
/// ```
/// use futexkit::{Once, OnceState};
///
/// let once = Once::new();
/// assert!(std::panic::catch_unwind(|| once.call_once(|| panic!())).is_err());
/// once.call_once_force(|before| assert_eq!(before, OnceState::Poisoned));
/// assert_eq!(once.state(), OnceState::Done);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnceState {
    /// No closure has started.
    New,
    /// The last closure panicked. This is only a report: the next caller runs its own.
    Poisoned,
    /// A closure is running.
    InProgress,
    /// A closure has returned.
    Done,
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

    #[inline]
    fn of(word: u32) -> Self {
        match word & !SLEEPERS {
            0 => Self::New,
            PANICKED => Self::Poisoned,
            DONE => Self::Done,
            _ => Self::InProgress,
        }
    }
}
