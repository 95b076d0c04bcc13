//! Model checks of the shipped source: one module a primitive. Run them with
//! `dev/scripts/loom`; `docs/verification.md` says what they show.
//!
//! # What fails a model
//!
//! | Message | Meaning |
//! |---|---|
//! | `a thread sleeps for ever` | Every unfinished thread is blocked: a lost wake-up or a deadlock. The changes of words that led there come before it |
//! | `Causality violation` | Nothing orders two accesses to plain data, or an access and a drop: no exclusion, a weak `Ordering`, or a lock or queue node in use while it is freed |
//! | `used after it was dropped` | An access to a freed lock or to a node that has left the stack |
//! | `an idle lock made a system call` | Waiters left a mark in the word |
//! | `never reached` | A model no longer makes a change of state that it exists to check |
//! | `exceeded maximum number of branches` | A livelock |
//!
//! `LOOM_LOCATION=1` adds source locations to a causality violation. A model that fails with a
//! lock held ends the whole run.
//!
//! # Adding a model
//!
//! Give each primitive a module in `tests/loom/`. A mutex gets the common scenes from one line,
//! `common_models!(Raw, 3, 2)`, with the preemptions for two and for three threads. Anything else
//! looks like this:
//!
//! ```ignore
//! Model::preemptions(3).check(|| {
//!     let mutex = Arc::new(Bit31Mutex::new(Data::new()));
//!     let other = spawn(&mutex, |mutex| mutex.lock().bump());
//!     mutex.lock().bump();
//!     other.join();
//!     assert_eq!(mutex.lock().get(), 2);
//! });
//! ```
//!
//! - The primitive must use `Futex` and `os::sync`'s atomics and cell, none of them in a `static`.
//!   Its spin loops must call `os::yield_now`.
//! - Start threads with `support::spawn`, and join them before the shared value is dropped.
//! - `os::settle()` runs the other threads until they block, which sets a scene at no cost in
//!   preemptions. It orders no memory.
//! - `os::fork()`, before any thread starts, changes the generation and the thread IDs.
//! - `os::unwind()` panics as far as `os::catch`. No other thread runs meanwhile.
//! - `Model` has the bounds. The longer three-thread models allow no spurious wake-up or stale read.
//! - The waiting policy gives its plain answers, so threads sleep at once and never starve, unless the
//!   model has `decisions` or `starving`. `Report::after` shows what another answer led to.
//! - A thread that gives way sleeps until it is woken, unless the model has `timeouts` or `timers`.
//! - A model that `needs more WORDS` or `CELLS` takes `roomy`.
//! - Use the `_for` forms with `LONG`. The `_until` forms read the real clock.
//!
//! Then add a few faults to `dev/scripts/faults.toml`. Each gives the text to replace, the model that
//! must fail and the message to expect. A fault that no longer applies fails the script.

#![cfg(futexkit_loom)]

mod asymmetric;
mod awake;
mod barrier;
mod bit31;
mod cancel;
mod channel;
mod condvar;
mod kernel;
mod monitor;
mod mutex;
mod once;
mod park;
mod pi;
mod pi_condvar;
mod queue;
mod read_mostly;
mod rwlock;
mod select;
mod semaphore;
#[cfg(feature = "spin")]
mod spin;
mod support;
#[cfg(feature = "async")]
mod task;
mod textbook;
mod two_phase;
