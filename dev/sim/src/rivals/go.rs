//! Like the mutex of Go's runtime: one waiter spins, and the rest sleep on a stack.
//!
//! An unlock wakes the newest sleeper, and only if nobody spins. Now and then it wakes the oldest
//! regardless, which may then spin too.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::lock_api::RawMutex;
use futexkit_sys::os::{self, sync::AtomicU32};

use super::parker::Parker;
use super::pause;
use crate::machine::happens;

const HELD: u32 = 1;
const SPINNER: u32 = 2;
/// The rest of the word counts sleepers, where Go's points to them.
const SLEEPER: u32 = 4;

const SPINS: u32 = 4;
const PAUSES_A_SPIN: u32 = 30;
const OLDEST_PERCENT: u32 = 6;

const NEWEST: u32 = 1;
const OLDEST: u32 = 2;

pub struct Mutex {
    word: AtomicU32,
    sleepers: RefCell<VecDeque<Parker>>,
}

impl Mutex {
    fn replace(&self, old: u32, new: u32) -> bool {
        (self.word.compare_exchange(old, new, Relaxed, Relaxed)).is_ok()
    }
}

// SAFETY: only the thread that sets `HELD` enters.
unsafe impl RawMutex for Mutex {
    const INIT: Self = Self {
        word: AtomicU32::new(0),
        sleepers: RefCell::new(VecDeque::new()),
    };
    type Guard = ();

    fn lock(&self) {
        if self.try_lock().is_some() {
            return;
        }
        // `role` is `SPINNER` while that bit is this thread's.
        let (mut role, mut was_oldest, mut spins) = (0, false, 0);
        loop {
            let state = self.word.load(Relaxed);
            if state & HELD == 0 {
                let taken = match role {
                    SPINNER => self.replace(state, state - SPINNER + HELD),
                    _ => self.try_lock().is_some(),
                };
                if taken {
                    return;
                }
                continue;
            }
            if state & SPINNER == 0 && self.replace(state, state | SPINNER) {
                role = SPINNER;
            }
            if (role == SPINNER || was_oldest) && spins <= SPINS {
                match spins {
                    SPINS => os::yield_now(),
                    _ => pause(PAUSES_A_SPIN),
                }
                spins += 1;
                continue;
            }
            let parker = Parker::prepare();
            if self.replace(state, (state & !role) + SLEEPER) {
                self.sleepers.borrow_mut().push_back(parker);
                (role, was_oldest, spins) = (0, parker.park() == OLDEST, 0);
            }
        }
    }

    fn try_lock(&self) -> Option<()> {
        (self.word.fetch_or(HELD, Relaxed) & HELD == 0).then_some(())
    }

    fn is_locked(&self) -> bool {
        self.word.load(Relaxed) & HELD != 0
    }

    unsafe fn unlock(&self, (): ()) {
        if self.word.fetch_sub(HELD, Relaxed) < SLEEPER {
            return;
        }
        let oldest = happens(OLDEST_PERCENT);
        let pop =
            |state| (state >= SLEEPER && (oldest || state & SPINNER == 0)).then(|| state - SLEEPER);
        if self.word.try_update(Relaxed, Relaxed, pop).is_ok() {
            let (parker, message) = match oldest {
                true => (self.sleepers.borrow_mut().pop_front(), OLDEST),
                false => (self.sleepers.borrow_mut().pop_back(), NEWEST),
            };
            parker.expect("the word counts the stack").unpark(message);
        }
    }
}
