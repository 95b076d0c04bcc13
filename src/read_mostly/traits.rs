//! The fast paths, as `lock_api`'s traits.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futexkit_sys::os::sync::AtomicU32;
use lock_api::{GuardNoSend, RawRwLock, RawRwLockTimed};

use super::mode::{OPEN_FENCED, OPEN_LIGHT, USED};
use super::pace::Pace;
use super::slots::{self, Fence};
use super::{ReadMostly, Way};
use crate::futex::Deadline;
use crate::observe::hooks::{self, Kind};
use crate::rwlock::RwLock;
use crate::wait::{self, deadline_at};

/// What a read guard keeps. It stays on the thread whose slot it names.
#[derive(Debug)]
pub struct Reading(Way, PhantomData<GuardNoSend>);

impl ReadMostly {
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn read(&self, may_sleep: bool, ordinary: impl FnOnce(&RwLock) -> bool) -> Option<Reading> {
        let way = if self.mode.load(Relaxed) == OPEN_LIGHT
            && let Some(slot) = slots::first()
            && self.enter(slot, OPEN_LIGHT, Fence::Light)
        {
            Way::Light(slot)
        } else {
            let _caller = hooks::caller();
            self.read_slow(may_sleep, ordinary)?
        };
        // The ordinary lock has this one's address, and notes its own holders.
        hooks::taken(self, Kind::Read, !matches!(way, Way::Ordinary));
        Some(Reading(way, PhantomData))
    }

    /// `slow` runs if the ordinary lock is held, perhaps only by the proxy.
    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn write(&self, slow: impl FnOnce() -> bool) -> Option<GuardNoSend> {
        if !self.ordinary.write_fast() {
            let _caller = hooks::caller();
            slow().then_some(())?;
        }
        self.pace.note_write();
        Some(GuardNoSend::new())
    }

    #[cold]
    fn write_if_free(&self) -> bool {
        self.without_proxy(|ordinary| ordinary.try_lock_exclusive().is_some()) == Some(true)
    }

    #[cold]
    fn write_by(&self, deadline: Deadline) -> bool {
        if wait::expired(Some(deadline)) {
            self.write_if_free()
        } else {
            self.write_slow(Some(deadline))
        }
    }
}

// SAFETY: a writer holds the ordinary lock, and a reader holds it too or is covered by the proxy:
// see the module. A slot's release reaches the writer through the proxy's.
unsafe impl RawRwLock for ReadMostly {
    const INIT: Self = Self {
        ordinary: RwLock::INIT,
        mode: AtomicU32::new(0),
        name: AtomicU32::new(0),
        named_in: AtomicU32::new(0),
        pace: Pace::new(),
    };
    type SharedGuard = Reading;
    type ExclusiveGuard = GuardNoSend;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock_shared(&self) -> Reading {
        let reading = self.read(true, |ordinary| {
            ordinary.lock_shared();
            true
        });
        reading.expect("a read with no deadline does not fail")
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared(&self) -> Option<Reading> {
        self.read(false, |ordinary| ordinary.try_lock_shared().is_some())
    }

    #[inline]
    unsafe fn unlock_shared(&self, reading: Reading) {
        if !matches!(reading.0, Way::Ordinary) {
            hooks::releasing(self, Kind::Read);
        }
        match reading.0 {
            Way::Light(slot) => slots::leave(slot, Fence::Light),
            Way::Fenced(slot) => slots::leave(slot, Fence::Full),
            // SAFETY: the caller holds the ordinary read lock that this stands for.
            Way::Ordinary => unsafe { self.ordinary.unlock_shared(GuardNoSend::new()) },
        }
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn lock_exclusive(&self) -> GuardNoSend {
        self.write(|| self.write_slow(None));
        GuardNoSend::new()
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive(&self) -> Option<GuardNoSend> {
        self.write(|| self.write_if_free())
    }

    #[inline]
    unsafe fn unlock_exclusive(&self, guard: GuardNoSend) {
        // SAFETY: the caller holds the write lock, which is the ordinary one.
        unsafe { self.ordinary.unlock_exclusive(guard) }
    }

    /// It can cost as much as a write, and sends readers back to the ordinary lock as one does.
    fn is_locked(&self) -> bool {
        self.ordinary.is_locked()
            && (self.mode.load(Relaxed) & USED == 0
                || self.without_proxy(RwLock::is_locked).unwrap_or(true))
    }

    #[inline]
    fn is_locked_exclusive(&self) -> bool {
        self.ordinary.is_locked_exclusive()
    }
}

// SAFETY: the slow paths report success only with the lock acquired.
unsafe impl RawRwLockTimed for ReadMostly {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared_for(&self, timeout: Duration) -> Option<Reading> {
        self.read(false, move |lock| {
            lock.try_lock_shared_for(timeout).is_some()
        })
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_shared_until(&self, timeout: Instant) -> Option<Reading> {
        self.read(false, move |lock| {
            lock.try_lock_shared_until(timeout).is_some()
        })
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive_for(&self, timeout: Duration) -> Option<GuardNoSend> {
        self.write(|| self.write_by(Deadline::after(timeout)))
    }

    #[inline]
    #[cfg_attr(feature = "observe", track_caller)]
    fn try_lock_exclusive_until(&self, timeout: Instant) -> Option<GuardNoSend> {
        self.write(|| self.write_by(deadline_at(timeout)))
    }
}

impl Default for ReadMostly {
    fn default() -> Self {
        Self::INIT
    }
}

impl fmt::Debug for ReadMostly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reads = match self.mode.load(Relaxed) {
            OPEN_LIGHT => "light",
            OPEN_FENCED => "fenced",
            _ => "ordinary",
        };
        f.debug_struct("ReadMostly")
            .field("reads", &format_args!("{reads}"))
            .field("writer", &self.is_locked_exclusive())
            .finish()
    }
}
