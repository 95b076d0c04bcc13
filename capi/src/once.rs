//! One-time initialisation. `once.c` calls the routine between the two steps here, since a
//! cancellation must not unwind through Rust.
//!
//! Unlike `futexkit::Once`, and like pthread's, it starts afresh in the child of a fork.
//!
//! | Word | Meaning |
//! |---|---|
//! | `0` | No routine has returned, and none runs |
//! | `running()` | A routine runs in the process with that fork stamp. In any other, as `0` |
//! | `running() + SLEEPERS` | The same, and a thread may be asleep |
//! | `DONE` | A routine has returned |
//!
//! No wake-up is lost: threads sleep only on a value with `SLEEPERS`, and the end of a routine,
//! which clears it, wakes them all.

use std::cell::Cell;
use std::ffi::c_void;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit::RawThreadId;
use futexkit::futex::Futex;
use futexkit::lock_api::GetThreadId;
use futexkit_sys::stamp::Field;
use libc::{EDEADLK, c_int};

use crate::arguments::{Outcome, require, view};
use crate::detectors::{Effect, observe};

const DONE: u32 = 1;
const SLEEPERS: u32 = 1 << 1;
const RUNNING: u32 = 1 << 2;

/// Remembers whether a routine has run. Zeroed, none has.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_once_t {
    opaque: [u64; 2],
}

unsafe extern "C" {
    /// Calls `routine(argument)` unless a routine has returned under `once`, waiting first for
    /// any that is running. `argument` may be null, and errno is as the routine leaves it.
    /// EDEADLK from inside the routine. If it is cancelled, exits its thread or throws, or its
    /// process is forked meanwhile, the next caller runs its own. It must not leave by longjmp,
    /// or switch to another coroutine.
    pub fn futexkit_once(
        once: *mut futexkit_once_t,
        routine: Option<unsafe extern "C" fn(*mut c_void)>,
        argument: *mut c_void,
    ) -> c_int;
}

#[repr(C)]
struct Stored {
    word: Futex,
    /// The thread whose routine runs, or zero. Relaxed: a thread looks only for itself.
    runner: AtomicUsize,
}

fn running() -> u32 {
    Field::new(!0 << 3).now() | RUNNING
}

impl Stored {
    #[inline]
    fn load(&self) -> u32 {
        // Acquire: pairs with `once_c_end`.
        self.word.load(Acquire)
    }

    /// Returns whether the caller is to run its routine.
    #[cold]
    fn begin(&self) -> Outcome<bool> {
        let (running, caller) = (running(), RawThreadId.nonzero_thread_id().get());
        loop {
            let word = self.load();
            if word == DONE {
                return Ok(false);
            }
            require(self.runner.load(Relaxed) != caller, EDEADLK)?;
            let is_taken = word & !SLEEPERS == running;
            let next = if is_taken { word | SLEEPERS } else { running };
            // Acquire: as in `load`, after a routine that did not return.
            if self
                .word
                .compare_exchange(word, next, Acquire, Relaxed)
                .is_err()
            {
                continue;
            }
            if !is_taken {
                self.runner.store(caller, Relaxed);
                return Ok(true);
            }
            _ = self.word.wait(next);
        }
    }
}

/// Gives -1 if the caller is to run its routine and then end it.
/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn once_c_begin(once: *mut futexkit_once_t) -> c_int {
    let runs = Cell::new(false);
    let error = observe(once, Effect::Acquires, || {
        // SAFETY: the crate's contract; zeroes are a new `Stored`.
        let once: &Stored = unsafe { view(once) }?;
        runs.set(once.load() != DONE && once.begin()?);
        Ok(())
    });
    if runs.get() { -1 } else { error }
}

/// cbindgen:ignore
#[unsafe(no_mangle)]
unsafe extern "C" fn once_c_end(once: *mut futexkit_once_t, returned: bool) {
    observe(once, Effect::Releases, move || {
        // SAFETY: the crate's contract.
        let once: &Stored = unsafe { view(once) }?;
        let address = once.word.address();
        once.runner.store(0, Relaxed);
        // If the routine forked, another may have returned in the child meanwhile.
        let end = |word| (word != DONE).then_some(if returned { DONE } else { 0 });
        // Release: pairs with `load` and `begin`.
        let before = once.word.try_update(Release, Relaxed, end);
        if before.is_ok_and(|word| word & SLEEPERS != 0) {
            address.wake(u32::MAX);
        }
        Ok(())
    });
}
