//! The two-phase lock: spin while that is likely to pay, then sleep.
//!
//! This is the default. Pick the queue lock for strict order of arrival.
//! `state.rs` has the table of the word's bits, and `waiter.rs` the waiting loop.
//!
//! # One instruction each way
//!
//! Lock is a test-and-set of `HELD`. Unlock subtracts `HELD` and adds a `TICK` in
//! one step, to count the unlock for spinners. If `TICKS` was full, its carry sets `HELD` again:
//! the caller still owns the lock and finishes in `unlock_slow`. A waiter that
//! needs something from the owner fills `TICKS`. So the fast paths stay fast however
//! many threads spin or sleep, and every decision is made before the release.
//!
//! # Why no wake-up is lost
//!
//! While any counted waiter sleeps, either the lock is held with `WAKE` set, or
//! some counted waiter is awake or about to be woken.
//!
//! - A waiter sleeps only on a value with `HELD` and `WAKE`.
//! - The unlock that clears `WAKE` wakes a waiter. If none is in the kernel, all
//!   are awake. Later unlocks wake nobody while that thread is on its way.
//! - A waiter that rests is awake in this sense, and so can delay the others by its rest.
//! - An awake waiter ends by sleeping, acquiring or timing out. It times out only
//!   of a lock that has an owner, and in all three cases sets `WAKE` if anyone is still counted.
//!
//! # Why nobody starves
//!
//! Sleepers are woken in turn. One that is starving and finds the lock held sets `OFFER`. The next
//! unlock then leaves `HELD` set, so that the fast path fails, and wakes that waiter first. Other
//! threads give way to it for a short time, as `wait::attempt` describes.
//!
//! A fair unlock *grants* the lock, with no time limit, to whichever counted waiter looks first.
//! Threads that arrive meanwhile stay uncounted, so that they cannot take it, unless they are
//! starving. A counted waiter never sleeps on a grant and never times out of it.

mod state;
#[cfg(all(test, not(futexkit_loom)))]
mod tests;
mod waiter;

use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use lock_api::{GuardNoSend, RawMutex, RawMutexFair};

use self::state::{HELD, State, TICK, TICKS};
use self::waiter::{Waiter, mask};
use crate::futex::{Deadline, Futex};
use crate::mutex::Lock;
use crate::observe::hooks::{self, Kind};
use crate::wait::attempt;
use crate::wait::policy::{Adaptive, SpinPolicy};

/// The raw lock of [`Mutex`](crate::Mutex): spins as the policy `S` says, then
/// sleeps on its own 32-bit word.
///
/// ```
/// use futexkit::{lock_api, raw};
///
/// let mutex = lock_api::Mutex::<raw::TwoPhase<raw::Rounds<100>>, _>::new(0);
/// let guard = mutex.lock();
/// lock_api::MutexGuard::unlock_fair(guard);
/// ```
#[repr(transparent)]
pub struct TwoPhase<S: SpinPolicy = Adaptive> {
    word: Futex,
    policy: PhantomData<S>,
}

// SAFETY: a thread owns the lock by setting `HELD` when it was clear, or by clearing
// `HANDOFF`, which only the owner sets. Both acquire what the owner released.
unsafe impl<S: SpinPolicy> RawMutex for TwoPhase<S> {
    const INIT: Self = Self {
        word: Futex::new(0),
        policy: PhantomData,
    };
    type Guard = GuardNoSend;

    #[cfg_attr(not(feature = "observe"), inline)]
    #[cfg_attr(feature = "observe", inline(always), track_caller)]
    fn lock(&self) -> GuardNoSend {
        if !hooks::taken(self, Kind::Mutex, self.lock_fast()) {
            self.lock_contended(None);
        }
        GuardNoSend::new()
    }

    #[cfg_attr(not(feature = "observe"), inline)]
    #[cfg_attr(feature = "observe", inline(always), track_caller)]
    fn try_lock(&self) -> Option<GuardNoSend> {
        let is_handed_off = || State(self.word.load(Relaxed)).is_handed_off();
        let acquired = self.lock_fast() || is_handed_off() && self.take_offer();
        hooks::taken(self, Kind::Mutex, acquired).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        hooks::releasing(self, Kind::Mutex);
        // Release: pairs with `lock_fast` and `take`.
        if self.word.fetch_sub(HELD - TICK, Release) & TICKS == TICKS {
            self.unlock_slow(false);
        }
    }

    /// It is true, too, while the lock is on its way to a waiter.
    #[inline]
    fn is_locked(&self) -> bool {
        State(self.word.load(Relaxed)).is_held()
    }
}

// SAFETY: `unlock_slow` releases the lock or hands it to exactly one thread.
unsafe impl<S: SpinPolicy> RawMutexFair for TwoPhase<S> {
    /// Hands the lock to a thread that has gone to sleep for it, if there is one.
    #[inline]
    unsafe fn unlock_fair(&self, guard: GuardNoSend) {
        if State(self.word.load(Relaxed)).surely_has_waiters() {
            hooks::releasing(self, Kind::Mutex);
            self.unlock_slow(true);
        } else {
            // SAFETY: the caller holds the lock.
            unsafe { self.unlock(guard) }
        }
    }
}

impl<S: SpinPolicy> TwoPhase<S> {
    #[inline]
    fn lock_fast(&self) -> bool {
        // Acquire: pairs with `unlock` and `unlock_slow`.
        self.word.fetch_or(HELD, Acquire) & HELD == 0
    }

    #[cold]
    fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        Waiter::lock::<S>(&self.word, deadline)
    }

    #[cold]
    fn take_offer(&self) -> bool {
        attempt::give_way_while(|| State::current(self.word.load(Relaxed)).is_offered());
        loop {
            let word = self.word.load(Relaxed);
            let state = State::current(word);
            if state.is_held() && !state.is_offered() {
                return false;
            } else if take(&self.word, word, state.taken()) {
                return true;
            }
        }
    }

    /// Releases the lock or hands it off. After that it uses only the address.
    #[cold]
    fn unlock_slow(&self, fair: bool) {
        let address = self.word.address();
        loop {
            let word = self.word.load(Relaxed);
            let state = if State(word).names_nobody() {
                State(word)
            } else {
                State::current(word)
            };
            let next = if fair && state.surely_has_waiters() {
                state.granted()
            } else if state.wants_offer() {
                state.offered()
            } else {
                state.released()
            };
            // Release: pairs with `lock_fast` and `take`.
            if (self.word.compare_exchange(word, next.0, Release, Relaxed)).is_ok() {
                let wake = |mask| address.wake_bitset(1, mask) != 0;
                if state.wants_wake() && !(state.has_starving_sleeper() && wake(mask::STARVING)) {
                    wake(mask::WAITER);
                }
                return;
            }
        }
    }
}

/// Tries to acquire the lock by changing `seen` to `taken`.
fn take(word: &Futex, seen: u32, taken: State) -> bool {
    // Acquire: pairs with `unlock` and `unlock_slow`.
    let acquired = word
        .compare_exchange(seen, taken.0, Acquire, Relaxed)
        .is_ok();
    if acquired && State(seen).has_latecomers() {
        word.wake_bitset(u32::MAX, mask::LATECOMER);
    }
    acquired
}

super::timed_forms!(TwoPhase<S>, S: SpinPolicy);
super::common_traits!("TwoPhase", TwoPhase<S>, S: SpinPolicy);
