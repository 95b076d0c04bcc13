//! What a thread in the slow path may do to the word, which depends on its role.

use std::num::NonZeroU32;

use super::state::State;

// Futex masks, so that a wake reaches the kind of sleeper that it is meant for.
pub(super) const WAITER: NonZeroU32 = NonZeroU32::new(1).unwrap();
pub(super) const HEIR: NonZeroU32 = NonZeroU32::new(2).unwrap();
pub(super) const LATECOMER: NonZeroU32 = NonZeroU32::new(4).unwrap();

/// How a thread in the slow path is entered in the word.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Newcomer,
    Waiter,
    Heir,
}

impl Role {
    /// The word after this thread takes the lock, if it may.
    pub(super) fn acquire(self, state: State) -> Option<State> {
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
    pub(super) fn leave(self, state: State) -> State {
        match self {
            Self::Newcomer => state,
            Self::Waiter => state.minus_waiter(),
            Self::Heir => state.without_heir().minus_waiter(),
        }
    }

    /// The word and the role with which a starving thread moves up, if it can.
    pub(super) fn promote(self, state: State) -> Option<(State, Self)> {
        match self {
            Self::Newcomer => Some((state.plus_waiter(), Self::Waiter)),
            Self::Waiter if !state.has_heir() => Some((state.with_heir(), Self::Heir)),
            _ => None,
        }
    }

    /// The word, the role and the futex mask with which this thread sleeps.
    pub(super) fn prepare_to_sleep(self, state: State) -> (State, Self, NonZeroU32) {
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
