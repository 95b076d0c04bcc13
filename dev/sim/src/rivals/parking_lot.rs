//! Like parking_lot's: two bits, a few spins and yields, and a queue in a bucket elsewhere.
//!
//! About every half millisecond an unlock hands the mutex to the first sleeper. A notification moves
//! sleepers onto the mutex. No two objects share a bucket here, and a bucket's lock is std's.

use std::cell::{Cell, OnceCell};
use std::collections::VecDeque;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::lock_api::{self, MutexGuard, RawMutex};
use futexkit_sys::os::{self, sync::AtomicU32};

use super::parker::Parker;
use super::{pause, standard};
use crate::machine::nanos;
use crate::process::with;
use crate::scenes::{Signal, shared};

const HELD: u32 = 1;
const PARKED: u32 = 2;

/// Tries before a sleep. The first few pause, each twice as long, and the others yield.
const TRIES: u32 = 10;
const PAUSING_TRIES: u32 = 3;
/// The longest time between two hand-offs, in nanoseconds.
const FAIRNESS: u64 = 1_000_000;

const TRY_AGAIN: u32 = 1;
const HANDED_OFF: u32 = 2;

#[derive(Default)]
struct Queue {
    sleepers: VecDeque<Parker>,
    next_hand_off: u64,
}

#[derive(Default)]
struct Bucket(OnceCell<&'static lock_api::Mutex<standard::Mutex, Queue>>);

impl Bucket {
    fn lock(&self) -> MutexGuard<'static, standard::Mutex, Queue> {
        self.0.get_or_init(|| shared(Default::default())).lock()
    }
}

pub struct Mutex {
    word: AtomicU32,
    bucket: Bucket,
}

impl Mutex {
    fn replace(&self, old: u32, new: u32) -> bool {
        (self.word.compare_exchange(old, new, Relaxed, Relaxed)).is_ok()
    }

    /// Sleeps, unless the word has changed. Returns whether it was handed the lock.
    fn park(&self) -> bool {
        let mut queue = self.bucket.lock();
        if self.word.load(Relaxed) != HELD | PARKED {
            return false;
        }
        let parker = Parker::prepare();
        queue.sleepers.push_back(parker);
        drop(queue);
        parker.park() == HANDED_OFF
    }
}

// SAFETY: a thread enters by setting `HELD`, or when an owner that leaves it set says so.
unsafe impl RawMutex for Mutex {
    const INIT: Self = Self {
        word: AtomicU32::new(0),
        bucket: Bucket(OnceCell::new()),
    };
    type Guard = ();

    fn lock(&self) {
        if self.replace(0, HELD) {
            return;
        }
        let mut tries = 0;
        while self.try_lock().is_none() {
            let state = self.word.peek();
            if state & PARKED == 0 && tries < TRIES {
                tries += 1;
                match tries {
                    ..=PAUSING_TRIES => pause(1 << tries),
                    _ => os::yield_now(),
                }
            } else if state & PARKED != 0 || self.replace(HELD, HELD | PARKED) {
                if self.park() {
                    return;
                }
                tries = 0;
            }
        }
    }

    fn try_lock(&self) -> Option<()> {
        let take = |state| (state & HELD == 0).then_some(state | HELD);
        self.word.try_update(Relaxed, Relaxed, take).ok().map(drop)
    }

    fn is_locked(&self) -> bool {
        self.word.load(Relaxed) & HELD != 0
    }

    unsafe fn unlock(&self, (): ()) {
        if self.replace(HELD, 0) {
            return;
        }
        let mut queue = self.bucket.lock();
        let first = queue.sleepers.pop_front();
        let now = first.map(|_| nanos());
        let hands_off = now.filter(|&now| now > queue.next_hand_off);
        if let Some(now) = hands_off {
            queue.next_hand_off = now + with(|world| world.random.u64(..FAIRNESS));
        }
        let (held, message) = hands_off.map_or((0, TRY_AGAIN), |_| (HELD, HANDED_OFF));
        let parked = if queue.sleepers.is_empty() { 0 } else { PARKED };
        self.word.store(held | parked, Relaxed);
        drop(queue);
        if let Some(first) = first {
            first.unpark(message);
        }
    }
}

#[derive(Default)]
pub struct Condvar {
    /// Whether anybody is queued.
    waited_for: AtomicU32,
    mutex: Cell<Option<ptr::NonNull<Mutex>>>,
    bucket: Bucket,
}

impl Signal<Mutex> for Condvar {
    fn wait<T>(&self, guard: &mut MutexGuard<'_, Mutex, T>) {
        // SAFETY: the guard's lock is given up below, and is held again at the return.
        let mutex = unsafe { MutexGuard::mutex(guard).raw() };
        let (mut queue, parker) = (self.bucket.lock(), Parker::prepare());
        self.mutex.set(Some(mutex.into()));
        self.waited_for.store(1, Relaxed);
        queue.sleepers.push_back(parker);
        drop(queue);
        // SAFETY: the guard shows that this thread holds it.
        unsafe { mutex.unlock(()) };
        if parker.park() != HANDED_OFF {
            mutex.lock();
        }
    }

    fn notify(&self, all: bool) {
        let Some(mutex) = (self.waited_for.load(Relaxed) != 0)
            .then(|| self.mutex.get())
            .flatten()
        else {
            return;
        };
        // SAFETY: scenes never free a mutex.
        let mutex = unsafe { mutex.as_ref() };
        let (mut from, mut to) = (self.bucket.lock(), mutex.bucket.lock());
        let count = if all {
            from.sleepers.len()
        } else {
            from.sleepers.len().min(1)
        };
        if count == 0 {
            return;
        }
        let mark = |state| (state & HELD != 0).then_some(state | PARKED);
        let is_free = mutex.word.try_update(Relaxed, Relaxed, mark).is_err();
        let mut notified = from.sleepers.drain(..count);
        let woken = is_free.then(|| notified.next()).flatten();
        to.sleepers.extend(notified);
        if is_free && count > 1 {
            mutex.word.fetch_or(PARKED, Relaxed);
        }
        if from.sleepers.is_empty() {
            self.waited_for.store(0, Relaxed);
        }
        drop((from, to));
        if let Some(woken) = woken {
            woken.unpark(TRY_AGAIN);
        }
    }
}
