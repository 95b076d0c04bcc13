//! When readers move to slots, and when they drop their fences. It affects speed only.
//!
//! Every write undoes both steps, so each is taken only when it is likely to repay that.
//! Readers look at the question on a random sample of their reads: a count would miss one of two
//! locks that a thread reads by turns. Under loom every read looks, and every step is due.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os::{readers, sync::hint::AtomicU32};

use crate::wait::clock;

/// One ordinary read in this many is counted. Trades their speed against an exact count.
const ORDINARY_SAMPLE: u32 = 16;

/// The count of reads at which the slots open. Trades contended reads against closing the slots
/// again, which takes about ten locked instructions.
const QUIET_READS: u32 = 96;

/// And this many more for each row, which the next writer will have to read.
const QUIET_READS_A_ROW: u32 = 2;

/// And this many more the first time, so that short-lived locks use up no names.
const FIRST_READS: u32 = 1024;

/// Slots that have been well used reopen straight after this many writes. Trades runs of writes
/// that each close them against contended reads after every write.
const WRITES_FORGIVEN: u32 = 2;

/// One fenced read in this many reads the clock. Trades their speed against staying fenced.
const FENCED_SAMPLE: u32 = 256;

/// Light spells begin at least this many times the cost of ending the last one apart. Trades
/// the share of time that goes to `membarrier` against fenced reads.
const PAUSE_FACTOR: u32 = 16;

/// The longest pause, in microseconds: the writer that measured may have been preempted.
const LONGEST_PAUSE: u32 = 100_000;

/// Fenced reads in the process before one of them registers for `membarrier`. Trades those
/// fences against a sleep of milliseconds in a program that reads little.
const READS_TO_REGISTER: u32 = 1 << 18;

thread_local! {
    static DICE: Cell<u32> = const { Cell::new(0) };
}

#[inline]
fn one_in(count: u32) -> bool {
    // A linear congruential generator of full period, of which only the high bits decide.
    let roll = DICE
        .get()
        .wrapping_mul(0x2C92_77B5)
        .wrapping_add(0x3C6E_F35F);
    DICE.set(roll);
    cfg!(futexkit_loom) || roll <= u32::MAX / count
}

fn enough_reads(is_new: bool) -> u32 {
    let first = if is_new { FIRST_READS } else { 0 };
    QUIET_READS + first + QUIET_READS_A_ROW * readers::row_count() as u32
}

/// Wraps after 71 minutes, which at worst repeats a pause.
fn microseconds() -> u32 {
    (clock::now() / 1000) as u32
}

/// One lock's hints. Racing updates may be lost.
pub(super) struct Pace {
    /// About how many reads there have been. Each write halves it.
    quiet: AtomicU32,
    /// When the last light spell began, and how long after that the next may, in microseconds.
    light_since: AtomicU32,
    pause: AtomicU32,
}

impl Pace {
    pub(super) const fn new() -> Self {
        Self {
            quiet: AtomicU32::new(0),
            light_since: AtomicU32::new(0),
            pause: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn note_write(&self) {
        self.quiet.store(self.quiet.load(Relaxed) / 2, Relaxed);
    }

    /// Notes an ordinary read, and says whether to open the slots.
    #[inline]
    pub(super) fn opens(&self, is_new: impl FnOnce() -> bool) -> bool {
        let quiet = self.quiet.load(Relaxed);
        if quiet >= QUIET_READS && quiet >= enough_reads(is_new()) {
            return true;
        }
        if one_in(ORDINARY_SAMPLE) {
            self.quiet.store(quiet + ORDINARY_SAMPLE, Relaxed);
        }
        cfg!(futexkit_loom)
    }

    /// Notes a fenced read, and says whether to begin a light spell.
    #[inline]
    pub(super) fn lightens(&self, may_sleep: bool) -> bool {
        one_in(FENCED_SAMPLE) && self.begin_light(may_sleep)
    }

    #[cold]
    fn begin_light(&self, may_sleep: bool) -> bool {
        // Written only if it differs, so that the cache line stays shared.
        let most = enough_reads(false) << WRITES_FORGIVEN;
        if self.quiet.load(Relaxed) != most {
            self.quiet.store(most, Relaxed);
        }
        let now = microseconds();
        let is_due = now.wrapping_sub(self.light_since.load(Relaxed)) >= self.pause.load(Relaxed);
        let begins = is_due && readers::offers_fence(may_sleep, READS_TO_REGISTER / FENCED_SAMPLE);
        if begins {
            self.light_since.store(now, Relaxed);
        }
        begins
    }

    /// Runs the fence that ends a light spell, and sets the pause by what it took.
    pub(super) fn end_light(&self, fence: impl FnOnce()) {
        let start = clock::now();
        fence();
        // Rounded up, so that even a fence that costs nothing here pays for the spell's start.
        let took = clock::now().saturating_sub(start).div_ceil(1000);
        let pause = (took * u64::from(PAUSE_FACTOR)).min(LONGEST_PAUSE.into());
        if !cfg!(futexkit_loom) {
            self.pause.store(pause as u32, Relaxed);
        }
    }
}
