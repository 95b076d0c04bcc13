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
//! | `ENTERED` | It is in the library's wait, or on its way there if its ticket is held | waiter: `leave` |
//!
//! No notification is lost. One that finds `AWAKE` claims the waiter. Any other goes on to the
//! library, which has registered each waiter whose ticket it has unlocked. A ticket that is still
//! held is revoked first, so either that waiter is registered or its wait fails at once, which
//! counts as being notified. Only then can a signal wake a second thread. No notifier waits for a
//! waiter, which may be paused.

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
/// The higher bits number the waits, to tell the oldest, and one from the next in a slot.
const STATE: u32 = 7;

/// As many as fit a cache line.
const SLOTS: usize = 4;

/// A mutex that the library's wait unlocks once it has registered the waiter, and not before.
pub trait Ticket {
    /// How often a notifier looks at a held ticket before it revokes it. Trades its time, if the
    /// waiter is not running, against waking a second thread.
    const LOOKS: u32;

    /// Acquire: pairs with the library's unlock.
    fn is_held(&self) -> bool;

    /// Makes the unlock fail if it is yet to come, and the wait with it. Harmless at any time.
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
        // Acquire: pairs with `join`, `enter` and `leave`.
        let words = self.words.iter().map(|word| word.load(Acquire));
        (words.enumerate()).filter(move |&(index, word)| {
            matches!(word & STATE, AWAKE | ENTERED) && self.condvars[index].load(Relaxed) == condvar
        })
    }

    /// Release: pairs with `is_notified`. Acquire: a failure may find `enter`.
    fn claim(&self, index: usize, word: u32, state: u32) -> Result<u32, u32> {
        self.words[index].compare_exchange(word, word & !STATE | state, Release, Acquire)
    }

    /// Returns true if it notified a waiter. Otherwise the caller signals the library's.
    #[inline]
    pub fn notify_one(&self, condvar: usize) -> bool {
        loop {
            let mut oldest: Option<(usize, u32)> = None;
            let mut entered = [false; SLOTS];
            for (index, word) in self.waiters(condvar) {
                if word & STATE == ENTERED {
                    entered[index] = true;
                } else if oldest.is_none_or(|(_, old)| word.wrapping_sub(old).cast_signed() < 0) {
                    oldest = Some((index, word));
                }
            }
            let Some((index, word)) = oldest else {
                (0..SLOTS)
                    .filter(|&it| entered[it])
                    .for_each(|it| self.settle(it));
                return false;
            };
            if self.claim(index, word, NOTIFIED).is_ok() {
                return true;
            }
        }
    }

    /// Notifies every waiter. `broadcast` is the library's.
    #[inline]
    pub fn notify_all<R>(&self, condvar: usize, broadcast: impl FnOnce() -> R) -> R {
        let mut reserved = [None; SLOTS];
        for (index, word) in self.waiters(condvar) {
            if word & STATE == AWAKE && self.claim(index, word, RESERVED).is_ok() {
                reserved[index] = Some(word & !STATE | NOTIFIED);
            } else {
                self.settle(index);
            }
        }
        let result = broadcast();
        // Let go sooner, a waiter could free the condition variable, or wait again and be woken twice.
        for (word, notified) in self.words.iter().zip(reserved) {
            if let Some(notified) = notified {
                // Release: pairs with `is_notified`.
                word.store(notified, Release);
            }
        }
        result
    }

    /// Whether the waiter is on its way into the library's wait, or out of it.
    fn is_between(&self, index: usize) -> bool {
        // Acquire: pairs with `enter` and `leave`.
        self.words[index].load(Acquire) & STATE == ENTERED && self.tickets[index].is_held()
    }

    /// Afterwards, a waiter that had entered is known to the library or will not sleep.
    fn settle(&self, index: usize) {
        for _ in 0..T::LOOKS {
            if !self.is_between(index) {
                return;
            }
            spin_loop();
        }
        self.tickets[index].revoke();
        // SeqCst: pairs with the waiter's registration, which comes before it reads its ticket. On
        // x86 that is a full fence. Elsewhere it has to be given one, or waited for.
        fence(SeqCst);
        if !cfg!(target_arch = "x86_64") && !os::heavy_fence() {
            while self.is_between(index) {
                nap();
            }
        }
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
                    _ => condvar.is_none_or(matches) && self.is_between(index),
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
        let free = |word| (word & STATE != RESERVED).then_some(FREE);
        while (self.word.try_update(AcqRel, Acquire, free)).is_err() {
            nap();
        }
    }
}
