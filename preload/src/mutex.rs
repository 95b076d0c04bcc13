//! `pthread_mutex_t`. `kind` is where glibc has it, and says whose the mutex is.
//!
//! The functions take what their pthread namesakes take, and are as unsafe.

use std::ffi::c_int;
use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU32};

use futexkit_sys::os::c_time;
use futexkit_wire::Kind;
use libc::{
    EAGAIN, EBUSY, EDEADLK, EINVAL, EPERM, ETIMEDOUT, clockid_t, pthread_mutex_t,
    pthread_mutexattr_t, timespec,
};

use crate::observe::{self, Caller};
use crate::raw::Raw;
use crate::watch::{self, Patience, Stamp, calls};
use crate::{glibc, mode};

const NORMAL: i32 = 0;
const RECURSIVE: i32 = 1;
const ERROR_CHECKING: i32 = 2;
const TYPE: i32 = 3;
/// Robust, priority-inheriting, priority-ceiling and process-shared.
const GLIBC_ONLY: i32 = 16 | 32 | 64 | 128;
/// As in glibc, which then refuses the mutex for us.
const DESTROYED: i32 = -1;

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
const _: () =
    assert!(offset_of!(Mutex, kind) == 16 && size_of::<Mutex>() <= size_of::<pthread_mutex_t>());

unsafe extern "C" {
    fn pthread_mutexattr_gettype(attributes: *const pthread_mutexattr_t, kind: *mut c_int)
    -> c_int;
}

/// Never zero. A thread's CPU clock encodes the thread ID that glibc records as an owner,
/// so it changes in a forked child just as that does, and reading it is no system call.
fn this_thread() -> i32 {
    let mut clock = 0;
    // SAFETY: the thread is alive, and `clock` is writable.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    clock
}

impl Mutex {
    /// `None` if the mutex is glibc's.
    #[inline]
    pub(crate) unsafe fn ours<'a>(mutex: *mut pthread_mutex_t) -> Option<&'a Self> {
        // SAFETY: the caller passes a mutex, and any bytes are a `Mutex`.
        let this = unsafe { &*mutex.cast::<Self>() };
        (this.kind.load(Relaxed) & GLIBC_ONLY == 0).then_some(this)
    }

    #[inline]
    fn has_owner(&self) -> bool {
        matches!(self.kind.load(Relaxed) & TYPE, RECURSIVE | ERROR_CHECKING)
    }

    /// Calls `wait` if the lock is taken.
    #[inline]
    fn acquire(
        &self,
        caller: Caller,
        patience: Patience,
        wait: impl FnOnce(u32) -> c_int,
    ) -> c_int {
        let me = self.has_owner().then(this_thread);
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
        let algorithm = mode::algorithm();
        let status = if mode::is_watched() {
            watch::acquire(&self.raw, &self.stamp, caller, patience, wait)
        } else if self.raw.try_lock(algorithm) {
            0
        } else {
            wait(algorithm)
        };
        if let (0, Some(me)) = (status, me) {
            self.owner.store(me, Relaxed);
        }
        status
    }

    fn lock(&self, caller: Caller) -> c_int {
        self.acquire(caller, Patience::Endless, |algorithm| {
            wait_untimed(&self.raw, algorithm)
        })
    }

    /// As in glibc, the time is checked only if the call would block.
    fn lock_until(&self, clock: clockid_t, time: Option<&timespec>, caller: Caller) -> c_int {
        let Some(clock) = c_time::clock(clock) else {
            return EINVAL;
        };
        self.acquire(caller, Patience::Limited, |algorithm| {
            match time.map(|time| c_time::deadline(clock, time)) {
                Some(None) => EINVAL,
                deadline if self.raw.wait(algorithm, deadline.flatten()) => 0,
                _ => ETIMEDOUT,
            }
        })
    }
}

#[inline(never)]
extern "C" fn wait_untimed(raw: &Raw, algorithm: u32) -> c_int {
    raw.wait(algorithm, None);
    0
}

fn observed(status: c_int, caller: Caller) -> c_int {
    if status == 0 {
        observe::mutex_locked(caller);
    }
    status
}

/// The lock of a normal mutex under the default algorithm, unobserved.
#[inline(always)]
unsafe fn plain<'a>(mutex: *mut pthread_mutex_t) -> Option<&'a Raw> {
    // SAFETY: the caller passes a mutex, and any bytes are a `Mutex`.
    let this = unsafe { &*mutex.cast::<Mutex>() };
    (mode::peek() == mode::TWO_PHASE && this.kind.load(Relaxed) == NORMAL).then_some(&this.raw)
}

pub(crate) unsafe extern "C" fn lock(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        match plain(mutex) {
            Some(raw) if raw.try_lock(mode::TWO_PHASE) => 0,
            Some(raw) => wait_untimed(raw, mode::TWO_PHASE),
            None => lock_any(mutex, caller),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn lock_any(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        match Mutex::ours(mutex) {
            Some(ours) => observed(ours.lock(caller), caller),
            None => lock_in_glibc(mutex, caller),
        }
    }
}

#[inline(always)]
unsafe fn lock_in_glibc(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes one of glibc's mutexes.
    calls::taking(Kind::Mutex, mutex, caller, |mutex| unsafe {
        glibc::pthread_mutex_lock()(mutex)
    })
}

/// Takes the mutex back at the end of a wait.
pub(crate) unsafe fn relock(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        Mutex::ours(mutex).map_or_else(|| lock_in_glibc(mutex, caller), |ours| ours.lock(caller))
    }
}

pub(crate) unsafe extern "C" fn trylock(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        match Mutex::ours(mutex) {
            Some(ours) => observed(ours.acquire(caller, Patience::None, |_| EBUSY), caller),
            None => calls::taking(Kind::Mutex, mutex, caller, |mutex| {
                glibc::pthread_mutex_trylock()(mutex)
            }),
        }
    }
}

pub(crate) unsafe extern "C" fn timedlock(
    mutex: *mut pthread_mutex_t,
    time: *const timespec,
    caller: Caller,
) -> c_int {
    // SAFETY: the caller passes a mutex and a time.
    unsafe {
        match Mutex::ours(mutex) {
            Some(ours) => observed(
                ours.lock_until(libc::CLOCK_REALTIME, time.as_ref(), caller),
                caller,
            ),
            None => calls::taking(Kind::Mutex, mutex, caller, move |mutex| {
                glibc::pthread_mutex_timedlock()(mutex, time)
            }),
        }
    }
}

pub(crate) unsafe extern "C" fn clocklock(
    mutex: *mut pthread_mutex_t,
    clock: clockid_t,
    time: *const timespec,
    caller: Caller,
) -> c_int {
    // SAFETY: the caller passes a mutex and a time.
    unsafe {
        match Mutex::ours(mutex) {
            Some(ours) => observed(ours.lock_until(clock, time.as_ref(), caller), caller),
            None => calls::taking(Kind::Mutex, mutex, caller, move |mutex| {
                glibc::pthread_mutex_clocklock()(mutex, clock, time)
            }),
        }
    }
}

#[inline(always)]
pub(crate) unsafe fn unlock(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        match plain(mutex) {
            Some(raw) => release(raw, mode::TWO_PHASE),
            None => unlock_any(mutex),
        }
    }
}

#[inline(never)]
unsafe extern "C" fn unlock_any(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller passes a mutex.
    let Some(ours) = (unsafe { Mutex::ours(mutex) }) else {
        // SAFETY: it is glibc's.
        return calls::after(calls::unlocking, mutex, |mutex| unsafe {
            glibc::pthread_mutex_unlock()(mutex)
        });
    };
    if ours.has_owner() {
        if ours.owner.load(Relaxed) != this_thread() {
            return EPERM;
        }
        if let Some(depth) = ours.depth.load(Relaxed).checked_sub(1) {
            ours.depth.store(depth, Relaxed);
            return 0;
        }
        ours.owner.store(0, Relaxed);
    }
    if mode::is_watched() {
        watch::releasing(&ours.stamp);
    }
    // SAFETY: the caller passes a mutex.
    unsafe { release(&ours.raw, mode::algorithm()) }
}

/// Unlocking a free mutex is undefined, but does no harm in glibc, and programs do it.
#[inline(always)]
unsafe fn release(raw: *const Raw, algorithm: u32) -> c_int {
    // SAFETY: the caller passes a live lock, and it is seen to be held.
    unsafe {
        if (*raw).is_locked(algorithm) {
            Raw::unlock(raw, algorithm);
        }
    }
    0
}

/// Whatever is at this address next is another lock.
#[inline]
unsafe fn end_identity(mutex: *mut pthread_mutex_t) {
    if mode::is_watched() {
        // SAFETY: the caller passes room for a mutex, and any bytes are a `Mutex`.
        watch::ended(unsafe { &(*mutex.cast::<Mutex>()).stamp });
    }
}

pub(crate) unsafe fn init(
    mutex: *mut pthread_mutex_t,
    attributes: *const pthread_mutexattr_t,
) -> c_int {
    let mut kind = NORMAL;
    // SAFETY: the caller passes room for a mutex, and attributes or null.
    unsafe {
        end_identity(mutex);
        if !attributes.is_null() {
            let (mut robust, mut protocol, mut shared) = (0, 0, 0);
            libc::pthread_mutexattr_getrobust(attributes, &mut robust);
            libc::pthread_mutexattr_getprotocol(attributes, &mut protocol);
            libc::pthread_mutexattr_getpshared(attributes, &mut shared);
            if (robust, protocol, shared) != (0, 0, 0) {
                return glibc::pthread_mutex_init()(mutex, attributes);
            }
            pthread_mutexattr_gettype(attributes, &mut kind);
        }
        mutex.write_bytes(0, 1);
        // An adaptive mutex is a normal one: the algorithm decides about spinning.
        if let kind @ (RECURSIVE | ERROR_CHECKING) = kind & TYPE {
            (*mutex.cast::<Mutex>()).kind.store(kind, Relaxed);
        }
    }
    0
}

pub(crate) unsafe fn destroy(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe {
        match Mutex::ours(mutex) {
            Some(ours) if ours.raw.is_locked(mode::algorithm()) => EBUSY,
            Some(ours) => {
                end_identity(mutex);
                // glibc must find none of our state, should the mutex be destroyed again.
                mutex.write_bytes(0, 1);
                ours.kind.store(DESTROYED, Relaxed);
                0
            }
            None => glibc::pthread_mutex_destroy()(mutex),
        }
    }
}

/// For calls that apply only to robust or priority-ceiling mutexes.
pub(crate) unsafe fn only_for_glibc(
    mutex: *mut pthread_mutex_t,
    call: impl FnOnce() -> c_int,
) -> c_int {
    // SAFETY: the caller passes a mutex.
    unsafe { Mutex::ours(mutex) }.map_or_else(call, |_| EINVAL)
}
