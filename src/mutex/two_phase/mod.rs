//! The two-phase lock: spin while that is likely to pay, then sleep.
//!
//! This is the default. Pick the queue lock for strict order of arrival.
//! `state.rs` has the table of the word's bits.
//!
//! # One instruction each way
//!
//! Lock is a test-and-set of `HELD`. Unlock adds `HELD + TICK`, which clears the
//! top bit and counts the unlock. If `TICKS` was full, its carry sets `HELD` again:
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
//! - An awake waiter ends by sleeping, acquiring or timing out. It times out only
//!   of a held lock, and in all three cases sets `WAKE` if anyone is still counted.
//!
//! # Why nobody starves
//!
//! Sleepers are woken in turn. One that has waited `PATIENCE` and finds the lock
//! held becomes the heir, and the next unlock grants it the lock without clearing
//! `HELD`. A fair unlock grants it to whichever counted waiter looks first; threads
//! that arrive meanwhile stay uncounted, so that they cannot take it, until they too
//! are starving. A waiter that may accept a grant never sleeps on it and never times out of it.

mod state;
#[cfg(all(test, not(loom)))]
mod tests;

use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use lock_api::{GuardNoSend, RawMutex, RawMutexFair};

use self::state::{HELD, State, TICK, TICKS};
use crate::futex::{Deadline, Futex};
use crate::wait::machine::{self, Nanos};
use crate::wait::policy::sealed::Spin;
use crate::wait::policy::{Adaptive, SpinPolicy};
use crate::wait::{self, awake};

/// How long a thread lets others overtake it. Trades the longest wait against
/// hand-offs, each of which idles the lock for a wake-up.
const PATIENCE: Nanos = 1_000_000;

// Futex masks, so that a wake reaches the kind of sleeper that it is meant for.
const WAITER: NonZeroU32 = NonZeroU32::new(1).unwrap();
const HEIR: NonZeroU32 = NonZeroU32::new(2).unwrap();
const LATECOMER: NonZeroU32 = NonZeroU32::new(4).unwrap();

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
// `GRANTED`, which only the owner sets. Both acquire what the owner released.
unsafe impl<S: SpinPolicy> RawMutex for TwoPhase<S> {
    const INIT: Self = Self {
        word: Futex::new(0),
        policy: PhantomData,
    };
    type Guard = GuardNoSend;

    #[inline]
    fn lock(&self) -> GuardNoSend {
        if self.try_lock().is_none() {
            self.lock_slow(None);
        }
        GuardNoSend::new()
    }

    #[inline]
    fn try_lock(&self) -> Option<GuardNoSend> {
        // Acquire: pairs with `unlock` and `unlock_slow`.
        (self.word.fetch_or(HELD, Acquire) & HELD == 0).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        // Release: pairs with `try_lock` and the slow paths' acquisitions.
        if self.word.fetch_add(HELD + TICK, Release) & TICKS == TICKS {
            self.unlock_slow(false);
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        State(self.word.load(Relaxed)).is_held()
    }
}

// SAFETY: `unlock_slow` releases the lock or grants it to exactly one waiter.
unsafe impl<S: SpinPolicy> RawMutexFair for TwoPhase<S> {
    /// Hands the lock to a thread that has gone to sleep for it, if there is one.
    #[inline]
    unsafe fn unlock_fair(&self, guard: GuardNoSend) {
        if State(self.word.load(Relaxed)).surely_has_waiters() {
            self.unlock_slow(true);
        } else {
            // SAFETY: the caller holds the lock.
            unsafe { self.unlock(guard) }
        }
    }
}

/// How a thread in the slow path is entered in the word.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Newcomer,
    Waiter,
    Heir,
}

impl Role {
    /// The word after this thread takes the lock, if it may.
    fn acquire(self, state: State) -> Option<State> {
        match self {
            Self::Newcomer => (!state.is_held()).then(|| state.held()),
            Self::Waiter if !state.is_held() => Some(state.held().minus_waiter()),
            Self::Waiter => state
                .is_granted_to_any()
                .then(|| state.accepted().minus_waiter()),
            Self::Heir => state.is_granted().then(|| state.accepted().minus_waiter()),
        }
    }

    /// The word after this thread gives up on a lock that it may not take.
    fn leave(self, state: State) -> State {
        match self {
            Self::Newcomer => state,
            Self::Waiter => state.minus_waiter(),
            Self::Heir => state.without_heir().minus_waiter(),
        }
    }

    /// The word and the role with which a starving thread moves up, if it can.
    fn promote(self, state: State) -> Option<(State, Self)> {
        match self {
            Self::Newcomer => Some((state.plus_waiter(), Self::Waiter)),
            Self::Waiter if !state.has_heir() => Some((state.with_heir(), Self::Heir)),
            _ => None,
        }
    }

    /// The word, the role and the futex mask with which this thread sleeps.
    fn prepare_to_sleep(self, state: State) -> (State, Self, NonZeroU32) {
        match self {
            Self::Newcomer if state.is_granted_to_any() => {
                (state.with_latecomer(), self, LATECOMER)
            }
            Self::Newcomer => (state.plus_waiter().with_wake(), Self::Waiter, WAITER),
            Self::Waiter => (state.with_wake(), self, WAITER),
            Self::Heir => (state.with_wake(), self, HEIR),
        }
    }
}

impl<S: SpinPolicy> TwoPhase<S> {
    #[cold]
    pub(crate) fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        let mut role = Role::Newcomer;
        let mut first_sleep = None;
        let mut in_time = !wait::expired(deadline);
        let mut may_spin = true;
        loop {
            if in_time && std::mem::take(&mut may_spin) && self.spin(role, deadline) {
                return true;
            }
            let (word, state) = self.load();
            if let Some(acquired) = role.acquire(state) {
                if self.take(word, acquired) {
                    return true;
                }
            } else if !in_time {
                if self.replace(word, role.leave(state), Relaxed) {
                    return false;
                }
            } else if let Some((claim, next_role)) =
                role.promote(state).filter(|_| is_starving(first_sleep))
            {
                if self.replace(word, claim, Relaxed) {
                    role = next_role;
                    may_spin = true;
                }
            } else {
                let (asleep, next_role, mask) = role.prepare_to_sleep(state);
                if self.replace(word, asleep, Relaxed) {
                    role = next_role;
                    let since = machine::now();
                    first_sleep.get_or_insert(since);
                    in_time = wait::sleep(&self.word, asleep.0, Some(mask), deadline);
                    machine::note_woken(self.word.address(), since);
                    may_spin = true;
                }
            }
        }
    }

    /// The first phase. Returns true with the lock acquired.
    fn spin(&self, role: Role, deadline: Option<Deadline>) -> bool {
        let Some(mut spin) = S::Spin::start() else {
            return false;
        };
        if role == Role::Heir {
            awake::glance(|| State(self.word.load(Relaxed)).is_granted());
            return false;
        }
        let (word, state) = self.load();
        if role.acquire(state).is_some()
            || !state.has_room_to_spin()
            || !self.replace(word, state.plus_spinner(), Relaxed)
        {
            return false;
        }
        while spin.pause() && !wait::expired(deadline) {
            let (word, state) = self.load();
            if role
                .acquire(state)
                .is_some_and(|acquired| self.take(word, acquired.minus_spinner()))
            {
                return true;
            }
        }
        loop {
            let (word, state) = self.load();
            if self.replace(word, state.minus_spinner(), Relaxed) {
                return false;
            }
        }
    }

    /// Releases the lock or grants it. After that it uses only the address.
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
            let (next, sleeper) = if state.has_heir() {
                (state.granted(), state.wants_wake().then_some(HEIR))
            } else if fair && state.surely_has_waiters() {
                (state.granted(), Some(WAITER))
            } else {
                (state.released(), state.wants_wake().then_some(WAITER))
            };
            // Release: pairs with `try_lock` and `take`.
            if self.replace(word, next, Release) {
                if let Some(mask) = sleeper {
                    machine::note_wake(address);
                    address.wake_bitset(1, mask);
                }
                return;
            }
        }
    }

    /// Tries to acquire the lock by changing `word` to `acquired`.
    fn take(&self, word: u32, acquired: State) -> bool {
        // Acquire: pairs with `unlock` and `unlock_slow`.
        let taken = self.replace(word, acquired, Acquire);
        if taken && State(word).has_latecomers() {
            self.word.wake_bitset(u32::MAX, LATECOMER);
        }
        taken
    }

    fn load(&self) -> (u32, State) {
        let word = self.word.load(Relaxed);
        (word, State::current(word))
    }

    fn replace(&self, word: u32, new: State, order: Ordering) -> bool {
        self.word
            .compare_exchange(word, new.0, order, Relaxed)
            .is_ok()
    }
}

fn is_starving(first_sleep: Option<Nanos>) -> bool {
    first_sleep.is_some_and(|since| machine::now() - since >= PATIENCE)
}

super::timed_forms!(TwoPhase<S>, S: SpinPolicy);
super::common_traits!("TwoPhase", TwoPhase<S>, S: SpinPolicy);
