//! The calls that are waiting now. A thread waits for one lock at a time, so all locks share a table.
//!
//! It is for display only: a reading that races with a change of waiter may mix the two.

use std::panic::Location;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64};

use super::record::Seated;
use crate::watch::Id;

/// How many waiting threads a report can show. Trades that against address space and a report's time.
const PLACES: usize = 4096;

// SAFETY: it holds only atomics.
static TABLE: [Place; PLACES] = unsafe { std::mem::zeroed() };

#[repr(align(64))]
struct Place {
    /// The awaited lock's [`Id`], or zero for a free place.
    lock: AtomicU64,
    /// Null unless the other fields are filled.
    site: AtomicPtr<Location<'static>>,
    thread: AtomicU32,
    since: AtomicU64,
    exclusive: AtomicBool,
    timed: AtomicBool,
}

impl Place {
    fn free(&self) {
        self.site.store(ptr::null_mut(), Relaxed);
        // Release: pairs with the exchange in `list`.
        self.lock.store(0, Release);
    }
}

pub(super) struct Wait {
    pub(super) lock: Id,
    pub(super) call: Seated,
    pub(super) timed: bool,
}

/// Keeps a wait in the table while it lives.
pub(super) struct Listed(&'static Place);

impl Drop for Listed {
    fn drop(&mut self) {
        self.0.free();
    }
}

/// `None` if the table is full.
pub(super) fn list(Wait { lock, call, timed }: Wait) -> Option<Listed> {
    let (before, after) = TABLE.split_at(call.thread as usize % PLACES);
    let place = after.iter().chain(before).find(|place| {
        // Acquire: pairs with the store in `free`.
        place.lock.load(Relaxed) == 0
            && (place
                .lock
                .compare_exchange(0, lock.0.get(), Acquire, Relaxed))
            .is_ok()
    })?;
    place.thread.store(call.thread, Relaxed);
    place.since.store(call.since, Relaxed);
    place.exclusive.store(call.exclusive, Relaxed);
    place.timed.store(timed, Relaxed);
    // Release: pairs with the load in `all`.
    (place.site).store(ptr::from_ref(call.site).cast_mut(), Release);
    Some(Listed(place))
}

pub(super) fn all() -> impl Iterator<Item = Wait> {
    TABLE.iter().filter_map(|place| {
        let call = Seated {
            // SAFETY: `site` is null or comes from a static reference.
            // Acquire: pairs with the store in `list`.
            site: unsafe { place.site.load(Acquire).as_ref() }?,
            thread: place.thread.load(Relaxed),
            since: place.since.load(Relaxed),
            exclusive: place.exclusive.load(Relaxed),
        };
        let lock = Id(place.lock.load(Relaxed).try_into().ok()?);
        let timed = place.timed.load(Relaxed);
        Some(Wait { lock, call, timed })
    })
}

/// Call in a forked child, whose parent has kept the waiters.
pub(super) fn forget_all() {
    let taken = TABLE.iter().filter(|place| place.lock.load(Relaxed) != 0);
    taken.for_each(Place::free);
}
