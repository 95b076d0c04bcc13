//! The loop in which a thread waits, and its moves on the word.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

use super::state::{State, TICKS};
use crate::futex::{Deadline, Futex};
use crate::wait::attempt::{self, Attempt};
use crate::wait::policy::SpinPolicy;

/// Futex masks, so that a wake reaches the kind of sleeper that it is meant for.
pub(super) mod mask {
    use std::num::NonZeroU32;

    pub const WAITER: NonZeroU32 = NonZeroU32::new(1).unwrap();
    pub const STARVING: NonZeroU32 = NonZeroU32::new(2).unwrap();
    pub const LATECOMER: NonZeroU32 = NonZeroU32::new(4).unwrap();
}

pub(super) struct Waiter<'a> {
    word: &'a Futex,
    attempt: Attempt,
    /// Whether it is one of `WAITERS`.
    counted: bool,
    starving: bool,
    /// Whether it last slept with `mask::STARVING`.
    slept_starving: bool,
}

impl<'a> Waiter<'a> {
    /// Returns whether it acquired the lock before the deadline.
    pub(super) fn lock<S: SpinPolicy>(word: &'a Futex, deadline: Option<Deadline>) -> bool {
        let mut waiter = Self {
            word,
            attempt: Attempt::new(deadline),
            counted: false,
            starving: false,
            slept_starving: false,
        };
        loop {
            let waiters = State(word.load(Relaxed)).waiters();
            waiter.starving = waiter.attempt.is_starving(waiters);
            let barges = !waiter.counted && waiters != 0;
            if waiter.counted && waiter.try_take()
                || S::spin(
                    barges,
                    deadline,
                    || word.load(Relaxed) & TICKS,
                    || waiter.try_take(),
                )
            {
                return true;
            }
            if let Some(acquired) = waiter.take_or_sleep() {
                return acquired;
            }
        }
    }

    #[inline]
    fn try_take(&self) -> bool {
        let word = self.word.load(Relaxed);
        let state = State::current(word);
        self.may_take(state) && self.take(word, state)
    }

    /// Makes one change to the word: acquires, times out, or sleeps once and returns `None`.
    fn take_or_sleep(&mut self) -> Option<bool> {
        loop {
            let word = self.word.load(Relaxed);
            let state = State::current(word);
            let is_for_others = state.is_offered() && !self.may_take(state);
            let limit = is_for_others
                .then(|| self.attempt.gives_way(state.waiters()))
                .flatten();
            if self.may_take(state) || is_for_others && limit.is_none() {
                if self.take(word, state) {
                    return Some(true);
                }
            } else if !self.attempt.in_time() {
                if !self.counted || self.replace(word, state.minus_waiter()) {
                    return Some(false);
                }
            } else if state.is_granted() && self.starving {
                // One fair unlock after another could keep a latecomer out for ever.
                self.counted = self.replace(word, state.plus_waiter());
            } else if !self.starving && self.attempt.rests(state.waiters()) {
                return None;
            } else {
                let (asleep, mask) = self.asleep(state);
                if self.replace(word, asleep) {
                    self.counted = mask != mask::LATECOMER;
                    self.slept_starving = mask == mask::WAITER | mask::STARVING;
                    self.attempt.sleep(self.word, asleep.0, mask, limit);
                    return None;
                }
            }
            self.attempt.lose();
        }
    }

    /// Whether the lock is this thread's for the taking, with no need to give way.
    fn may_take(&self, state: State) -> bool {
        let is_alone = self.counted && state.waiters() == 1;
        !state.is_held()
            || state.is_granted() && self.counted
            || state.is_offered() && (self.attempt.was_woken() || self.starving || is_alone)
    }

    fn take(&self, word: u32, state: State) -> bool {
        let mut taken = state.taken();
        // Those behind a starving waiter may have starved too. The first that has not ends the offers.
        if state.is_offered() && self.starving && self.attempt.was_woken() && self.counted {
            taken = match self.slept_starving {
                true => taken.with_starving_sleeper(),
                false => taken.with_offer(),
            };
        }
        super::take(
            self.word,
            word,
            if self.counted {
                taken.minus_waiter()
            } else {
                taken
            },
        )
    }

    /// The word and the futex mask with which this thread sleeps.
    fn asleep(&self, state: State) -> (State, NonZeroU32) {
        if state.is_granted() {
            // Counted, it could take what is kept for earlier threads.
            return (state.with_latecomer(), mask::LATECOMER);
        }
        let state = if self.counted {
            state
        } else {
            state.plus_waiter()
        }
        .with_wake();
        match self.starving {
            true if attempt::jumps_queue(state.waiters()) => {
                (state.with_starving_sleeper(), mask::WAITER | mask::STARVING)
            }
            true => (state.with_offer(), mask::WAITER),
            false => (state, mask::WAITER),
        }
    }

    fn replace(&self, word: u32, new: State) -> bool {
        (self.word.compare_exchange(word, new.0, Relaxed, Relaxed)).is_ok()
    }
}
