//! The loom objects behind the atomics and cells of `sync.rs`.

use std::sync::atomic::Ordering::{self, Relaxed};

use super::steer::Gate;

pub(super) const DROPPED: &str = "an atomic or a cell was used after it was dropped";

/// A piece of plain memory, as loom's race detector sees it.
#[derive(Default)]
pub(super) struct Life {
    accesses: loom::cell::UnsafeCell<()>,
    ended: std::cell::Cell<bool>,
}

impl Life {
    #[track_caller]
    pub(super) fn read(&self) {
        assert!(!self.ended.get(), "{DROPPED}");
        self.accesses.with(|_| ());
    }

    #[track_caller]
    pub(super) fn write(&self) {
        assert!(!self.ended.get(), "{DROPPED}");
        self.accesses.with_mut(|_| ());
    }

    pub(super) fn end(&self) {
        self.write();
        self.ended.set(true);
    }
}

/// What stands behind an `AtomicU32`. Values are kept XORed with the initial
/// one, so that every word in the pool can start at zero.
#[derive(Default)]
pub(super) struct Word {
    pub(super) atomic: loom::sync::atomic::AtomicU32,
    pub(super) newest: std::cell::Cell<u32>,
    /// loom remembers only an atomic's last access, so a thread's own load would
    /// hide another's from its store. Every access passes here to make up for that.
    pub(super) gate: Gate,
    pub(super) life: Life,
}

impl Word {
    /// Reads the newest value as a failed exchange does.
    pub(super) fn observe(&self, order: Ordering) {
        let other = !self.newest.get();
        let _ = self.atomic.compare_exchange(other, other, Relaxed, order);
    }

    pub(super) fn record(&self, initial: u32, new: u32) -> u32 {
        let old = self.newest.replace(new ^ initial) ^ initial;
        super::policy::note_change(old, new);
        new ^ initial
    }
}
