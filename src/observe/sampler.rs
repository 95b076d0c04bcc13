//! Times the waits, and adds them to the table of pairs.
//!
//! A lock has no room to name its holder. So a waiter asks in a small table, by the lock's address, and
//! the next release of that lock answers. Relaxed throughout but for a pair's sites: a lost or mixed
//! update only misplaces one wait.

use std::cell::Cell;
use std::panic::Location;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::report::{Profile, Site};
use super::start::TABLES;
use super::tables::{Kind, PAIRS, Pair, TIMED, as_code};
use super::threads;
use crate::wait::clock::{self, Nanos};

/// In nanoseconds. Shorter waits are recorded once for each this much that they add up to. Trades their
/// precision against traffic on the table.
const PERIOD: Nanos = 10_000;

/// How far a pair may be from its own place. Trades a full table's search against wasted room.
const PROBES: usize = 32;

#[repr(align(64))]
struct Question {
    /// The lock whose holder is wanted, or zero.
    asked: AtomicUsize,
    /// The lock that `site` took.
    answered: AtomicUsize,
    site: AtomicUsize,
    /// A recent wait that was charged by an answer: its lock, its holder, and when it began and ended.
    charged: (AtomicUsize, AtomicUsize, AtomicU64, AtomicU64),
}

impl Question {
    /// Who kept a thread from `lock` between these times, or zero.
    ///
    /// The threads that a long hold has queued up leave one by one, and new answers name them. So a wait
    /// that mostly coincides with an earlier one is charged as that was.
    fn holder(&self, lock: usize, since: Nanos, until: Nanos) -> usize {
        let (its_lock, its_holder, began, ended) = &self.charged;
        let shared = (ended.load(Relaxed)).saturating_sub(began.load(Relaxed).max(since));
        if its_lock.load(Relaxed) == lock && shared > until.saturating_sub(since) / 2 {
            return its_holder.load(Relaxed);
        }
        if self.answered.load(Relaxed) != lock {
            return 0;
        }
        let holder = self.site.load(Relaxed);
        // A brief wait in between must not displace it.
        let length = ended.load(Relaxed).saturating_sub(began.load(Relaxed));
        if until.saturating_sub(ended.load(Relaxed).min(since)) >= length {
            its_lock.store(lock, Relaxed);
            its_holder.store(holder, Relaxed);
            began.store(since, Relaxed);
            ended.store(until, Relaxed);
        }
        holder
    }
}

// SAFETY: it holds only atomics.
static QUESTIONS: [Question; 256] = unsafe { std::mem::zeroed() };

thread_local! {
    /// The time of this thread's short waits since it last recorded one.
    static UNRECORDED: Cell<Nanos> = const { Cell::new(0) };
}

pub(super) const SCATTER: usize = 0x9e37_79b9_7f4a_7c15_u64 as usize;

#[inline(always)]
fn question(lock: usize) -> &'static Question {
    &QUESTIONS[lock.wrapping_mul(SCATTER) >> (usize::BITS - u8::BITS)]
}

#[inline(always)]
pub(super) fn releasing(lock: usize, site: &AtomicUsize) {
    let question = question(lock);
    if question.asked.load(Relaxed) == lock {
        std::hint::cold_path();
        question.asked.store(0, Relaxed);
        question.site.store(site.load(Relaxed), Relaxed);
        question.answered.store(lock, Relaxed);
    }
}

/// One wait, which lasts as long as this does.
pub(super) struct Waiting {
    lock: usize,
    kind: Kind,
    site: usize,
    /// `None` while profiling is off.
    since: Option<Nanos>,
}

impl Waiting {
    #[cold]
    pub(super) fn begin(lock: usize, kind: Kind, timed: bool, site: usize) -> Self {
        let since = (TABLES.header.is_paused.load(Relaxed) == 0).then(|| {
            if question(lock).asked.load(Relaxed) != lock {
                question(lock).asked.store(lock, Relaxed);
            }
            clock::now()
        });
        if let Some(record) = threads::record() {
            record.wait.site.store(site, Relaxed);
            record
                .wait_kind
                .store(kind as u32 | if timed { TIMED } else { 0 }, Relaxed);
            record.wait.lock.store(lock, Relaxed);
        }
        Self {
            lock,
            kind,
            site,
            since,
        }
    }
}

impl Drop for Waiting {
    #[inline(never)]
    fn drop(&mut self) {
        if let Some(record) = threads::record() {
            record.wait.lock.store(0, Relaxed);
        }
        let Some(since) = self.since else { return };
        let time = clock::now().saturating_sub(since).max(1);
        if time < PERIOD {
            let sum = UNRECORDED.get() + time;
            UNRECORDED.set(sum % PERIOD);
            if sum < PERIOD {
                return;
            }
        }
        let holder = question(self.lock).holder(self.lock, since, since + time);
        let pair = pair(self.site, holder, self.kind);
        pair.waits
            .fetch_add(((PERIOD + time / 2) / time).max(1), Relaxed);
        pair.nanos.fetch_add(time.max(PERIOD), Relaxed);
    }
}

fn pair(waiter: usize, holder: usize, kind: Kind) -> &'static Pair {
    let mix = |hash: usize, word: usize| (hash.rotate_left(23) ^ word).wrapping_mul(SCATTER);
    let key = [waiter, holder, kind as usize].into_iter().fold(0, mix) | 1;
    let home = key >> (usize::BITS - PAIRS.ilog2());
    for pair in (home..home + PROBES).map(|index| &TABLES.pairs[index % PAIRS]) {
        if pair.key.load(Relaxed) == 0
            && pair.key.compare_exchange(0, key, Relaxed, Relaxed).is_ok()
        {
            pair.holder.store(holder, Relaxed);
            pair.kind.store(kind as u32, Relaxed);
            // Release: pairs with `Profile::of`.
            pair.waiter.store(waiter, Release);
        }
        if pair.key.load(Relaxed) == key {
            return pair;
        }
    }
    &TABLES.pairs[PAIRS]
}

/// Switches the profile off or on, for all threads. It starts on, and keeps its figures while it is off.
/// Holders are noted either way. Another copy of this crate, such as the C library's, is not affected.
///
/// ```
/// futexkit::observe::set_profiling(false);
/// ```
pub fn set_profiling(on: bool) {
    TABLES.header.is_paused.store(u32::from(!on), Relaxed);
}

/// The waits since the process started. It waits for no lock, so it works in a hung program.
///
/// ```
/// for row in futexkit::observe::profile().rows {
///     println!("{} waited {:?}", row.waiter, row.time);
/// }
/// ```
pub fn profile() -> Profile {
    Profile::of(&TABLES.pairs, |site| {
        as_code(site).map_or_else(
            || {
                // SAFETY: any other site but zero is a `Location` of a caller of this copy of the crate.
                let location = unsafe { &*std::ptr::with_exposed_provenance::<Location<'_>>(site) };
                let (file, line, column) =
                    (location.file().into(), location.line(), location.column());
                Site::Source { file, line, column }
            },
            Site::Address,
        )
    })
}
