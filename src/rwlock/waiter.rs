//! The one loop in which every thread waits, and its moves on the word.

use std::num::NonZeroU32;

use super::access::Access;
use super::raw::{Refusal, RwLock, mask};
use super::sleepers::Queue;
use super::state::{
    CLOSED, FAIR, READERS, READERS_TURN, STARVING, State, UPGRADABLE, WAKE_READERS, WAKE_WRITER,
    WRITER, WRITERS_TURN,
};
use crate::futex::Deadline;
use crate::wait::attempt::{self, Attempt};
use crate::wait::spin;

struct Waiter<'a> {
    lock: &'a RwLock,
    access: Access,
    attempt: Attempt,
    place: Place,
    starving: bool,
    /// Whether it last slept with `mask::STARVING`.
    slept_starving: bool,
    /// Whether it has set `CLOSED`, and so clears it on a timeout.
    has_closed: bool,
    /// Whether it is a reader that has slept while a writer waited for other readers.
    has_awaited_readers: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Newcomer,
    /// It has slept because its count was full.
    Overflow,
    Counted,
}

impl RwLock {
    #[cold]
    pub(super) fn wait(&self, access: Access, deadline: Option<Deadline>) -> Result<(), Refusal> {
        let mut waiter = Waiter {
            lock: self,
            access,
            attempt: Attempt::new(deadline),
            place: Place::Newcomer,
            starving: false,
            slept_starving: false,
            has_closed: false,
            has_awaited_readers: false,
        };
        let outcome = loop {
            let writers = self.sleepers.length(Queue::Writers);
            waiter.starving = waiter.attempt.is_starving(writers);
            if waiter.try_enter() {
                break Ok(());
            }
            if waiter.place == Place::Newcomer && writers != 0 && waiter.is_dispensable() {
                spin::take_turns(deadline);
            }
            if spin::for_lock(deadline, || waiter.try_enter()) {
                break Ok(());
            }
            if let Some(outcome) = waiter.enter_or_sleep() {
                break outcome;
            }
        };
        match (access.queue(), waiter.place) {
            (Some(queue), Place::Counted) => self.leave(queue, outcome.is_err()),
            (Some(queue), Place::Overflow) => self.sleepers.wake_overflow(queue),
            _ => {}
        }
        outcome
    }

    /// Counts the caller out. The last of a queue takes the queue's bits with it.
    fn leave(&self, queue: Queue, gave_up: bool) {
        let (bits, count, mask) = match queue {
            Queue::Readers => (WAKE_READERS | READERS_TURN, u32::MAX, mask::READER),
            Queue::Writers => (WAKE_WRITER | WRITERS_TURN, 1, mask::WRITER),
        };
        let clear = |state: State| {
            let ends_offer = queue == Queue::Writers && state.is_drained();
            let bits = if ends_offer { bits | CLOSED } else { bits };
            state.has(bits).then(|| state.without(bits))
        };
        // A thread that has joined meanwhile may be asleep on those bits.
        let cleared = self.sleepers.leave(queue) && self.update(clear);
        // And a writer that gives up may have used up another's wake.
        if (cleared || gave_up && queue == Queue::Writers) && self.sleepers.length(queue) != 0 {
            self.word.wake_bitset(count, mask);
        }
    }
}

impl Waiter<'_> {
    /// One look of a spin. A writer closes the lock meanwhile.
    fn try_enter(&mut self) -> bool {
        let (word, state) = self.lock.load();
        if self.others_turn(state) != 0 {
            return false;
        }
        if let Some(entered) = self.entered(state) {
            if self.lock.commit(word, entered).is_some() {
                return true;
            }
            self.attempt.lose();
            return false;
        }
        if self.access.needs_closing(state) && self.attempt.in_time() {
            self.has_closed |= self.lock.commit(word, state.with(CLOSED)).is_some();
        }
        false
    }

    /// Ends the wait, or sleeps once and returns `None`.
    fn enter_or_sleep(&mut self) -> Option<Result<(), Refusal>> {
        let lock = self.lock;
        loop {
            let (word, mut state) = lock.load();
            let (mut turn, mut limit) = (self.others_turn(state), None);
            if turn != 0 && !state.has(FAIR) {
                let ahead = match turn & READERS_TURN {
                    0 => Queue::Writers,
                    _ => Queue::Readers,
                };
                limit = self.attempt.gives_way(lock.sleepers.length(ahead));
                if limit.is_none() {
                    state = state.without(std::mem::take(&mut turn));
                }
            }
            if let Some(entered) = self.entered(state).filter(|_| turn == 0) {
                if lock.commit(word, entered).is_some() {
                    return Some(Ok(()));
                }
            } else if self.access.queue() == Some(Queue::Readers) && state.is_full() {
                return Some(Err(Refusal::TooManyReaders));
            } else if !self.attempt.in_time() {
                lock.update(|state| self.timed_out(state));
                return Some(Err(Refusal::TimedOut));
            } else if self.is_dispensable() && self.attempt.rests(lock.sleepers.total()) {
                return None;
            } else if let Some(queue) = self.access.queue().filter(|_| self.place != Place::Counted)
            {
                // Counted, it could take what a fair unlock has kept for earlier threads.
                if queue == Queue::Writers && state.is_granted() && !self.starving {
                    (self.attempt).sleep(&lock.word, word, mask::LATECOMER, None);
                    return None;
                }
                if let Err(full) = lock.sleepers.join(queue) {
                    self.place = Place::Overflow;
                    (self.attempt).sleep(&lock.sleepers.word, full, queue.mask(), None);
                    return None;
                }
                if std::mem::replace(&mut self.place, Place::Counted) == Place::Overflow {
                    lock.sleepers.wake_overflow(queue);
                }
                continue;
            } else {
                let closes = turn == 0 && self.access.needs_closing(state);
                let (asleep, mask) = self.asleep(if closes { state.with(CLOSED) } else { state });
                // Even if nothing changes: the exchange publishes the count.
                if let Some(stored) = lock.commit(word, asleep) {
                    self.has_closed |= closes;
                    // The exchange has made the count fresh: the others may have come and gone.
                    if limit.is_some() && self.others_turn(State(stored)) == 0 {
                        continue;
                    }
                    self.slept_starving = mask.get() & mask::STARVING.get() != 0;
                    self.attempt.sleep(&lock.word, stored, mask, limit);
                    // Writers' time to go one after another begins when those readers have left.
                    let awaited_readers = mask == mask::READER && state.has(READERS);
                    if awaited_readers && !std::mem::replace(&mut self.has_awaited_readers, true) {
                        self.attempt.restart();
                    }
                    return None;
                }
            }
            self.attempt.lose();
        }
    }

    /// Whether it may nap or rest: not if the lock is closed or held open for this very thread.
    fn is_dispensable(&self) -> bool {
        let is_awaited = match self.access.queue() {
            Some(Queue::Readers) => {
                self.place == Place::Counted && self.lock.load().1.has(READERS_TURN)
            }
            Some(Queue::Writers) => self.has_closed,
            None => true,
        };
        !is_awaited && !self.starving
    }

    fn others_turn(&self, state: State) -> u32 {
        let is_alone =
            || self.place == Place::Counted && self.lock.sleepers.length(Queue::Writers) == 1;
        let is_next = match state.is_granted() {
            true => self.place == Place::Counted,
            false => self.attempt.was_woken() || self.starving || is_alone(),
        };
        self.access.others_turn(state, is_next)
    }

    fn entered(&self, state: State) -> Option<State> {
        match self.access {
            // It has missed an opening, perhaps for want of a CPU. Its turn would cost writers more.
            Access::Read if self.starving && self.attempt.was_woken() => {
                return Access::Recursive.entered(state);
            }
            Access::Read | Access::Recursive => return self.access.entered(state),
            _ => {}
        }
        let mut entered = self.access.entered(state)?;
        if self.place == Place::Counted {
            // It may have used up a wake, so it asks for one on behalf of the rest.
            entered = entered.with(WAKE_WRITER);
        }
        if !entered.has(WAKE_WRITER) || state.has(FAIR) {
            return Some(entered);
        }
        // Those behind a starving writer may have starved too. The first that has not ends the turn.
        if self.starving
            && self.attempt.was_woken()
            && self.access != Access::Upgrade
            && state.has(WRITERS_TURN)
        {
            entered = entered
                .with(WRITERS_TURN)
                .set(STARVING, self.slept_starving);
        }
        // Readers that were slow enough to put a writer to sleep stay out for the other sleepers too.
        let has_slept =
            self.attempt.was_woken() || self.access == Access::Upgrade && !self.has_closed;
        entered = entered.set(CLOSED, state.has(CLOSED) && has_slept);
        Some(entered)
    }

    /// The word after this thread gives up, if that changes it.
    fn timed_out(&self, state: State) -> Option<State> {
        match self.access {
            Access::Upgrade if self.has_closed || state.has(WRITER) => {
                Some(state.without(WRITER | CLOSED))
            }
            Access::Write if self.has_closed && !state.has(WRITER | UPGRADABLE) => {
                Some(state.without(CLOSED))
            }
            _ => None,
        }
    }

    /// The word and the futex mask with which this thread sleeps.
    fn asleep(&self, state: State) -> (State, NonZeroU32) {
        let claims_turn = self.starving && !state.has(FAIR);
        match self.access {
            Access::Read | Access::Recursive if claims_turn && state.is_written() => {
                (state.with(WAKE_READERS | READERS_TURN), mask::READER)
            }
            Access::Read | Access::Recursive => (state.with(WAKE_READERS), mask::READER),
            Access::Upgrade => (state.set(WRITER, state.has(CLOSED)), mask::UPGRADER),
            Access::Upgradable | Access::Write if !claims_turn => {
                (state.with(WAKE_WRITER), mask::WRITER)
            }
            _ if !attempt::jumps_queue(self.lock.sleepers.length(Queue::Writers)) => {
                (state.with(WAKE_WRITER | WRITERS_TURN), mask::WRITER)
            }
            Access::Upgradable | Access::Write => {
                let mut mask = mask::WRITER | mask::STARVING;
                if self.access == Access::Write {
                    mask |= mask::STARVING_TO_WRITE;
                }
                (state.with(WAKE_WRITER | WRITERS_TURN | STARVING), mask)
            }
        }
    }
}
