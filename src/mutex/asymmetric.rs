//! The asymmetric lock: unlock is a plain store, and the first thread to sleep after a quiet
//! spell pays for the fence. Pick the two-phase lock unless contention is rare.
//!
//! `held` is 0 or 1. Threads sleep on `state`, which is zero while unlocks are plain.
//!
//! | Bits of `state` | Meaning | Set by | Cleared by |
//! |---|---|---|---|
//! | `ASKED` | An unlock that sees this is fenced | a waiter | the end of a quiet spell |
//! | `FENCED` | Every unlock sees `ASKED` | a waiter, after `membarrier` or on acquiring | the same |
//! | `WAKE` | The next unlock must wake a waiter | a waiter, before each try | that unlock; the last waiter to leave |
//! | `WAITERS` | How many threads are past spinning; sticks at its maximum | each adds one | each subtracts one |
//! | `QUIET` | Unlocks since a waiter was last here | each fenced unlock adds one | a waiter |
//!
//! # Why no wake-up is lost
//!
//! An unlock stores `held` and then reads `state`. A waiter writes `state` and then
//! tries `held`. One of them must see the other's write.
//!
//! - Without `FENCED`, the waiter calls `membarrier` between its two steps, which puts
//!   a full fence into every thread. If that falls before the unlock's read, the unlock
//!   sees `ASKED`. If after, the store is visible to the waiter.
//! - An unlock that sees `ASKED` updates `state` atomically, as the waiter did. If the
//!   waiter's update came first, the unlock sees `WAKE`. If not, the waiter has acquired
//!   the unlock's release, and sees the store.
//!
//! The unlock that clears `WAKE` wakes a sleeper, who sets it again before it tries
//! `held`. Win or lose, another unlock is then to come. A count that is too high, after
//! a fork or once it has stuck, only costs empty wakes and keeps unlocks fenced.
//!
//! If `membarrier` is refused, a plain unlock may miss the waiter, so the waiter sleeps
//! on a timer until `FENCED` is set. The first waiter to acquire sets it: every later
//! owner comes after that one, and so sees `ASKED`.
//!
//! loom models both halves of the fence as `SeqCst` fences. It cannot check that the kernel keeps
//! its promise, or that `compiler_fence` keeps the unlock's store and read in order: Rust's memory
//! model has no asymmetric fence.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::Duration;

use futexkit_sys::os::{self, sync::AtomicU32};
use lock_api::{GuardNoSend, RawMutex};

use crate::futex::{Deadline, Futex};
use crate::mutex::Lock;
use crate::observe::hooks::{self, Kind};
use crate::wait;
use crate::wait::policy::{Adaptive, sealed::Policy};

const ASKED: u32 = 1;
const FENCED: u32 = 1 << 1;
const WAKE: u32 = 1 << 2;
const WAITER: u32 = 1 << 3;
const WAITERS: u32 = QUIET_UNLOCK - WAITER;
/// Unlocks go back to plain when `QUIET` is full, so 65,535 unlocks at least lie between
/// a lock's rounds of `membarrier`. Trades those calls against the cost of fenced unlocks.
/// loom gets a spell of two unlocks, so that its models reach the end of one.
const QUIET_UNLOCK: u32 = 1 << if cfg!(futexkit_loom) { 31 } else { 16 };
const QUIET: u32 = !(QUIET_UNLOCK - 1);

/// Without `membarrier`, the first and the longest sleep between looks. A missed waiter
/// is found by the first; the rest only make sure.
const RECHECK: (Duration, Duration) = (Duration::from_millis(1), Duration::from_secs(1));

/// The raw lock of [`AsymmetricMutex`](crate::AsymmetricMutex): one locked instruction
/// to lock and a plain store to unlock.
///
/// It has no fair unlock, because an unlock releases the lock before it knows of any
/// waiter. The lock must outlive each call of `unlock`.
///
/// ```
/// use futexkit::{lock_api::RawMutex, raw::Asymmetric};
///
/// let lock = Asymmetric::INIT;
/// let held = lock.lock();
/// // SAFETY: `held` comes from this lock.
/// unsafe { lock.unlock(held) };
/// assert!(!lock.is_locked());
/// ```
#[repr(C, align(8))]
pub struct Asymmetric {
    state: Futex,
    held: AtomicU32,
}

// SAFETY: only the thread that swaps `held` from 0 owns the lock, and only its unlock
// stores 0.
unsafe impl RawMutex for Asymmetric {
    const INIT: Self = Self {
        state: Futex::new(0),
        held: AtomicU32::new(0),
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
        hooks::taken(self, Kind::Mutex, self.take()).then(GuardNoSend::new)
    }

    #[inline]
    unsafe fn unlock(&self, _: GuardNoSend) {
        hooks::releasing(self, Kind::Mutex);
        // Release: pairs with `try_lock`.
        self.held.store(0, Release);
        os::light_fence();
        if self.state.load(Relaxed) != 0 {
            self.finish_fenced_unlock();
        }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.held.load(Relaxed) != 0
    }
}

impl Asymmetric {
    #[inline]
    fn take(&self) -> bool {
        // Acquire: pairs with the store in `unlock`.
        self.held.swap(1, Acquire) == 0
    }

    #[cold]
    fn finish_fenced_unlock(&self) {
        // Release: pairs with `update`, for a waiter that comes just after.
        let old = self.state.fetch_add(QUIET_UNLOCK, Release);
        if old & WAKE != 0 {
            if self.state.fetch_and(!WAKE, Relaxed) & WAKE != 0 {
                self.state.wake(1);
            }
        } else if old & ASKED == 0 || old & (QUIET | WAITERS) == QUIET {
            // The quiet spell is over, or another unlock has just ended it.
            let _ =
                self.state
                    .compare_exchange(old.wrapping_add(QUIET_UNLOCK), 0, Relaxed, Relaxed);
        }
    }

    #[cold]
    fn lock_slow(&self, deadline: Option<Deadline>) -> bool {
        if wait::expired(deadline) {
            return false;
        }
        let unlocks = || self.state.load(Relaxed) / QUIET_UNLOCK;
        let barges = self.state.load(Relaxed) & WAITERS != 0;
        if Adaptive::spin(barges, deadline, unlocks, || {
            !self.is_locked() && self.take()
        }) {
            return true;
        }
        if wait::expired(deadline) {
            return false;
        }
        let mut state = self.update(|state| plus_waiter(state) | ASKED | WAKE);
        if state & FENCED == 0 && os::heavy_fence() {
            state = self.update(|state| state | FENCED | WAKE);
        }
        let mut recheck = RECHECK.0;
        let mut in_time = true;
        let acquired = loop {
            if self.take() {
                break true;
            } else if !in_time {
                break false;
            } else if state & FENCED != 0 || deadline.is_some_and(|end| end.remaining() <= recheck)
            {
                in_time = wait::sleep(&self.state, state, None, deadline);
            } else {
                self.state.wait_for(state, recheck);
                recheck = RECHECK.1.min(recheck * 2);
            }
            state = self.update(|state| state | WAKE);
        };
        // This thread has set `WAKE` since it last slept, so it owes the others nothing.
        let fenced = if acquired { FENCED } else { 0 };
        self.update(|state| match minus_waiter(state) | fenced {
            state if state & WAITERS == 0 => state & !WAKE,
            state => state,
        });
        acquired
    }

    /// A waiter's change to `state`. Returns the new value.
    fn update(&self, change: impl Fn(u32) -> u32) -> u32 {
        let mut old = self.state.load(Relaxed);
        loop {
            let new = change(old) & !QUIET;
            // Acquire: pairs with `finish_fenced_unlock`. Release: hands what came before
            // `FENCED` to the waiters that rely on it.
            match self.state.compare_exchange(old, new, AcqRel, Relaxed) {
                Ok(_) => return new,
                Err(actual) => old = actual,
            }
        }
    }
}

fn plus_waiter(state: u32) -> u32 {
    if state & WAITERS == WAITERS {
        state
    } else {
        state + WAITER
    }
}

fn minus_waiter(state: u32) -> u32 {
    if state & WAITERS == WAITERS {
        state
    } else {
        state - WAITER
    }
}

super::timed_forms!(Asymmetric);
super::common_traits!("Asymmetric", Asymmetric);
