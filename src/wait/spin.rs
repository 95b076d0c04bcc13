//! The one loop in which a thread waits awake. Before each look it asks what to do next: spin,
//! yield or sleep. The answers are hints: every lock is correct if it always sleeps.
//!
//! | Waiting for | It does | For at most |
//! |---|---|---|
//! | A lock that counts its unlocks | Polls, pauses after a lost race, and backs off while the owner retakes the lock between two looks | `LOCK_LIMIT`, besides backing off |
//! | Another lock | Looks after ever longer pauses | `LOCK_LIMIT` |
//! | A signal | Spins, in case the sender is running, and then yields, in case it needs this CPU | `SIGNAL_LIMIT` |
//!
//! That time is charged to the thread's `Account`, so it cannot cost much more than the sleeps
//! that it saves. As the CPUs fill up, waits get longer and fail, and threads sleep.

use std::cell::Cell;
use std::thread::LocalKey;
use std::time::Duration;

use futexkit_sys::os;
use futexkit_sys::os::sync::hint::spin_loop;

use super::account::{self, Account};
use super::clock::{self, Nanos};
use super::tuning::{
    FIRST_PAUSE, LOCK_LIMIT, LOSER_PAUSE, RACE_DOUBLINGS, RACE_PAUSES, SIGNAL_LIMIT, SLICE,
    SPIN_BEFORE_YIELD, TURN, YIELD_COST,
};
use super::{cpus, expired};
use crate::futex::Deadline;

thread_local! {
    /// Apart, or a worker's quick locks would pay for spinning while it is idle.
    static LOCKS: Cell<Account> = const { Cell::new(Account::OPEN) };
    static SIGNALS: Cell<Account> = const { Cell::new(Account::UNTRIED) };
    /// Whether this thread's last yield ran another, so that a spin would keep that one waiting.
    static SHARES_CPU: Cell<bool> = const { Cell::new(false) };
    /// How often this thread has competed with sleepers. It wraps.
    static BARGES: Cell<u32> = const { Cell::new(0) };
}

/// Spins until `done`, for a lock that is held. Returns false if the thread should sleep.
pub fn for_lock(deadline: Option<Deadline>, done: impl FnMut() -> bool) -> bool {
    let mut pause = FIRST_PAUSE;
    Spin::new(Some(&LOCKS), LOCK_LIMIT, deadline).until(done, |spin| {
        spin.spent += spin.pause(pause);
        pause *= 2;
        Step::Look
    })
}

/// [`for_lock`], where `unlocks` reads a count of them that wraps at 128. `barges` says that the
/// caller is new and others wait.
#[inline]
pub(crate) fn for_mutex(
    barges: bool,
    deadline: Option<Deadline>,
    unlocks: impl Fn() -> u32,
    done: impl FnMut() -> bool,
) -> bool {
    let (mut seen, mut delay) = (None, 0);
    Spin::new(Some(&LOCKS), LOCK_LIMIT, deadline).until(done, |spin| {
        let before = *seen.get_or_insert_with(&unlocks);
        spin.spent += spin.pause(delay);
        let count = seen.insert(unlocks()).wrapping_sub(before);
        // If the next look fails after one unlock, another thread has won the lock. Losers that
        // polled on would take the cache line from each owner in turn. But if those that barge
        // paused too, the sleepers' longest waits would be several times as long.
        delay = match count % 128 {
            1 if !barges => LOSER_PAUSE.max(2 * delay),
            _ => 0,
        };
        // One unlock can be chance. An owner that makes more is fastest with the cache line to itself.
        if count % 128 > 1 {
            spin.back_off(&unlocks);
            seen = None;
        }
        Step::Look
    })
}

/// Spins and yields until `done`, which another thread will bring about. Returns false if this
/// one should sleep.
pub fn for_signal(deadline: Option<Deadline>, done: impl FnMut() -> bool) -> bool {
    Spin::new(Some(&SIGNALS), SIGNAL_LIMIT, deadline).until(done, spin_then_yield(deadline))
}

/// [`for_signal`] at the caller's expense, not the thread's. If `done`, returns the time to charge.
pub(super) fn for_turn(deadline: Option<Deadline>, done: impl FnMut() -> bool) -> Option<Nanos> {
    let mut spin = Spin::new(None, SIGNAL_LIMIT, deadline);
    (spin.until(done, spin_then_yield(deadline))).then_some(spin.spent)
}

fn spin_then_yield(deadline: Option<Deadline>) -> impl FnMut(&mut Spin) -> Step {
    let mut may_yield = None;
    move |spin| {
        spin.spent += spin.pause(0);
        let spins_for = SPIN_BEFORE_YIELD / if SHARES_CPU.get() { 4 } else { 1 };
        let yields = spin.spent >= spins_for
            && has_time(deadline)
            && account::allows_yield(spin.now)
            && *may_yield.get_or_insert_with(cpus::may_yield);
        if yields { Step::Yield } else { Step::Look }
    }
}

/// Pauses, for longer each time, after a compare-and-swap that another reader has beaten. It reads
/// no clock and asks the kernel nothing, since nobody waits.
pub(crate) fn after_lost_race(lost: &mut u32) {
    if os::may_spin() {
        (0..RACE_PAUSES << (*lost).min(RACE_DOUBLINGS)).for_each(|_| spin_loop());
    }
    *lost += 1;
}

/// Call before competing for a lock that has sleepers. Threads that always win their spins never
/// leave their CPUs, and a woken waiter would stay behind them for whole time slices.
pub fn take_turns(deadline: Option<Deadline>) {
    let is_over = || {
        BARGES.set(BARGES.get().wrapping_add(1));
        BARGES.get().is_multiple_of(TURN) && !cpus::is_real_time() && has_time(deadline)
    };
    if os::decide(&[false, true], is_over) {
        super::nap();
    }
}

/// Whether the thread can afford to give up its CPU, which may be for a time slice.
fn has_time(deadline: Option<Deadline>) -> bool {
    deadline.is_none_or(|end| end.remaining() > Duration::from_nanos(SLICE))
}

#[derive(Clone, Copy)]
enum Step {
    Sleep,
    Look,
    Yield,
}

/// One spell of waiting awake.
struct Spin {
    account: Option<&'static LocalKey<Cell<Account>>>,
    limit: Nanos,
    deadline: Option<Deadline>,
    /// When it began, if it has.
    start: Option<Nanos>,
    /// The last reading of the clock.
    now: Nanos,
    /// The CPU time to be charged.
    spent: Nanos,
}

impl Spin {
    #[inline]
    fn new(
        account: Option<&'static LocalKey<Cell<Account>>>,
        limit: Nanos,
        deadline: Option<Deadline>,
    ) -> Self {
        Self {
            account,
            limit,
            deadline,
            start: None,
            now: 0,
            spent: 0,
        }
    }

    /// `delay` passes the time between two looks, or asks for a yield.
    #[inline]
    fn until(
        &mut self,
        mut done: impl FnMut() -> bool,
        mut delay: impl FnMut(&mut Self) -> Step,
    ) -> bool {
        let succeeded = loop {
            let next = || {
                if self.goes_on() {
                    delay(self)
                } else {
                    Step::Sleep
                }
            };
            match os::decide(&[Step::Sleep, Step::Look, Step::Yield], next) {
                Step::Sleep => break false,
                Step::Look => {}
                Step::Yield => self.yield_now(),
            }
            if done() {
                break true;
            }
        };
        if let (Some(_), Some(account)) = (self.start, self.account) {
            account.set(account.get().charged(self.spent, succeeded, self.limit));
        }
        succeeded
    }

    #[inline]
    fn goes_on(&mut self) -> bool {
        let Some(start) = self.start else {
            return self.begin();
        };
        self.spent < self.limit && !account::is_slow(self.now - start) && !expired(self.deadline)
    }

    #[inline]
    fn begin(&mut self) -> bool {
        if !os::may_spin() || expired(self.deadline) {
            return false;
        }
        let can_pay = self.account.is_none_or(|account| {
            account.set(account.get().before_wait(self.limit));
            matches!(account.get(), Account::Credit(_))
        });
        if can_pay {
            self.now = clock::now();
            self.start = cpus::is_parallel(self.now).then_some(self.now);
        }
        self.start.is_some()
    }

    /// Spins for at least `time`, touching no shared memory. Returns the CPU time used since the
    /// last reading of the clock, as far as it can tell: the thread may have been preempted.
    #[inline]
    fn pause(&mut self, time: Nanos) -> Nanos {
        let before = self.now;
        loop {
            spin_loop();
            self.now = clock::now();
            if self.now >= before + time {
                return (self.now - before).min(self.limit);
            }
        }
    }

    /// Leaves the lock alone until its owner stops, or the pauses get as long as a sleep. It is not
    /// charged: the word changes too fast to sleep on.
    fn back_off(&mut self, unlocks: impl Fn() -> u32) {
        let mut pause = FIRST_PAUSE;
        while pause < LOCK_LIMIT && !expired(self.deadline) {
            self.pause(pause);
            let before = unlocks();
            self.now = clock::now();
            self.pause(FIRST_PAUSE);
            if unlocks().wrapping_sub(before).is_multiple_of(128) {
                return;
            }
            pause *= 2;
        }
    }

    fn yield_now(&mut self) {
        let before = self.now;
        self.now = account::timed_yield(before);
        self.spent += (self.now - before).min(YIELD_COST);
        SHARES_CPU.set(self.now - before > YIELD_COST);
    }
}
