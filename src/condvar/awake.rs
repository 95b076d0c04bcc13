//! Threads that wait awake in front of another library's condition variables. The preload uses it.
//!
//! The library knows nothing of such a thread, so each notification passes through here first. A
//! waiter takes a slot before it lets its mutex go. If no notification comes soon, it enters the
//! library's wait, and gives that a [`Ticket`] to unlock in place of the mutex.
//!
//! | State | Meaning | Leaves it |
//! |---|---|---|
//! | `FREE` | | waiter: `join` |
//! | `JOINING` | The waiter still holds its mutex | waiter: `join` |
//! | `AWAKE` | Only the slot knows of the waiter | notifier; waiter: `enter`, `leave` |
//! | `RESERVED` | A broadcast has claimed it, and is still using the condition variable | that notifier |
//! | `NOTIFIED` | It will return, and never touch the condition variable | waiter: `leave` |
//! | `ENTERED` | It is in the library's wait, or on its way there if its ticket is held | notifier; waiter: `leave` |
//! | `REVOKED` | As `ENTERED`, but a notifier is still using the ticket or the condition variable | that notifier |
//!
//! No notification is lost. One that finds `AWAKE` claims the waiter. Any other goes on to the
//! library, which has registered each waiter whose ticket it has unlocked. A ticket that is still
//! held is revoked first, so either that waiter is registered or its wait fails at once, which
//! counts as being notified. Only then can a signal wake a second thread. No notifier waits for a
//! waiter, which may be paused. It may wait for another notifier's `REVOKED`, and all take those in
//! the order of the slots.

use std::array;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use futexkit_sys::os;
use futexkit_sys::os::sync::hint::{AtomicUsize, spin_loop};
use futexkit_sys::os::sync::{AtomicU32, fence};

use crate::wait::nap;

const FREE: u32 = 0;
const JOINING: u32 = 1;
const AWAKE: u32 = 2;
const RESERVED: u32 = 3;
const NOTIFIED: u32 = 4;
const ENTERED: u32 = 5;
const REVOKED: u32 = 6;
/// The higher bits number the waits, to tell the oldest, and one from the next in a slot.
const STATE: u32 = 7;

/// As many as fit a cache line.
const SLOTS: usize = 4;

const fn with_state(word: u32, state: u32) -> u32 {
    word & !STATE | state
}

/// A mutex that the library's wait unlocks once it has registered the waiter, and not before.
pub trait Ticket {
    /// How often a notifier looks at a held ticket before it revokes it. Trades its time, if the
    /// waiter is not running, against waking a second thread.
    const LOOKS: u32;

    /// Acquire: pairs with the library's unlock.
    fn is_held(&self) -> bool;

    /// Makes the unlock fail if it is yet to come, and the wait with it. Harmless after it.
    fn revoke(&self);
}

/// The slots of some condition variables, each known by its address.
#[derive(Debug)]
#[repr(C, align(64))]
pub struct AwakeWaiters<T> {
    words: [AtomicU32; SLOTS],
    /// Relaxed: the word publishes it.
    condvars: [AtomicUsize; SLOTS],
    /// Relaxed: it only orders the waiters.
    last_wait: AtomicU32,
    tickets: [T; SLOTS],
}

/// One waiter's slot.
#[derive(Debug)]
pub struct Slot<'a, T> {
    word: &'a AtomicU32,
    ticket: &'a T,
    wait: u32,
}

impl<T: Ticket> AwakeWaiters<T> {
    /// With no waiters.
    pub const fn new(tickets: [T; SLOTS]) -> Self {
        Self {
            words: [const { AtomicU32::new(FREE) }; SLOTS],
            condvars: [const { AtomicUsize::new(0) }; SLOTS],
            last_wait: AtomicU32::new(0),
            tickets,
        }
    }

    /// A hint that `join` would find a slot.
    pub fn has_room(&self) -> bool {
        self.words.iter().any(|word| word.load(Relaxed) == FREE)
    }

    /// Call with the mutex held. Whoever makes `is_open` false and then calls [`drain`](Self::drain)
    /// leaves no waiter that the library does not know of.
    pub fn join(&self, condvar: usize, is_open: impl FnOnce() -> bool) -> Option<Slot<'_, T>> {
        // Acquire: pairs with `leave`.
        let take = |word: &AtomicU32| word.compare_exchange(FREE, JOINING, Acquire, Relaxed);
        let index =
            (self.words.iter()).position(|it| it.load(Relaxed) == FREE && take(it).is_ok())?;
        let word = &self.words[index];
        // SeqCst: pairs with the fence in `drain`.
        fence(SeqCst);
        if !is_open() {
            word.store(FREE, Release);
            return None;
        }
        let wait = self.last_wait.fetch_add(STATE + 1, Relaxed);
        self.condvars[index].store(condvar, Relaxed);
        // Release: pairs with `waiters`.
        word.store(wait | AWAKE, Release);
        let ticket = &self.tickets[index];
        Some(Slot { word, ticket, wait })
    }

    /// The index and word of each slot that waits on `condvar`.
    #[inline]
    fn waiters(&self, condvar: usize) -> impl Iterator<Item = (usize, u32)> {
        // Acquire: pairs with `join`, `enter`, `let_go` and `leave`.
        let words = self.words.iter().map(|word| word.load(Acquire));
        (words.enumerate()).filter(move |&(index, word)| {
            matches!(word & STATE, AWAKE | ENTERED | REVOKED)
                && self.condvars[index].load(Relaxed) == condvar
        })
    }

    /// Release: pairs with `is_notified`. Acquire: a failure may find `enter`.
    fn claim(&self, index: usize, word: u32, state: u32) -> bool {
        let claimed = with_state(word, state);
        (self.words[index].compare_exchange(word, claimed, Release, Acquire)).is_ok()
    }

    /// Notifies a waiter. `signal` is the library's, which is called unless one was awake.
    #[inline]
    pub fn notify_one<R>(&self, condvar: usize, signal: impl FnOnce() -> R) -> Option<R> {
        loop {
            let mut oldest: Option<(usize, u32)> = None;
            let mut entered = [None; SLOTS];
            for (index, word) in self.waiters(condvar) {
                if word & STATE != AWAKE {
                    entered[index] = Some(word);
                } else if oldest.is_none_or(|(_, old)| word.wrapping_sub(old).cast_signed() < 0) {
                    oldest = Some((index, word));
                }
            }
            let Some((index, word)) = oldest else {
                let kept = array::from_fn(|index| self.settle(index, entered[index]?));
                let result = signal();
                self.let_go(kept);
                return Some(result);
            };
            if self.claim(index, word, NOTIFIED) {
                return None;
            }
        }
    }

    /// Notifies every waiter. `broadcast` is the library's.
    #[inline]
    pub fn notify_all<R>(&self, condvar: usize, broadcast: impl FnOnce() -> R) -> R {
        let mut kept = [None; SLOTS];
        for (index, word) in self.waiters(condvar) {
            kept[index] = if word & STATE == AWAKE && self.claim(index, word, RESERVED) {
                Some(with_state(word, NOTIFIED))
            } else {
                self.settle(index, word)
            };
        }
        let result = broadcast();
        self.let_go(kept);
        result
    }

    /// Gives each slot that this notifier has kept its next word. Let go before the library's call, a
    /// waiter could free the condition variable, or wait again and be woken twice.
    #[inline]
    fn let_go(&self, kept: [Option<u32>; SLOTS]) {
        for (word, next) in self.words.iter().zip(kept) {
            if let Some(next) = next {
                // Release: pairs with `leave` and `waiters`.
                word.store(next, Release);
            }
        }
    }

    /// Whether the wait that `word` numbers is on its way into the library's wait, or out of it.
    fn is_between(&self, index: usize, word: u32) -> bool {
        // Acquire: as in `waiters`.
        let now = self.words[index].load(Acquire);
        (now == with_state(word, ENTERED) || now == with_state(word, REVOKED))
            && self.tickets[index].is_held()
    }

    /// Afterwards, a waiter that had entered is known to the library or will not sleep. Returns the
    /// word for `let_go`, if it has kept the slot.
    fn settle(&self, index: usize, word: u32) -> Option<u32> {
        let entered = with_state(word, ENTERED);
        let mut looks = 0..T::LOOKS;
        loop {
            if !self.is_between(index, word) {
                return None;
            } else if looks.next().is_some() {
                spin_loop();
            } else if self.claim(index, entered, REVOKED) {
                break;
            } else {
                nap();
            }
        }
        // The claim keeps the ticket from passing to a later wait.
        self.tickets[index].revoke();
        // SeqCst: pairs with the waiter's registration, which comes before it reads its ticket. On
        // x86 that is a full fence. Elsewhere it has to be given one, or waited for.
        fence(SeqCst);
        if cfg!(target_arch = "x86_64") || os::heavy_fence() {
            return Some(entered);
        }
        // Release: as in `let_go`.
        self.words[index].store(entered, Release);
        while self.is_between(index, word) {
            nap();
        }
        None
    }

    /// Returns once the library knows of every waiter that will still touch `condvar`, or any
    /// condition variable if that is `None`.
    pub fn drain(&self, condvar: Option<usize>) {
        // SeqCst: pairs with the fence in `join`.
        fence(SeqCst);
        for index in 0..SLOTS {
            let is_unknown = || {
                // Acquire: as in `waiters`.
                let state = self.words[index].load(Acquire) & STATE;
                let matches = |it| it == self.condvars[index].load(Relaxed);
                match state {
                    JOINING => condvar.is_none(),
                    AWAKE => condvar.is_none_or(matches),
                    ENTERED | REVOKED => {
                        condvar.is_none_or(matches) && self.tickets[index].is_held()
                    }
                    _ => false,
                }
            };
            while is_unknown() {
                nap();
            }
        }
    }

    /// Forgets the waiters, which a forked child does not have.
    pub fn reset(&self) {
        let used = self.words.iter().filter(|word| word.load(Relaxed) != FREE);
        used.for_each(|word| word.store(FREE, Relaxed));
    }
}

impl<'a, T> Slot<'a, T> {
    /// Whether the wait is over.
    #[inline]
    pub fn is_notified(&self) -> bool {
        // Acquire: pairs with the notifier's store.
        self.word.load(Acquire) & STATE == NOTIFIED
    }

    /// The waiter locks it before it calls [`enter`](Self::enter).
    pub fn ticket(&self) -> &'a T {
        self.ticket
    }

    /// Returns true if the library's wait is next, and false if a notification came first.
    pub fn enter(&self) -> bool {
        // Release: publishes the ticket.
        let (awake, entered) = (self.wait | AWAKE, self.wait | ENTERED);
        (self.word.compare_exchange(awake, entered, Release, Relaxed)).is_ok()
    }

    /// Ends the wait, in whatever state.
    pub fn leave(self) {
        // Acquire: pairs with the notifier's store. Release: pairs with `join` and `drain`.
        let free = |word| (!matches!(word & STATE, RESERVED | REVOKED)).then_some(FREE);
        while (self.word.try_update(AcqRel, Acquire, free)).is_err() {
            nap();
        }
    }
}
