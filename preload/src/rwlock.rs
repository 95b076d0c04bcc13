//! `pthread_rwlock_t` stays glibc's, and a thread that finds it taken watches it for a while
//! before it joins glibc's waiters. To the lock, that is a thread that comes a little later.
//!
//! Only glibc's functions change it. What is read here says when to call them, so a change
//! in glibc's layout would cost time, never exclusion.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::bridge;
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::{clockid_t, pthread_rwlock_t, timespec};

use crate::observe::Caller;
use crate::watch::calls;
use crate::{glibc, time};

/// The words of `__readers`, `__cur_writer` and `__flags` in glibc's <bits/struct_rwlock.h>.
pub(crate) const STATE: usize = 0;
pub(crate) const WRITER: usize = 6;
const PREFERENCE: usize = 12;

/// In the state: writers have their turn, and a writer holds the lock or is next.
/// All the higher bits count readers.
pub(crate) const WRITE_PHASE: u32 = 1;
const WRITE_LOCKED: u32 = 2;

const PREFER_READERS: u32 = 0;

#[derive(Clone, Copy, PartialEq)]
#[repr(u8)]
enum Access {
    Read,
    Write,
}

#[inline]
unsafe fn peek(lock: *mut pthread_rwlock_t, word: usize) -> u32 {
    // SAFETY: the caller passes a lock. glibc changes these words atomically, or never.
    unsafe { AtomicU32::from_ptr(lock.cast::<u32>().add(word)) }.load(Relaxed)
}

/// Defines the four calls that take a lock in one way. They are as unsafe as their namesakes.
macro_rules! calls {
    ($access:ident: $lock:ident, $try:ident = $glibc_try:ident, $timed:ident, $clocked:ident) => {
        pub(crate) unsafe extern "C" fn $lock(l: *mut pthread_rwlock_t, caller: Caller) -> c_int {
            // SAFETY: the caller passes a lock.
            unsafe { $clocked(l, libc::CLOCK_REALTIME, std::ptr::null(), caller) }
        }

        pub(crate) unsafe extern "C" fn $try(l: *mut pthread_rwlock_t, caller: Caller) -> c_int {
            // SAFETY: the caller passes a lock.
            let take = |l| unsafe { glibc::$glibc_try()(l) };
            calls::taking(Kind::$access, l, caller, take)
        }

        pub(crate) unsafe extern "C" fn $timed(
            l: *mut pthread_rwlock_t,
            time: *const timespec,
            caller: Caller,
        ) -> c_int {
            // SAFETY: the caller passes a lock and a time.
            unsafe { $clocked(l, libc::CLOCK_REALTIME, time, caller) }
        }

        pub(crate) unsafe extern "C" fn $clocked(
            l: *mut pthread_rwlock_t,
            clock: clockid_t,
            time: *const timespec,
            caller: Caller,
        ) -> c_int {
            // SAFETY: the caller passes a lock and a time.
            let take = move |l| unsafe { wait(l, Access::$access, clock, time) };
            calls::taking(Kind::$access, l, caller, take)
        }
    };
}

calls!(Read: rdlock, tryrdlock = pthread_rwlock_tryrdlock, timedrdlock, clockrdlock);
calls!(Write: wrlock, trywrlock = pthread_rwlock_trywrlock, timedwrlock, clockwrlock);

pub(crate) unsafe extern "C" fn unlock(l: *mut pthread_rwlock_t, _: Caller) -> c_int {
    // SAFETY: the caller passes a lock.
    calls::after(calls::unlocking, l, |l| unsafe {
        glibc::pthread_rwlock_unlock()(l)
    })
}

/// Every timed call passes here, and every other that finds the lock taken. `time` may be null.
#[inline(never)]
unsafe extern "C" fn wait(
    lock: *mut pthread_rwlock_t,
    access: Access,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    // SAFETY: the caller passes a lock, and a time or null.
    unsafe {
        // A writer that is preferred must hold new readers back from the start.
        let may_watch = access == Access::Read || peek(lock, PREFERENCE) == PREFER_READERS;
        let take = || try_lock(lock, access);
        // A bad time is left for glibc to refuse, and so is a lock that this thread holds.
        if let Ok(deadline) = time::deadline(clock, time.as_ref())
            && (take() || may_watch && os::keeping_errno(|| bridge::spin(deadline, take)))
        {
            return 0;
        }
        match (access, time.is_null()) {
            (Access::Read, true) => glibc::pthread_rwlock_rdlock()(lock),
            (Access::Write, true) => glibc::pthread_rwlock_wrlock()(lock),
            (Access::Read, false) => glibc::pthread_rwlock_clockrdlock()(lock, clock, time),
            (Access::Write, false) => glibc::pthread_rwlock_clockwrlock()(lock, clock, time),
        }
    }
}

#[inline]
unsafe fn try_lock(lock: *mut pthread_rwlock_t, access: Access) -> bool {
    const WRITING: u32 = WRITE_PHASE | WRITE_LOCKED;
    // SAFETY: the caller passes a lock.
    unsafe {
        let state = peek(lock, STATE);
        match access {
            Access::Read => {
                state & WRITING != WRITING && glibc::pthread_rwlock_tryrdlock()(lock) == 0
            }
            Access::Write => state <= WRITE_PHASE && glibc::pthread_rwlock_trywrlock()(lock) == 0,
        }
    }
}
