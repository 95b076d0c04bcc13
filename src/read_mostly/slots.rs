//! Taking a slot, leaving it, and waiting for the threads that have not left theirs.
//!
//! # Why no wake-up is lost
//!
//! A reader clears its slot and then reads the bell. A writer makes the bell odd and then reads
//! the slot. A [`Fence`] lies between the two steps of each, so one sees the other. The reader
//! that finds the bell odd moves it on, so the writer cannot fall asleep on the old value.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use futexkit_sys::os::readers::{self, Row, Slot};
use futexkit_sys::os::{self, sync::fence};

use crate::futex::Deadline;
use crate::wait::{self, spin};

/// Who pays for ordering a reader's store before its next load.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fence {
    /// The writer, for both.
    Light,
    /// Each for itself.
    Full,
}

impl Fence {
    #[inline]
    pub(super) fn in_reader(self) {
        match self {
            Self::Light => os::light_fence(),
            // SeqCst: pairs with `in_writer`.
            Self::Full => fence(SeqCst),
        }
    }

    pub(super) fn in_writer(self) {
        // SeqCst: pairs with `in_reader`, and with `claim` for a row that is not seen here.
        fence(SeqCst);
        let is_foreign = |row: &Row| !own::get().is_some_and(|own| ptr::eq(own, row));
        if self == Self::Light && readers::rows().any(is_foreign) {
            assert!(
                readers::fence_readers(),
                "futexkit: cannot write to a ReadMostlyLock: its readers rely on membarrier, \
                 which is now refused, and sched_setaffinity cannot reach their CPUs"
            );
        }
    }
}

/// This thread's row, once this copy of the crate has asked for it.
#[cfg(not(futexkit_loom))]
mod own {
    use super::Row;
    use std::cell::Cell;

    thread_local! {
        static ROW: Cell<Option<&'static Row>> = const { Cell::new(None) };
    }

    #[inline]
    pub(super) fn get() -> Option<&'static Row> {
        ROW.get()
    }

    /// A thread that gets no row keeps a full one, so as not to ask again.
    pub(super) fn set(row: Option<&'static Row>) {
        static FULL: Row = Row::filled::<{ u32::MAX }>();
        ROW.set(row.or(Some(&FULL)));
    }
}

#[cfg(futexkit_loom)]
mod own {
    pub(super) use futexkit_sys::os::readers::claimed as get;

    pub(super) fn set(_: Option<&'static super::Row>) {}
}

#[cold]
fn claim() -> Option<&'static Row> {
    let row = readers::claim();
    own::set(row);
    // SeqCst: pairs with `in_writer`. A writer that misses the row has closed the lock by now.
    fence(SeqCst);
    row
}

#[inline]
fn is_free(slot: &Slot) -> bool {
    slot.lock.load(Relaxed) == 0
}

/// This thread's first slot, if it is free.
#[inline]
pub(super) fn first() -> Option<&'static Slot> {
    own::get().map(|row| &row.0[0]).filter(|slot| is_free(slot))
}

/// Any free slot of this thread.
#[inline]
pub(super) fn any() -> Option<&'static Slot> {
    let row = own::get().or_else(claim)?;
    row.0.iter().find(|slot| is_free(slot))
}

#[inline]
pub(super) fn leave(slot: &Slot, fence: Fence) {
    // Release: pairs with `holds`.
    slot.lock.store(0, Release);
    fence.in_reader();
    if slot.bell.load(Relaxed) & 1 != 0 {
        ring(slot);
    }
}

#[cold]
fn ring(slot: &Slot) {
    slot.bell.fetch_add(1, Relaxed);
    slot.bell.wake(u32::MAX);
}

fn all() -> impl Iterator<Item = &'static Slot> {
    readers::rows().flat_map(|row| &row.0)
}

fn holds(slot: &Slot, name: u32) -> bool {
    // Acquire: pairs with `leave`, or with the store that has taken the slot since.
    slot.lock.load(Acquire) == name
}

/// Whether a reader can be seen. Without a fence, one may be missed.
pub(super) fn show(name: u32) -> bool {
    all().any(|slot| holds(slot, name))
}

/// Waits until no slot holds `name`. Returns false if the deadline came first.
pub(super) fn drain(name: u32, fence: Fence, deadline: Option<Deadline>) -> bool {
    all().all(|slot| !holds(slot, name) || outwait(slot, name, fence, deadline))
}

#[cold]
fn outwait(slot: &Slot, name: u32, fence: Fence, deadline: Option<Deadline>) -> bool {
    if wait::expired(deadline) {
        return false;
    }
    spin::for_lock(deadline, || !holds(slot, name));
    while holds(slot, name) {
        let armed = slot.bell.fetch_or(1, Relaxed) | 1;
        fence.in_writer();
        while holds(slot, name) && slot.bell.load(Relaxed) == armed {
            if !wait::sleep(&slot.bell, armed, None, deadline) {
                return !holds(slot, name);
            }
        }
    }
    true
}
