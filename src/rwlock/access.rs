//! What each kind of guard needs from the word.

use super::sleepers::Queue;
use super::state::{CLOSED, FAIR, READERS, READERS_TURN, State, UPGRADABLE, WRITER, WRITERS_TURN};
use crate::observe::hooks::Kind;

/// What a thread asks for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Read,
    /// A read that passes a waiting writer if other readers are inside.
    Recursive,
    Upgradable,
    Write,
    /// A write, by the holder of the upgradable guard.
    Upgrade,
}

impl Access {
    #[inline(always)]
    pub(super) fn kind(self) -> Kind {
        match self {
            Self::Read | Self::Recursive => Kind::Read,
            Self::Upgradable => Kind::Upgradable,
            Self::Write => Kind::Write,
            Self::Upgrade => Kind::Upgrade,
        }
    }

    /// Where the thread is counted once it sleeps. Only one can be upgrading.
    pub(super) fn queue(self) -> Option<Queue> {
        match self {
            Self::Read | Self::Recursive => Some(Queue::Readers),
            Self::Upgradable | Self::Write => Some(Queue::Writers),
            Self::Upgrade => None,
        }
    }

    /// The bits by which it is another thread's turn, where no holder is the cause of the wait.
    /// `is_next` says that the writers' turn is this thread's.
    pub(super) fn others_turn(self, state: State, is_next: bool) -> u32 {
        let drained = if state.is_drained() { CLOSED } else { 0 };
        let readers_turn = if state.is_readers_turn() {
            READERS_TURN
        } else {
            0
        };
        let writers_turn = if is_next { 0 } else { state.0 & WRITERS_TURN };
        match self {
            Self::Read | Self::Recursive => drained,
            Self::Upgrade => readers_turn,
            _ if state.has(WRITER | UPGRADABLE) => 0,
            // It waits for the readers anyway, and their exit wakes a writer.
            _ if state.has(CLOSED) && state.has(READERS) => 0,
            Self::Upgradable if is_next => 0,
            Self::Upgradable => writers_turn | drained,
            Self::Write => writers_turn | readers_turn,
        }
    }

    /// The word after the thread enters, if the holders and `CLOSED` allow it.
    pub(super) fn entered(self, state: State) -> Option<State> {
        let has_readers = state.has(READERS);
        match self {
            Self::Read => state.plus_reader(),
            Self::Recursive => state.plus_recursive_reader(),
            Self::Upgrade => {
                (!has_readers).then(|| state.without(UPGRADABLE | CLOSED).with(WRITER))
            }
            _ if state.has(WRITER | UPGRADABLE) => None,
            Self::Upgradable => (!has_readers || state.is_open())
                .then(|| state.without(CLOSED | WRITERS_TURN).with(UPGRADABLE)),
            Self::Write => {
                (!has_readers).then(|| state.without(CLOSED | WRITERS_TURN).with(WRITER))
            }
        }
    }

    /// The same for a thread that has given way, which only a fair unlock still keeps out.
    pub(super) fn barged(self, state: State) -> Option<State> {
        match self.others_turn(state, false) {
            0 => self.entered(state),
            _ if state.has(FAIR) => None,
            turn => self.entered(state.without(turn)),
        }
    }

    /// Whether only readers keep it out, and more could come.
    pub(super) fn needs_closing(self, state: State) -> bool {
        let is_writer = self == Self::Upgrade || self == Self::Write && !state.has(UPGRADABLE);
        is_writer && state.is_open()
    }
}
