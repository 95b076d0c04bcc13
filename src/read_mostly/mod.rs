//! The read-mostly lock: an ordinary reader-writer lock, and slots that let readers pass it by.
//!
//! A reader enters in one of three ways. `mode.rs` has the word that says which, `pace.rs`
//! decides when it changes, `slots.rs` has the waiting and `traits.rs` the fast paths.
//!
//! | Way | The reader | The next writer |
//! |---|---|---|
//! | Ordinary | counts itself in the ordinary lock | takes that lock |
//! | Fenced | puts the lock's name in a slot of its thread, and fences | first waits for the slots |
//! | Light | does the same with no fence | calls `membarrier` before that |
//!
//! # Why a writer is alone
//!
//! A writer holds the ordinary lock. While slots are in use, one ordinary read lock, the *proxy*,
//! stands for all of them. A writer gives it back once it has closed the slots and found them
//! empty. It misses no reader: that one fills its slot and then reads the mode, the writer
//! changes the mode and then reads the slots, and each has a fence in between.
//!
//! # Why a writer gets in
//!
//! It counts itself in the mode before it waits for anything, and the slots open only while the
//! count is zero. So it never waits for a proxy that nobody will give back. While it waits for
//! slots it holds nothing, so it may give up, or be lost to a fork.
//!
//! # Names
//!
//! Slots hold a name that is never used again, not an address. So a forgotten guard follows its
//! lock through a move, and means nothing to the next lock in the same place. A child renames a
//! lock before it opens the slots: a thread of the parent may have been about to back out of one.

pub(crate) mod aliases;
mod mode;
mod pace;
mod slots;
mod traits;

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use futexkit_sys::os::readers::{self, Slot};
use futexkit_sys::os::sync::AtomicU32;
use futexkit_sys::stamp;
use lock_api::{GuardNoSend, RawRwLock};

use self::mode::{LIGHT, OPEN, OPEN_FENCED, OPEN_LIGHT, USED};
use self::pace::Pace;
use self::slots::Fence;
use crate::futex::Deadline;
use crate::observe::hooks::{self, Kind};
use crate::rwlock::RwLock;

/// The raw lock of [`ReadMostlyLock`](crate::ReadMostlyLock): 32 bytes.
///
/// ```
/// use futexkit::{lock_api::RawRwLock, raw::ReadMostly};
///
/// let lock = ReadMostly::INIT;
/// let reading = lock.lock_shared();
/// assert!(lock.try_lock_exclusive().is_none());
/// // SAFETY: `reading` comes from this lock.
/// unsafe { lock.unlock_shared(reading) };
/// ```
#[repr(C)]
pub struct ReadMostly {
    ordinary: RwLock,
    mode: AtomicU32,
    /// What its readers put in their slots. It changes only while `USED` is clear.
    name: AtomicU32,
    /// The stamp of the process in which it was named, or zero.
    named_in: AtomicU32,
    pace: Pace,
}

#[cfg(not(futexkit_loom))]
static_assertions::assert_eq_size!(ReadMostly, [u32; 8]);

/// How a reader came in, and so how it must leave.
#[derive(Debug)]
enum Way {
    Light(&'static Slot),
    Fenced(&'static Slot),
    Ordinary,
}

impl ReadMostly {
    /// Fills `slot`, and keeps it if the mode is still `seen`.
    #[inline]
    fn enter(&self, slot: &'static Slot, seen: u32, fence: Fence) -> bool {
        let name = self.name.load(Relaxed);
        // Release: pairs with `holds`, for a writer that missed the zero before it.
        slot.lock.store(name, Release);
        fence.in_reader();
        // Acquire: pairs with `open`, which comes after the last writer and the last naming.
        let entered = self.mode.load(Acquire) == seen && self.name.load(Relaxed) == name;
        if !entered {
            back_out(slot);
        }
        entered
    }

    /// Reads by any way. `ordinary` takes the ordinary lock, or fails.
    #[inline]
    fn read_slow(&self, may_sleep: bool, ordinary: impl FnOnce(&RwLock) -> bool) -> Option<Way> {
        let mode = self.mode.load(Relaxed);
        if mode & OPEN != 0
            && let Some(way) = self.read_in_slot(mode, may_sleep)
        {
            return Some(way);
        }
        if !ordinary(&self.ordinary) {
            return None;
        }
        if mode & OPEN == 0 && self.pace.opens(|| self.name.load(Relaxed) == 0) {
            self.open();
        }
        Some(Way::Ordinary)
    }

    #[inline(never)]
    fn read_in_slot(&self, mut mode: u32, may_sleep: bool) -> Option<Way> {
        let slot = slots::any()?;
        if mode == OPEN_FENCED && self.pace.lightens(may_sleep) {
            // If it fails, the mode is already that, or `enter` fails too.
            let _ = (self.mode).compare_exchange(mode, OPEN_LIGHT, Relaxed, Relaxed);
            mode = OPEN_LIGHT;
        }
        if mode == OPEN_LIGHT {
            (self.enter(slot, mode, Fence::Light)).then_some(Way::Light(slot))
        } else {
            (self.enter(slot, mode, Fence::Full)).then_some(Way::Fenced(slot))
        }
    }

    /// Opens the slots, unless a writer waits. The caller holds an ordinary read lock.
    ///
    /// A writer's unlock must not do this: a reader could then free the lock under it.
    #[cold]
    fn open(&self) {
        // Acquire: pairs with `empty_slots`, so that a new name comes after its last look.
        let seen = self.mode.load(Acquire);
        if seen & OPEN != 0 || mode::has_writers(seen) {
            return;
        }
        // Release: pairs with `enter` and `Waiting::new`.
        let opened = || {
            let open = seen & LIGHT | OPEN_FENCED;
            (self.mode.compare_exchange(seen, open, Release, Relaxed)).is_ok()
        };
        if seen & USED != 0 {
            opened(); // A writer gave up, and left the proxy.
        } else if self.has_fresh_name()
            && let Some(proxy) = self.ordinary.try_lock_shared()
        {
            if opened() {
                hooks::releasing(self, Kind::Read); // The proxy is no thread's.
            } else {
                // SAFETY: it was taken just above.
                unsafe { self.ordinary.unlock_shared(proxy) };
            }
        }
    }

    /// Names the lock once in each process. False if that is not done yet, or cannot be.
    fn has_fresh_name(&self) -> bool {
        let now = stamp::now();
        let naming = !now;
        // Acquire: pairs with the store below.
        let seen = self.named_in.load(Acquire);
        if seen == now || seen == naming {
            return seen == now;
        }
        let claimed = (self.named_in).compare_exchange(seen, naming, Relaxed, Relaxed);
        let Some(name) = claimed.ok().and_then(|_| readers::new_name()) else {
            return false;
        };
        self.name.store(name, Relaxed);
        self.named_in.store(now, Release);
        true
    }

    /// Waits for the write lock. Returns false if the deadline came first.
    #[cold]
    fn write_slow(&self, deadline: Option<Deadline>) -> bool {
        let waiting = Waiting::new(self);
        waiting.empty_slots(deadline)
            && (self.ordinary.write_fast() || self.ordinary.write_slow(deadline))
    }

    /// Without waiting, asks `question` of the ordinary lock with no proxy in it. `None` if a
    /// reader is in a slot.
    #[cold]
    fn without_proxy<T>(&self, question: impl FnOnce(&RwLock) -> T) -> Option<T> {
        // Acquire: pairs with `open`, for the name.
        let is_used = self.mode.load(Acquire) & USED != 0;
        if is_used && slots::show(self.name.load(Relaxed)) {
            return None;
        }
        let waiting = Waiting::new(self);
        let at_once = Some(Deadline::after(std::time::Duration::ZERO));
        (waiting.empty_slots(at_once)).then(|| question(&self.ordinary))
    }

    /// Returns the old mode.
    fn change_mode(&self, change: impl Fn(u32) -> u32) -> u32 {
        // AcqRel: pairs with `open`, for the name and the proxy.
        let old = (self.mode).try_update(AcqRel, Acquire, |mode| Some(change(mode)));
        old.unwrap_or_else(|mode| mode)
    }
}

/// The mode may have changed more than once, so the fence is the one that suits any writer.
#[cold]
fn back_out(slot: &Slot) {
    slots::leave(slot, Fence::Full);
}

/// A writer's place in the count, which keeps the slots closed.
struct Waiting<'a> {
    lock: &'a ReadMostly,
    /// The mode that it found.
    found: u32,
}

impl<'a> Waiting<'a> {
    fn new(lock: &'a ReadMostly) -> Self {
        let found = lock.change_mode(mode::plus_writer);
        Self { lock, found }
    }

    /// Waits for the readers in slots, and sees the proxy off. False if the deadline came first.
    fn empty_slots(&self, deadline: Option<Deadline>) -> bool {
        let Self { lock, found } = *self;
        if found & USED == 0 {
            return true;
        }
        readers::sweep_if_due();
        let fence = if found & LIGHT == 0 {
            Fence::Full.in_writer();
            Fence::Full
        } else {
            lock.pace.end_light(|| Fence::Light.in_writer());
            Fence::Light
        };
        let drain = || slots::drain(lock.name.load(Relaxed), fence, deadline);
        if !hooks::waiting(lock, Kind::Write, deadline.is_some(), drain) {
            return false;
        }
        if lock.change_mode(|mode| mode & !(USED | LIGHT)) & USED != 0 {
            hooks::taken(lock, Kind::Read, true);
            // SAFETY: `USED` stood for this read lock, and this thread cleared it.
            unsafe { lock.ordinary.unlock_shared(GuardNoSend::new()) };
        }
        true
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.lock.change_mode(mode::minus_writer);
    }
}
