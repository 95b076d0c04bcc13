//! Whether waiting awake has been paying: for one thread, and for the yields of the whole process.

use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;
use futexkit_sys::os::sync::hint::AtomicU32;

use super::clock::{self, Nanos};
use super::tuning::{ALLOWANCE, MAX_CREDIT, SIGNAL_LIMIT, SLEEP_COST, SLICE, SLOW_YIELD_SHARE};

/// A thread is charged the CPU time that it spends waiting awake, and earns `SLEEP_COST` whenever
/// that saves a sleep. Once it cannot pay, it sleeps until its `ALLOWANCE` covers another try.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Account {
    Credit(Nanos),
    /// How many more waits sleep at once.
    Sleeps(Nanos),
}

impl Account {
    pub(super) const OPEN: Self = Self::Credit(0);
    /// A thread that waits only a few times should not pay for a try.
    pub(super) const UNTRIED: Self = Self::Sleeps(SIGNAL_LIMIT / 2 / ALLOWANCE);

    /// Counts a wait that could spend `limit`. It may do so if the result is `Credit`.
    #[inline]
    pub(super) fn before_wait(self, limit: Nanos) -> Self {
        match self {
            Self::Credit(_) => self,
            // Threads that wait for each other gain only if all are awake, so all try at the same
            // time. The first wait is slow even so, since the other thread has to wake up.
            Self::Sleeps(0) if clock::now() % SLICE < SLICE / 8 => Self::Credit(2 * limit),
            Self::Sleeps(left) => Self::Sleeps(left.saturating_sub(1)),
        }
    }

    #[inline]
    pub(super) fn charged(self, spent: Nanos, saved_a_sleep: bool, limit: Nanos) -> Self {
        let Self::Credit(credit) = self else {
            return self;
        };
        let earned = if saved_a_sleep { SLEEP_COST } else { 0 };
        match (credit + earned).checked_sub(spent) {
            Some(left) => Self::Credit(left.min(MAX_CREDIT)),
            None => Self::Sleeps(2 * limit / ALLOWANCE),
        }
    }
}

/// Whether a wait has taken so long that a busy thread must have had the CPU.
#[inline]
pub(super) fn is_slow(took: Nanos) -> bool {
    took >= SLICE / 8
}

/// The millisecond by which the slow yields so far are paid off. A yield beside a busy thread loses
/// a time slice, where a sleeper would be woken ahead of it, so no thread should find that out for
/// itself. It wraps, and racing updates may be lost.
static PAID_OFF: AtomicU32 = AtomicU32::new(0);

const MILLISECOND: Nanos = 1_000_000;

/// The debt of one lost slice, in milliseconds. It is forgiven, as any machine has hiccups.
const FORGIVEN: u32 = (SLICE * SLOW_YIELD_SHARE / MILLISECOND) as u32;

fn debt(now: Nanos) -> u32 {
    let left = PAID_OFF
        .load(Relaxed)
        .wrapping_sub((now / MILLISECOND) as u32);
    if left <= 2 * FORGIVEN { left } else { 0 }
}

pub(super) fn allows_yield(now: Nanos) -> bool {
    debt(now) <= FORGIVEN
}

/// Yields, and returns the time.
pub(super) fn timed_yield(before: Nanos) -> Nanos {
    // Read first, so that threads which sit through one stall count it once.
    let earlier = debt(before).min(FORGIVEN);
    os::yield_now();
    let now = clock::now();
    if is_slow(now - before) {
        let paid_off = now + (now - before).min(SLICE) * SLOW_YIELD_SHARE;
        PAID_OFF.store(
            ((paid_off / MILLISECOND) as u32).wrapping_add(earlier),
            Relaxed,
        );
    }
    now
}

#[cfg(all(test, not(futexkit_loom)))]
mod tests {
    use super::*;

    const LIMIT: Nanos = SIGNAL_LIMIT;

    /// The CPU time that `waits` of `length` each spend awake, if every try comes as soon as it may.
    fn spent(mut account: Account, waits: Nanos, length: Nanos) -> Nanos {
        let mut total = 0;
        for _ in 0..waits {
            account = account.before_wait(LIMIT);
            while account == Account::Sleeps(0) {
                account = account.before_wait(LIMIT);
            }
            if matches!(account, Account::Credit(_)) {
                total += length.min(LIMIT);
                account = account.charged(length.min(LIMIT), length <= LIMIT, LIMIT);
            }
        }
        total
    }

    #[test]
    fn waits_that_cost_less_than_a_sleep_stay_awake() {
        assert_eq!(spent(Account::OPEN, 5000, SLEEP_COST), 5000 * SLEEP_COST);
    }

    #[test]
    fn dear_or_failing_waits_waste_about_their_allowance() {
        for length in [LIMIT, 2 * LIMIT] {
            let each = spent(Account::UNTRIED, 20_000, length) / 20_000;
            assert!(
                (ALLOWANCE / 2..2 * ALLOWANCE).contains(&each),
                "{each} ns a wait"
            );
        }
    }

    #[test]
    fn saved_credit_is_bounded() {
        let rich = (0..10_000).fold(Account::OPEN, |account, _| account.charged(0, true, LIMIT));
        assert_eq!(rich, Account::Credit(MAX_CREDIT));
    }
}
