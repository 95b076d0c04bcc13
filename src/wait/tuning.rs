//! Every constant of the waiting policy. They affect speed only. Times are in nanoseconds, and
//! `docs/performance.md` has what each mechanism gains.

use super::clock::Nanos;

/// The CPU time that a sleep and its wake-up take, on a host where they are cheap. A thread earns this much
/// for each sleep that it avoids. Trades CPU time where they are cheaper against latency.
pub(super) const SLEEP_COST: Nanos = 4_000;

/// How long a thread spins for a lock. Trades CPU time against a lock that stands idle while its
/// next owner wakes up.
pub(super) const LOCK_LIMIT: Nanos = 8_000;

/// The most CPU time that one wait for a signal may use. It must cover a slow wake-up of the thread
/// that will signal. Trades hosts with slower ones against the cost of a failure.
pub(super) const SIGNAL_LIMIT: Nanos = 40_000;

/// How long such a wait spins before it yields. Trades a system call, if the other thread is
/// running, against delaying it, if it needs this CPU.
pub(super) const SPIN_BEFORE_YIELD: Nanos = 2_000;

/// The most that one yield is charged: the rest of its time went to other threads. Trades their
/// turns against wasted yields.
pub(super) const YIELD_COST: Nanos = 1_000;

/// The most credit that a thread saves up. Trades riding out a stall against the waste when the
/// work changes.
pub(super) const MAX_CREDIT: Nanos = 1_000_000;

/// What each sleep adds towards the next try at waiting awake. Trades an idle pool's CPU time
/// against noticing late that waiting awake would pay.
pub(super) const ALLOWANCE: Nanos = 128;

/// A long time slice: what a yield can give away to a busy thread.
pub(super) const SLICE: Nanos = 4_000_000;

/// Slow yields may take one part in this many of the time. Trades their share of the tail against
/// hand-offs between threads on one CPU.
pub(super) const SLOW_YIELD_SHARE: Nanos = 32;

/// The first pause of a back-off: about a cache line's move between CPUs and back. Trades the
/// owner's speed against noticing late that it has gone.
pub(super) const FIRST_PAUSE: Nanos = 200;

/// How long a spinner pauses once another thread has beaten it to a mutex. Trades traffic on the
/// lock against noticing late that it is free.
pub(super) const LOSER_PAUSE: Nanos = 2 * FIRST_PAUSE;

/// How many spin-loop hints a reader pauses for once another has beaten it to an rwlock, and how
/// often that doubles. They trade traffic on the lock against the loser's delay.
pub(super) const RACE_PAUSES: u32 = 8;
pub(super) const RACE_DOUBLINGS: u32 = 5;

/// How often a thread competes with sleepers before it leaves its CPU to them for a moment. Trades
/// their longest wait against a context switch.
pub(super) const TURN: u32 = 256;

/// Among this many waiters, a thread that has twice failed to fall asleep rests. Trades rests that
/// chance causes against traffic on the lock.
pub(super) const CROWD: u32 = 8;

/// How long a waiter lets others barge before it is starving. Trades the longest wait against
/// hand-offs, each of which idles the lock for a wake-up.
pub(super) const PATIENCE: Nanos = 1_000_000;

/// A slow hand-off from one sleeper to the next. Trades a long queue's patience against a convoy.
pub(super) const HAND_OFF: Nanos = 50_000;

/// How many waiters behind its new owner a monitor may wake early. Trades the overlap of their
/// wake-ups against their time awake, and against testing their conditions under the guard.
pub(super) const MAX_LEAD: usize = 4;

/// The credit that a monitor needs for each further one of them. Trades a quick start against
/// waking more threads than it can serve in time.
pub(super) const LEAD_STEP: Nanos = 16_000;

/// How long others give way to a woken waiter. Trades a slow wake-up's missing its turn against
/// their delay when it cannot run.
pub(super) const GRACE: Nanos = 200_000;

/// In a longer queue a starving waiter is woken in its turn, not first. Trades its wait against the
/// kernel's walk past all the others.
pub(super) const LONG_QUEUE: u32 = 256;
