//! The waiters of a `PiCondvar`, most urgent first, behind a guard that inherits priority.
//!
//! Each waiter sleeps on a word of its own, so a notifier knows exactly whom it has notified,
//! and the kernel's rule of one mutex to a word binds no two waiters.
//!
//! | `state` | Set by | Meaning |
//! |---|---|---|
//! | `WAITING` | | In the list |
//! | `NOTIFIED` | A notifier, under the guard | Out of the list; it touches the queue no more |
//! | `LEAVING` | The waiter | Its time is up; notifiers pass it by until it unlinks itself |
//!
//! No wake-up is lost. A waiter joins the list before it lets the mutex go, and sleeps only
//! while the kernel sees `WAITING`. A notifier changes the word first, and then has the kernel
//! move the sleeper to its mutex. A signal or a timeout that ends the sleep after that move
//! leaves the word `NOTIFIED`, and the waiter locks the mutex by itself.
//!
//! Whoever depends on a notifier lends it priority. Other notifiers do so through the guard, as
//! `stamp` is cleared only after the last move. A notified waiter does so through its `tether`,
//! a lock that the notifier holds until it has moved every waiter and left the queue. So the
//! first to wake cannot keep the notifier from the rest, nor free what the notifier still uses.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::os::sync::{AtomicU32, Cell};
use futexkit_sys::os::{self, pi};
use futexkit_sys::stamp;
use lock_api::{GuardNoSend, RawMutex};

use crate::futex::Deadline;
use crate::mutex::pi::Pi;
use crate::wait;
use crate::wait::list::{End, Linked, Links, List, Pick};

const WAITING: u32 = 0;
const NOTIFIED: u32 = 1;
const LEAVING: u32 = 2;

/// On the waiting thread's stack. It lives while it is in the list or its tether is held.
struct Waiter {
    state: AtomicU32,
    tether: Pi,
    mutex: *const Pi,
    priority: u32,
    links: Links<Self>,
}

impl Linked for Waiter {
    fn links(&self) -> &Links<Self> {
        &self.links
    }
}

pub(super) struct Queue {
    guard: Pi,
    /// The stamp of the process whose threads are in the list; zero if there are none.
    stamp: AtomicU32,
    len: Cell<u32>,
    head: Cell<*const Waiter>,
}

// SAFETY: the links, here and in the waiters, are used only under the guard or a tether.
unsafe impl Sync for Queue {}
// SAFETY: waiters borrow the queue, so one that can be moved has none.
unsafe impl Send for Queue {}

impl Queue {
    pub(super) const fn new() -> Self {
        Self {
            guard: Pi::INIT,
            stamp: AtomicU32::new(0),
            len: Cell::new(0),
            head: Cell::new(ptr::null()),
        }
    }

    /// The mutex orders this after the arrival of any waiter that it must see.
    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        self.stamp.load(Relaxed) != 0
    }

    /// Unlocks `mutex`, waits, and returns whether it was notified. It returns or unwinds with
    /// `mutex` held again.
    ///
    /// # Safety
    ///
    /// The caller holds `mutex`.
    pub(super) unsafe fn wait(&self, mutex: &Pi, deadline: Option<Deadline>) -> bool {
        let waiter = Waiter {
            state: AtomicU32::new(WAITING),
            tether: Pi::INIT,
            mutex,
            priority: pi::priority(),
            links: Links::new(),
        };
        let mut locked = self.lock();
        let ahead = locked.list.rank(|other| other.priority >= waiter.priority);
        // SAFETY: it is new. This call neither returns nor unwinds until it has removed the waiter, or
        // has had its tether back.
        unsafe { locked.list.insert(ahead, &waiter) };
        drop(locked);
        let no_unwinding = AbortOnDrop;
        // SAFETY: the caller's promise.
        unsafe { mutex.unlock(GuardNoSend::new()) };

        let mut handed_over = Ok(false);
        while handed_over == Ok(false)
            && waiter.state.load(Relaxed) == WAITING
            && !wait::expired(deadline)
        {
            handed_over = mutex.await_requeue(&waiter.state, WAITING, deadline);
        }
        // Acquire: pairs with `claim`, so that the tether is seen held.
        let left = (waiter.state).compare_exchange(WAITING, LEAVING, Relaxed, Acquire);
        if left.is_ok() {
            // SAFETY: notifiers pass a waiter by that is leaving, so it is in the list.
            unsafe { self.lock().list.remove(&waiter) };
        }
        if handed_over != Ok(true) {
            mutex.lock();
        }
        if left.is_err() {
            // SAFETY: it has just been locked.
            unsafe { waiter.tether.unlock(waiter.tether.lock()) };
        }
        std::mem::forget(no_unwinding);

        if let (Ok(_), Err(errno)) = (left, handed_over) {
            panic!(
                "cannot wait on a PiCondvar: the kernel refused FUTEX_WAIT_REQUEUE_PI: {}",
                std::io::Error::from_raw_os_error(errno)
            );
        }
        left.is_err()
    }

    /// Notifies up to `limit` waiters, which is not zero, and returns how many.
    #[cold]
    pub(super) fn notify(&self, limit: usize) -> usize {
        let mut count = 0;
        let mut notified = self.lock().list.take(End::Front, |waiter| {
            if !waiter.claim() {
                return Pick::Skip;
            }
            // SAFETY: the waiter borrows its mutex for as long as it lives.
            unsafe { &*waiter.mutex }.requeue(&waiter.state, NOTIFIED);
            count += 1;
            if count < limit {
                Pick::Take
            } else {
                Pick::Last
            }
        });
        while let Some(waiter) = notified.pop() {
            // SAFETY: this thread holds the tether, whose unlock is its last use of the waiter.
            unsafe { (*waiter).tether.unlock(GuardNoSend::new()) };
        }
        count
    }

    /// Returns false if a thread waits. Otherwise it returns once no thread will touch the
    /// queue again, which a waiter that has just timed out still does.
    pub(super) fn retire(&self) -> bool {
        loop {
            let locked = self.lock();
            if (locked.list.iter()).any(|waiter| waiter.state.load(Relaxed) == WAITING) {
                return false;
            } else if locked.list.len() == 0 {
                return true;
            }
            drop(locked);
            wait::nap();
        }
    }

    fn lock(&self) -> Locked<'_> {
        self.guard.lock_afresh();
        let list = match stamp::is_current(self.stamp.load(Relaxed)) {
            // SAFETY: the guard's last holder stored them, and the result holds it now.
            true => unsafe { List::from_parts(self.len.get(), self.head.get()) },
            // It is empty, or a parent process's.
            false => List::EMPTY,
        };
        Locked { queue: self, list }
    }
}

impl Waiter {
    /// Marks a waiter in the list as notified and keeps its tether, unless it is leaving.
    fn claim(&self) -> bool {
        // Never contended: the waiter takes it only once it is notified.
        let held = self.tether.lock();
        // Release: pairs with the exchange in `wait`.
        let claimed = (self.state).compare_exchange(WAITING, NOTIFIED, Release, Relaxed);
        if claimed.is_err() {
            // SAFETY: `held` comes from this lock.
            unsafe { self.tether.unlock(held) };
        }
        claimed.is_ok()
    }
}

/// The queue, with its guard held.
struct Locked<'a> {
    queue: &'a Queue,
    list: List<Waiter>,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let (queue, (len, head)) = (self.queue, self.list.parts());
        queue.len.set(len);
        queue.head.set(head);
        let stamp = if len == 0 { 0 } else { stamp::now() };
        queue.stamp.store(stamp, Relaxed);
        // SAFETY: `Queue::lock` locked it.
        unsafe { queue.guard.unlock(GuardNoSend::new()) };
    }
}

/// A wait cannot unwind while others point into its stack, or without its mutex.
struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        os::fatal(format_args!("a PiCondvar wait cannot take its locks back"));
    }
}
