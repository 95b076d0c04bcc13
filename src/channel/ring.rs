//! A channel's buffer: a ring with a mutex at each end, so that a sender and a receiver work at once.
//!
//! | A place | Belongs to | Which hands it over by |
//! |---|---|---|
//! | `EMPTY` | the holder of the sending end | filling it |
//! | `FULL` | the holder of the receiving end | emptying it |
//!
//! Each end visits the places in turn, so items keep their order, and the ends share no word but
//! those of the places. Whatever concerns both ends changes only while both are held.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::TryReserveError;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use futexkit_sys::os::sync::{AtomicU32, Cell};

use crate::mutex::aliases::{Mutex, MutexGuard};

const EMPTY: u32 = 0;
const FULL: u32 = 1;

/// The size above which a ring that can grow is freed once it is empty. Trades memory that is kept
/// after a burst against growing again.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    Send,
    Receive,
}

pub(super) struct Place<T> {
    state: AtomicU32,
    item: Cell<Option<T>>,
}

// SAFETY: `item` is touched only by the holder of the end that `state` gives it to.
unsafe impl<T: Send> Sync for Place<T> {}

/// `None` has no places.
type Places<T> = Option<Arc<Vec<Place<T>>>>;

fn places<T>(count: usize) -> Result<Places<T>, TryReserveError> {
    let mut places = Vec::new();
    places.try_reserve_exact(count)?;
    places.resize_with(count, || Place {
        state: AtomicU32::new(EMPTY),
        item: Cell::new(None),
    });
    Ok((count != 0).then(|| Arc::new(places)))
}

pub(super) struct End<T> {
    /// The same at both ends, as is `is_disconnected`.
    places: Places<T>,
    next: usize,
    pub(super) is_disconnected: bool,
    /// How many handles this side has.
    pub(super) handles: usize,
}

impl<T> End<T> {
    /// Moves `item` into the ring, or the oldest out of it. Returns false if it is full, or empty.
    #[inline(always)]
    pub(super) fn step(&mut self, side: Side, item: &mut Option<T>) -> bool {
        let (before, after) = match side {
            Side::Send => (EMPTY, FULL),
            Side::Receive => (FULL, EMPTY),
        };
        // Acquire: pairs with the store below, at the other end.
        let is_ours = |place: &&Place<T>| place.state.load(Acquire) == before;
        let Some(place) = self.places().get(self.next).filter(is_ours) else {
            return false;
        };
        *item = place.item.replace(item.take());
        place.state.store(after, Release);
        self.next = if self.next + 1 < self.size() {
            self.next + 1
        } else {
            0
        };
        true
    }

    /// Whether this receiving end has emptied a ring that is worth freeing.
    #[inline]
    pub(super) fn is_spent(&self) -> bool {
        size_of_val(self.places()) > KEPT_BYTES && !self.next_is(FULL)
    }

    #[inline]
    fn places(&self) -> &[Place<T>] {
        self.places.as_deref().map_or(&[], Vec::as_slice)
    }

    #[inline]
    fn size(&self) -> usize {
        self.places().len()
    }

    #[inline]
    fn next_is(&self, state: u32) -> bool {
        (self.places().get(self.next)).is_some_and(|place| place.state.load(Relaxed) == state)
    }
}

/// Each on a cache line of its own.
#[repr(align(64))]
struct Locked<T>(Mutex<End<T>>);

pub(super) struct Ring<T>([Locked<T>; 2]);

impl<T> Ring<T> {
    /// With one handle on each side.
    pub(super) fn new(size: usize) -> Result<Self, TryReserveError> {
        let places = places(size)?;
        Ok(Self([places.clone(), places].map(|places| {
            Locked(Mutex::new(End {
                places,
                next: 0,
                is_disconnected: false,
                handles: 1,
            }))
        })))
    }

    #[inline]
    pub(super) fn end(&self, side: Side) -> &Mutex<End<T>> {
        &self.0[side as usize].0
    }

    /// Locks both ends, always in one order. The caller holds neither.
    pub(super) fn both(&self) -> Both<'_, T> {
        Both {
            back: self.end(Side::Send).lock(),
            front: self.end(Side::Receive).lock(),
        }
    }
}

pub(super) struct Both<'a, T> {
    pub(super) back: MutexGuard<'a, End<T>>,
    pub(super) front: MutexGuard<'a, End<T>>,
}

impl<T> Both<'_, T> {
    pub(super) fn is_empty(&self) -> bool {
        !self.front.next_is(FULL)
    }

    pub(super) fn has_room(&self) -> bool {
        self.back.next_is(EMPTY)
    }

    pub(super) fn len(&self) -> usize {
        match self.is_empty() {
            true => 0,
            false if self.back.next > self.front.next => self.back.next - self.front.next,
            false => self.back.next + self.back.size() - self.front.next,
        }
    }

    /// Doubles a ring that is full.
    #[cold]
    pub(super) fn grow(&mut self) {
        // A panic would run the user's hook with both ends held.
        let larger = places((2 * self.back.size()).max(2))
            .unwrap_or_else(|_| handle_alloc_error(Layout::for_value(self.back.places())));
        (self.back.places, self.back.next) = (larger, 0);
        let mut item = None;
        while self.front.step(Side::Receive, &mut item) {
            self.back.step(Side::Send, &mut item);
        }
        (self.front.places, self.front.next) = (self.back.places.clone(), 0);
    }

    /// Leaves no places. Drop the result, and so its items, once the ends are unlocked.
    pub(super) fn clear(&mut self) -> Places<T> {
        (self.back.places, self.back.next, self.front.next) = (None, 0, 0);
        self.front.places.take()
    }
}
