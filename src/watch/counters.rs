//! How one lock has been used. Times are in nanoseconds.
//!
//! Only a thread that holds the lock writes here, so an exclusive holder needs no locked
//! instruction. Relaxed throughout: the lock orders its holders, and a report may be a little old.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Guard, Label, Lock};
use crate::Mutex;

/// How many call sites a lock keeps. A newcomer replaces the one that has waited least.
const SITES: usize = 8;

/// One of these is held around every use of a [`Rare`], so that a fork can wait for them all.
pub(super) static GATES: [Lock<()>; 32] = [const { Lock::new(()) }; _];

/// See [`freeze`].
pub type Frozen = [Guard<'static, ()>; 32];

/// Keeps other threads out of all counters' locks until the result is dropped, as a `fork` needs.
/// None of them is held around an allocation. The caller must not use counters meanwhile.
pub fn freeze() -> Frozen {
    GATES.each_ref().map(Lock::lock)
}

/// The running figures of one lock.
#[derive(Debug, Default)]
pub struct Counters {
    acquisitions: AtomicU64,
    total_hold: AtomicU64,
    longest_hold: AtomicU64,
    rare: Mutex<Rare>,
}

/// What changes only after a wait or a record hold.
#[derive(Clone, Debug, Default)]
struct Rare {
    contended: u64,
    total_wait: u64,
    longest_wait: u64,
    longest_hold_site: Option<Label>,
    sites: [Option<SiteTotals>; SITES],
}

/// The waits of one call site, since it last entered its lock's table.
#[derive(Clone, Copy, Debug)]
pub struct SiteTotals {
    /// Where the call is.
    pub site: Label,
    /// How often it acquired the lock after a wait.
    pub contended: u64,
    /// How long those waits took together.
    pub total_wait: u64,
}

/// A reading of [`Counters`].
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Totals {
    pub acquisitions: u64,
    pub contended: u64,
    pub total_wait: u64,
    pub longest_wait: u64,
    pub total_hold: u64,
    pub longest_hold: u64,
    pub longest_hold_site: Option<Label>,
    /// Worst first.
    pub sites: Vec<SiteTotals>,
}

#[inline]
fn add(counter: &AtomicU64, amount: u64, exclusive: bool) {
    if exclusive {
        counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
    } else {
        counter.fetch_add(amount, Relaxed);
    }
}

impl Counters {
    /// Call with the lock held. `wait` is `None` if it was free.
    #[inline]
    pub fn acquired(&self, site: Label, wait: Option<u64>, exclusive: bool) {
        add(&self.acquisitions, 1, exclusive);
        if let Some(wait) = wait {
            self.waited(site, wait);
        }
    }

    /// Call with the lock still held, `hold` after the call at `site` took it.
    #[inline]
    pub fn releasing(&self, site: Label, hold: u64, exclusive: bool) {
        add(&self.total_hold, hold, exclusive);
        if self.is_longest(hold) {
            self.held_longest(site, hold);
        }
    }

    /// Whether [`Self::releasing`] would take a lock, to note a hold of this length.
    #[inline]
    pub fn is_longest(&self, hold: u64) -> bool {
        hold > self.longest_hold.load(Relaxed)
    }

    /// The figures so far.
    pub fn totals(&self) -> Totals {
        let gate = self.gate();
        let rare = self.rare.lock().clone();
        drop(gate);
        let mut sites: Vec<_> = rare.sites.into_iter().flatten().collect();
        sites.sort_by_key(|site| Reverse(site.total_wait));
        Totals {
            acquisitions: self.acquisitions.load(Relaxed),
            contended: rare.contended,
            total_wait: rare.total_wait,
            longest_wait: rare.longest_wait,
            total_hold: self.total_hold.load(Relaxed),
            longest_hold: self.longest_hold.load(Relaxed),
            longest_hold_site: rare.longest_hold_site,
            sites,
        }
    }

    fn gate(&self) -> impl Sized {
        GATES[std::ptr::from_ref(self).addr() / size_of::<Self>() % GATES.len()].lock()
    }

    #[cold]
    fn waited(&self, site: Label, wait: u64) {
        let _gate = self.gate();
        let rare = &mut *self.rare.lock();
        rare.contended += 1;
        rare.total_wait = rare.total_wait.saturating_add(wait);
        rare.longest_wait = rare.longest_wait.max(wait);
        let mut known = rare.sites.iter_mut().flatten();
        if let Some(totals) = known.find(|totals| totals.site == site) {
            totals.contended += 1;
            totals.total_wait = totals.total_wait.saturating_add(wait);
        } else if let Some(least) = (rare.sites.iter_mut()).min_by_key(|s| s.map(|s| s.total_wait))
        {
            *least = Some(SiteTotals {
                site,
                contended: 1,
                total_wait: wait,
            });
        }
    }

    #[cold]
    fn held_longest(&self, site: Label, hold: u64) {
        let _gate = self.gate();
        let mut rare = self.rare.lock();
        if self.longest_hold.fetch_max(hold, Relaxed) < hold {
            rare.longest_hold_site = Some(site);
        }
    }
}
