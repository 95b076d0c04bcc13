//! What each thread shows to the deadlock detector.
//!
//! A thread lists its holds privately. Before it waits it publishes that list and what it wants, in a
//! slot of its own. It releases nothing until it has withdrawn them. So a thread that wants what a
//! published list excludes does not have it yet, and a cycle of such threads is a deadlock.
//!
//! A reader can also be stuck behind a writer that only waits. The lists cannot show that, since
//! the reader may have got in first. So the reader itself looks at the lock, every `RECHECK`. If
//! it is closed while a published thread reads it, then a writer waits for that *witness*, and the
//! reader is stuck for as long as the witness is. No other wait is given a timeout.
//!
//! Nobody waits for a thread that holds nothing, unless it is such a writer. So it publishes nothing.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::thread::{self, ThreadId};
use std::time::Duration;
use std::{iter, ptr};

use futexkit::observe::hooks;
use futexkit::{Mutex, MutexGuard, raw};
use futexkit_sys::stamp;

use super::request::{Claim, Mode, Request, Wait};
use super::stack::{self, Mark};

/// Trades a waiting reader's wake-ups against how soon its deadlock can be seen.
const RECHECK: Duration = Duration::from_millis(20);

/// One thread's latest wait.
pub struct Waiter {
    pub thread: ThreadId,
    pub holds: Vec<Claim>,
    /// None once the wait is over.
    wants: Option<Claim>,
    /// How many waits came before.
    number: u64,
    pub timed: bool,
    /// None for a timed wait, and once the thread has been reported.
    pub mark: Option<Mark>,
    pub witness: Option<Ticket>,
}

/// Names one wait. It is never reused.
pub type Ticket = (ThreadId, u64);

impl Waiter {
    pub fn ticket(&self) -> Ticket {
        (self.thread, self.number)
    }
}

/// One thread's place in a list that only grows. Whoever locks several does so in the list's order.
struct Slot {
    waiter: Mutex<Waiter>,
    /// A forked child leaves its parent's slots alone, for the fork may have caught them locked.
    stamp: u32,
    /// Relaxed: it guards nothing that `waiter` does not.
    is_taken: AtomicBool,
    next: AtomicPtr<Slot>,
}

static NEWEST: AtomicPtr<Slot> = AtomicPtr::new(ptr::null_mut());

/// Those of this process.
fn slots() -> impl Iterator<Item = &'static Slot> {
    // SAFETY: a link is null or leads to a leaked slot. Acquire: pairs with `Slot::take`.
    let follow = |link: &AtomicPtr<Slot>| unsafe { link.load(Acquire).as_ref() };
    let now = stamp::now();
    iter::successors(follow(&NEWEST), move |slot| follow(&slot.next))
        .take_while(move |slot| slot.stamp == now)
}

impl Slot {
    fn take() -> &'static Self {
        let thread = thread::current().id();
        let is_spare = |it: &&Self| !it.is_taken.load(Relaxed) && !it.is_taken.swap(true, Relaxed);
        if let Some(slot) = slots().find(is_spare) {
            slot.waiter.lock().thread = thread;
            return slot;
        }
        let slot = &*Box::leak(Box::new(Self {
            waiter: Mutex::new(Waiter {
                thread,
                holds: Vec::new(),
                wants: None,
                number: 0,
                timed: false,
                mark: None,
                witness: None,
            }),
            stamp: stamp::now(),
            is_taken: AtomicBool::new(true),
            next: AtomicPtr::default(),
        }));
        // Release: pairs with `slots`.
        NEWEST.update(Release, Relaxed, |next| {
            slot.next.store(next, Relaxed);
            ptr::from_ref(slot).cast_mut()
        });
        slot
    }
}

/// A thread's slot, from its first wait until it exits.
struct Lease(Cell<Option<&'static Slot>>);

impl Lease {
    fn slot(&self) -> &'static Slot {
        let own = self.0.get().filter(|it| stamp::is_current(it.stamp));
        let slot = own.unwrap_or_else(Slot::take);
        self.0.set(Some(slot));
        slot
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(slot) = self.0.get() {
            slot.is_taken.store(false, Relaxed);
        }
    }
}

thread_local! {
    /// Locks that are taken after either's destructor has run go unseen.
    static HOLDS: RefCell<Vec<Claim>> = const { RefCell::new(Vec::new()) };
    static LEASE: Lease = const { Lease(Cell::new(None)) };
}

fn address<L>(lock: &L) -> usize {
    ptr::from_ref(lock).addr()
}

/// Shows `look` each waiting thread and what it wants. No wait is withdrawn meanwhile.
pub fn with_waiters<T>(look: impl FnOnce(&mut [(Claim, MutexGuard<'_, Waiter>)]) -> T) -> T {
    let mut waiters: Vec<_> = (slots().map(|slot| slot.waiter.lock()))
        .filter_map(|waiter| Some((waiter.wants?, waiter)))
        .collect();
    look(&mut waiters)
}

/// Takes the lock, and records the hold.
#[inline]
#[track_caller]
pub fn acquire(request: impl Request, wait: Wait) -> bool {
    let acquired = request.attempt(Wait::No) || wait != Wait::No && contend(request, wait);
    if acquired {
        record(request.claim());
    }
    acquired
}

#[cold]
#[track_caller]
fn contend(request: impl Request, wait: Wait) -> bool {
    let _caller = hooks::caller();
    let (wants, rwlock) = (request.claim(), request.rwlock());
    let is_writer = rwlock.is_some() && wants.1 == Mode::Write;
    if !is_writer
        && !HOLDS
            .try_with(|it| !it.borrow().is_empty())
            .unwrap_or(false)
    {
        return request.attempt(wait);
    }
    let Ok(slot) = LEASE.try_with(Lease::slot) else {
        return request.attempt(wait);
    };
    if wait != Wait::Forever {
        let _published = Published::new(slot, wants, None);
        return request.attempt(wait);
    }
    stack::marked(|mark| {
        let published = Published::new(slot, wants, Some(mark));
        let (Some(lock), Mode::Read | Mode::Upgradable) = (rwlock, wants.1) else {
            return request.attempt(wait);
        };
        while !request.attempt(Wait::For(RECHECK)) {
            published.look_for_witness(wants.0, lock);
        }
        true
    })
}

/// Records a hold.
pub fn hold<L>(lock: &L, mode: Mode) {
    record((address(lock), mode));
}

fn record((lock, mode): Claim) {
    let mode = match mode {
        Mode::Recursive => Mode::Read,
        other => other,
    };
    _ = HOLDS.try_with(|holds| holds.borrow_mut().push((lock, mode)));
}

/// Forgets a hold. A recursive read is released as a plain one.
pub fn release<L>(lock: &L, mode: Mode) {
    _ = HOLDS.try_with(|holds| {
        let mut holds = holds.borrow_mut();
        if let Some(index) = holds.iter().rposition(|&it| it == (address(lock), mode)) {
            holds.remove(index);
        }
    });
}

/// Keeps a wait in this thread's slot while it lives.
struct Published<'a>(&'a Mutex<Waiter>);

impl<'a> Published<'a> {
    fn new(slot: &'a Slot, wants: Claim, mark: Option<Mark>) -> Self {
        let waiter = &mut *slot.waiter.lock();
        waiter.holds.clear();
        _ = HOLDS.try_with(|holds| waiter.holds.extend_from_slice(&holds.borrow()));
        waiter.wants = Some(wants);
        waiter.number += 1;
        waiter.timed = mark.is_none();
        waiter.mark = mark;
        waiter.witness = None;
        Self(&slot.waiter)
    }

    /// Call between attempts, when this thread is known to be outside the lock.
    fn look_for_witness(&self, key: usize, lock: &raw::RwLock) {
        let witness = with_waiters(|waiters| {
            // A writer that will give up opens the lock again.
            let may_open =
                (waiters.iter()).any(|(wants, it)| it.timed && *wants == (key, Mode::Write));
            (waiters.iter())
                .find(|(_, it)| !it.timed && it.holds.contains(&(key, Mode::Read)))
                .map(|(_, it)| it.ticket())
                .filter(|_| !may_open && lock.is_closed())
        });
        self.0.lock().witness = witness;
    }
}

impl Drop for Published<'_> {
    fn drop(&mut self) {
        self.0.lock().wants = None;
    }
}
