//! What waiters have learnt about one lock or condition variable.
//!
//! A four-byte lock has no room for it, and a woken thread may not touch a condition
//! variable again, so it lives in a fixed table, by hash of the address. All of it is
//! hints, updated without care for races: a collision or a lost update costs time,
//! never correctness.

use super::backoff::Backoff;
use super::clock::{self, Lease, Nanos, Stamp};
use super::machine;

/// How many threads may poll one lock. More would only take its cache line from the
/// owner more often.
const MAX_SPINNERS: usize = 4;

static SITES: [Site; 64] = [const { Site::new() }; 64];

#[repr(align(64))]
pub(crate) struct Site {
    /// Whether a short spin pays.
    pub(super) brief: Backoff,
    /// Whether staying awake for the whole budget pays.
    pub(super) long: Backoff,
    /// When a wake was last sent.
    woken: Stamp,
    /// Since when the sleepers have been waiting for the next wake.
    asked: Stamp,
    spinners: [Lease; MAX_SPINNERS],
}

impl Site {
    const fn new() -> Self {
        Self {
            brief: Backoff::new(),
            long: Backoff::new(),
            woken: Stamp::new(),
            asked: Stamp::new(),
            spinners: [const { Lease::new() }; MAX_SPINNERS],
        }
    }

    /// The site of whatever is at `address`.
    #[inline]
    pub(crate) fn at(address: usize) -> &'static Self {
        let hash = (address as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        &SITES[(hash >> (u64::BITS - SITES.len().ilog2())) as usize]
    }

    /// Call just before waking a sleeper here.
    pub(crate) fn note_wake(&self) {
        self.woken.set(clock::now());
    }

    /// Call after a sleep here that began at `since`.
    pub(super) fn note_woken(&self, since: Nanos) {
        let now = clock::now();
        let took = self.woken.age(now);
        // A wake sent before this sleep began is not what ended it.
        if took <= now.saturating_sub(since) {
            machine::observe_wake_up(took);
        }
    }

    /// Call when the owner is first asked for a wake.
    pub(crate) fn note_asked(&self) {
        self.asked.set(clock::now());
    }

    /// Whether the owner was asked for a wake at least `patience` ago.
    pub(crate) fn is_overdue(&self, patience: Nanos) -> bool {
        // loom cannot replay what earlier runs have left in the table.
        // Looking from the future keeps a stamp that is set meanwhile from seeming ancient.
        !cfg!(loom) && self.asked.age(clock::now() + patience) >= 2 * patience
    }

    /// A place among the lock's spinners for at most `length`, if one is free.
    pub(super) fn admit_spinner(&self, now: Nanos, length: Nanos) -> Option<&Lease> {
        let place = self.spinners.iter().find(|place| !place.is_active(now))?;
        place.start(now, length);
        Some(place)
    }
}
