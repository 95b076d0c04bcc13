//! The bit-31 lock: glibc's classic `lowlevellock`. Today's glibc uses a
//! three-state word instead.
//!
//! It is the reference to read and trace. Pick the two-phase lock for speed: this
//! one never spins, and wakes on every unlock while anyone is counted.
//!
//! | Word | Meaning |
//! |---|---|
//! | `0` | Free |
//! | `HELD` | Held, and nobody waits |
//! | `HELD + n` | Held, and `n` threads wait |
//! | `n` | Free; `n` threads wait, and one of them is awake or being woken |
//!
//! No wake-up is lost. A thread counts itself before it sleeps, and sleeps only on
//! a value with `HELD`, so the holder's unlock sees the count and wakes somebody.
//! A woken thread always tries the lock again, deadline or not, and if it fails
//! the new holder's unlock wakes again.
//!
//! The count cannot reach bit 31, since Linux allows 2^22 threads. A forked child
//! goes on counting its parent's waiters, which costs an empty wake an unlock.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use lock_api::{GuardNoSend, RawMutex};

use crate::futex::{Deadline, Futex};
use crate::mutex::Lock;
use crate::observe::hooks::{self, Kind};
use crate::wait;

const HELD: u32 = 1 << 31;

/// The raw lock of [`Bit31Mutex`](crate::Bit31Mutex): bit 31 says held, and the
/// other bits count the waiters.
///
/// It has no fair unlock, because the word cannot name a next owner.
///
/// ```
/// use futexkit::{lock_api::RawMutex, raw::Bit31};
///
/// let lock = Bit31::INIT;
/// let held = lock.lock();
/// assert!(lock.is_locked());
/// // SAFETY: `held` comes from this lock.
/// unsafe { lock.unlock(held) };
/// ```
#[repr(transparent)]
pub struct Bit31 {
    word: Futex,
}

// SAFETY: only the thread whose test-and-set finds `HELD` clear owns the lock, and
// only its unlock clears the bit.
unsafe impl RawMutex for Bit31 {
    const INIT: Self = Self {
        word: Futex::new(0),
    };
    type Guard = GuardNoSend;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock(&self) -> GuardNoSend {
        if self.try_lock().is_none() {
            self.lock_contended(None);
        }
        GuardNoSend::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock(&self) -> Option<GuardNoSend> {
        hooks::taken(self, Kind::Mutex, self.test_and_set()).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        hooks::releasing(self, Kind::Mutex);
        let address = self.word.address();
        // Adding the top bit to itself clears it. Release: pairs with `test_and_set`.
        if self.word.fetch_add(HELD, Release) != HELD {
            address.wake(1);
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.word.load(Relaxed) & HELD != 0
    }
}

impl Bit31 {
    #[inline]
    fn test_and_set(&self) -> bool {
        // Acquire: pairs with `unlock`.
        self.word.fetch_or(HELD, Acquire) & HELD == 0
    }

    #[cold]
    fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        self.word.fetch_add(1, Relaxed);
        let acquired = loop {
            if self.test_and_set() {
                break true;
            }
            let seen = self.word.load(Relaxed);
            if seen & HELD != 0 && !wait::sleep(&self.word, seen, None, deadline) {
                break false;
            }
        };
        self.word.fetch_sub(1, Relaxed);
        acquired
    }
}

super::timed_forms!(Bit31);
super::common_traits!("Bit31", Bit31);
