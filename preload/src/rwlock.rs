//! `pthread_rwlock_t` stays glibc's, and a thread that finds it taken watches it for a while
//! before it joins glibc's waiters. To the lock, that is a thread that comes a little later.
//!
//! Only glibc's functions change it. What is read here says when to call them, so a change
//! in glibc's layout would cost time, never exclusion.

use std::ffi::c_int;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::internal;
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::pthread_rwlock_t;

use crate::call::{BLOCK, Call};
use crate::observe::Caller;
use crate::watch::calls;
use crate::{glibc, mode};

/// The words of `__readers` and `__flags` in glibc's <bits/struct_rwlock.h>.
const STATE: usize = 0;
const PREFERENCE: usize = 12;

/// In the state: writers have their turn, and a writer holds the lock or is next.
/// All the higher bits count readers.
const WRITE_PHASE: u32 = 1;
const WRITE_LOCKED: u32 = 2;

const PREFER_READERS: u32 = 0;

/// Every timed call passes here, and every other that finds the lock taken or is checked.
pub(crate) fn lock(call: &Call, access: Kind) -> c_int {
    if !mode::is_checked() {
        return if spin(call, access) { 0 } else { BLOCK };
    }
    calls::taking(access, call.object, call.caller, || {
        calls::show_deadline(call.is_timed());
        match spin(call, access) {
            true => 0,
            false => call.pass_on(),
        }
    })
}

/// A bad time is left for glibc to refuse, and so is a lock that this thread holds.
fn spin(call: &Call, access: Kind) -> bool {
    const WRITING: u32 = WRITE_PHASE | WRITE_LOCKED;
    let lock = call.object.cast::<pthread_rwlock_t>();
    // SAFETY: it is a lock. glibc changes these words atomically, or never.
    let peek = |word| unsafe { AtomicU32::from_ptr(lock.cast::<u32>().add(word)) }.load(Relaxed);
    // SAFETY: it is a lock.
    let take = || unsafe {
        match access {
            Kind::Read => {
                peek(STATE) & WRITING != WRITING && glibc::pthread_rwlock_tryrdlock(lock) == 0
            }
            _ => peek(STATE) <= WRITE_PHASE && glibc::pthread_rwlock_trywrlock(lock) == 0,
        }
    };
    // A writer that is preferred must hold new readers back from the start.
    let may_spin = access == Kind::Read || peek(PREFERENCE) == PREFER_READERS;
    mode::waits_awake()
        && (call.deadline())
            .is_ok_and(|end| take() || may_spin && os::keeping_errno(|| internal::spin(end, take)))
}

// The rest is for `--check`.

pub(crate) unsafe extern "C" fn tryrdlock(lock: *mut pthread_rwlock_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a lock.
    let take = || unsafe { glibc::pthread_rwlock_tryrdlock(lock) };
    calls::taking(Kind::Read, lock, caller, take)
}

pub(crate) unsafe extern "C" fn trywrlock(lock: *mut pthread_rwlock_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a lock.
    let take = || unsafe { glibc::pthread_rwlock_trywrlock(lock) };
    calls::taking(Kind::Write, lock, caller, take)
}

pub(crate) unsafe extern "C" fn unlock(lock: *mut pthread_rwlock_t) -> c_int {
    calls::unlocking(lock.addr());
    // SAFETY: the caller passes a lock.
    unsafe { glibc::pthread_rwlock_unlock(lock) }
}
