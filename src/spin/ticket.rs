//! The ticket lock: take a number, and wait until it is called.
//!
//! Threads are served in order of arrival, so none starves. That is also its
//! weakness: when the next in line is not running, nobody else may go, and with more
//! threads than CPUs each turn can cost a time slice.
//!
//! The counters wrap. They are only ever compared for equality, which is sound
//! while fewer than 2^32 threads wait.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::os::sync::AtomicU32;
use lock_api::{GuardNoSend, RawMutex};

use crate::mutex::common_traits;

/// The raw lock of [`TicketMutex`](super::TicketMutex): first come, first served.
///
/// ```
/// use futexkit::{lock_api::Mutex, spin::raw::Ticket};
///
/// let mutex = Mutex::<Ticket, _>::new(0);
/// let _held = mutex.lock();
/// assert!(mutex.try_lock().is_none());
/// ```
pub struct Ticket {
    next: AtomicU32,
    serving: AtomicU32,
}

// SAFETY: no two threads have the same ticket, a thread enters only when `serving`
// shows its own, and only the holder moves `serving` on.
unsafe impl RawMutex for Ticket {
    const INIT: Self = Self::starting_at(0);
    type Guard = GuardNoSend;

    #[inline]
    fn lock(&self) -> GuardNoSend {
        self.wait_for(self.next.fetch_add(1, Relaxed))
    }

    #[inline]
    fn try_lock(&self) -> Option<GuardNoSend> {
        // A ticket cannot be given back, so take only the one that is being called.
        let called = self.serving.load(Relaxed);
        let taken = self
            .next
            .compare_exchange(called, called.wrapping_add(1), Relaxed, Relaxed);
        // No wait, unless the counters went all the way round between those two lines.
        taken.ok().map(|ticket| self.wait_for(ticket))
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        let following = self.serving.load(Relaxed).wrapping_add(1);
        // Release: pairs with `wait_for`.
        self.serving.store(following, Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.serving.load(Relaxed) != self.next.load(Relaxed)
    }
}

impl Ticket {
    const fn starting_at(ticket: u32) -> Self {
        Self {
            next: AtomicU32::new(ticket),
            serving: AtomicU32::new(ticket),
        }
    }

    #[inline]
    fn wait_for(&self, ticket: u32) -> GuardNoSend {
        // Acquire: pairs with `unlock`.
        while self.serving.load(Acquire) != ticket {
            super::pause(1);
        }
        GuardNoSend::new()
    }
}

common_traits!("Ticket", Ticket);

#[cfg(all(test, not(futexkit_loom)))]
mod tests {
    use std::sync::{Arc, mpsc};
    use std::{thread, time::Duration};

    use super::*;

    /// Runs `test` on locks whose counters are about to wrap, and fails if it hangs.
    fn near_the_limit(test: fn(Ticket)) {
        let (done, ended) = mpsc::channel();
        thread::spawn(move || {
            (u32::MAX - 4..=u32::MAX)
                .map(Ticket::starting_at)
                .for_each(test);
            done.send(())
        });
        ended.recv_timeout(Duration::from_secs(30)).unwrap();
    }

    #[test]
    fn refused_try_lock_takes_no_ticket_across_the_wrap() {
        near_the_limit(|raw| {
            let mutex = lock_api::Mutex::from_raw(raw, ());
            for _ in 0..8 {
                let guard = mutex.try_lock().unwrap();
                assert!(mutex.is_locked() && mutex.try_lock().is_none());
                drop(guard);
                assert!(!mutex.is_locked());
            }
        });
    }

    #[test]
    fn waiters_are_served_in_order_across_the_wrap() {
        near_the_limit(|raw| {
            let mutex = Arc::new(lock_api::Mutex::from_raw(raw, Vec::new()));
            // SAFETY: the raw lock is only read.
            let next = || unsafe { mutex.raw() }.next.load(Relaxed);
            let guard = mutex.lock();
            let waiters = [0, 1, 2, 3].map(|place| {
                let (mutex, before) = (mutex.clone(), next());
                let waiter = thread::spawn(move || mutex.lock().push(place));
                while next() == before {
                    thread::yield_now();
                }
                waiter
            });
            assert!(guard.is_empty());
            drop(guard);
            for waiter in waiters {
                waiter.join().unwrap();
            }
            assert_eq!(*mutex.lock(), [0, 1, 2, 3]);
        });
    }
}
