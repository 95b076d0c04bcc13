//! `FUTEXKIT_LOCK=bit31` and `queue`: that lock, in the bytes of a `pthread_mutex_t`.
//!
//! glibc must never see such a mutex in use. Only `kind` is where it has it.

pub(crate) mod bridge;
mod raw;

use std::ffi::c_int;
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use futexkit::futex::Deadline;
use futexkit_sys::os::c_time;
use libc::{EAGAIN, EBUSY, EDEADLK, EINVAL, EPERM, ETIMEDOUT, pthread_mutex_t};

use crate::call::Call;
use crate::mode;
use crate::mutex::{self, ERROR_CHECKING, RECURSIVE, TYPE, this_thread};
use crate::observe::Caller;
use crate::watch::{self, Patience, Stamp};
use raw::Raw;

/// The fields after `raw` are Relaxed: only the holder writes them, and a thread can read
/// itself in `owner` only if it wrote that.
#[repr(C)]
pub(crate) struct Mutex {
    raw: Raw,
    kind: AtomicI32,
    /// Of a recursive or error-checking mutex; otherwise zero.
    owner: AtomicI32,
    /// How many times the owner has locked it again.
    depth: AtomicU32,
    stamp: Stamp,
}

const _: () = assert!(offset_of!(Mutex, stamp) == Stamp::OFFSET);
const _: () = assert!(offset_of!(Mutex, kind) == offset_of!(mutex::Mutex, kind));

#[inline]
pub(crate) unsafe extern "C" fn is_own(mutex: *mut pthread_mutex_t) -> bool {
    // SAFETY: the caller passes a mutex.
    Mutex::of(unsafe { mutex::Mutex::at(mutex) }).is_some()
}

impl Mutex {
    /// `None` if the mutex is glibc's.
    #[inline]
    pub(crate) fn of(mutex: &mutex::Mutex) -> Option<&Self> {
        // SAFETY: the two are of one size, and any bytes are a `Mutex`.
        (mode::is_own() && !mutex.is_special()).then(|| unsafe { &*mutex.as_ptr().cast() })
    }

    #[inline]
    fn checks_owner(&self) -> bool {
        matches!(self.kind.load(Relaxed) & TYPE, RECURSIVE | ERROR_CHECKING)
    }

    /// Calls `wait` if the lock is taken.
    #[inline]
    fn acquire(&self, caller: Caller, patience: Patience, wait: impl FnOnce() -> c_int) -> c_int {
        let me = self.checks_owner().then(this_thread);
        if me.is_some_and(|me| me == self.owner.load(Relaxed)) {
            return match (self.kind.load(Relaxed) & TYPE, self.depth.load(Relaxed) + 1) {
                (ERROR_CHECKING, _) if patience == Patience::None => EBUSY,
                (ERROR_CHECKING, _) => EDEADLK,
                (_, u32::MAX) => EAGAIN,
                (_, depth) => {
                    self.depth.store(depth, Relaxed);
                    0
                }
            };
        }
        let take_by =
            |end: Option<Deadline>| end.map_or_else(|| self.raw.try_lock(), |_| self.raw.wait(end));
        let status = if mode::is_watched() {
            watch::acquire(&self.stamp, caller, patience, take_by, wait)
        } else if self.raw.try_lock() {
            0
        } else {
            wait()
        };
        if let (0, Some(me)) = (status, me) {
            self.owner.store(me, Relaxed);
        }
        status
    }

    pub(crate) fn lock(&self, caller: Caller) -> c_int {
        self.acquire(caller, Patience::Endless, || {
            self.raw.wait(None);
            0
        })
    }

    pub(crate) fn trylock(&self, caller: Caller) -> c_int {
        self.acquire(caller, Patience::None, || EBUSY)
    }

    /// As in glibc, the time is checked only if the call would block.
    pub(crate) fn lock_for(&self, call: &Call) -> c_int {
        match call.deadline() {
            Ok(None) => self.lock(call.caller),
            _ if c_time::clock(call.clock).is_none() => EINVAL,
            deadline => self.acquire(call.caller, Patience::Limited, || match deadline {
                Ok(deadline) if self.raw.wait(deadline) => 0,
                Ok(_) => ETIMEDOUT,
                Err(_) => EINVAL,
            }),
        }
    }

    /// Returns false if it is held. Otherwise leaves nothing for glibc's `destroy` to misread.
    pub(crate) fn retire(&self) -> bool {
        self.raw.clear()
    }
}

/// The caller passes a mutex for which [`is_own`] holds.
pub(crate) unsafe fn unlock(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller's promise.
    let this = unsafe { &*mutex.cast::<Mutex>() };
    if this.checks_owner() {
        if this.owner.load(Relaxed) != this_thread() {
            return EPERM;
        }
        if let Some(depth) = this.depth.load(Relaxed).checked_sub(1) {
            this.depth.store(depth, Relaxed);
            return 0;
        }
        this.owner.store(0, Relaxed);
    }
    if mode::is_watched() {
        watch::releasing(&this.stamp);
    }
    // Unlocking a free mutex is undefined, but does no harm in glibc, and programs do it.
    if this.raw.is_locked() {
        // SAFETY: it is held.
        unsafe { Raw::unlock(&this.raw) };
    }
    0
}
