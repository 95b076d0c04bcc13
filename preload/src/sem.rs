//! `sem_t` stays glibc's, and a waiter watches it for a while before glibc puts it to sleep.
//!
//! Only glibc's functions change it. What is read here says when to call them, so a change
//! in glibc's layout would cost time, never correctness.
//!
//! A signal handler that runs during the watch causes no `EINTR`, as if it had run just before
//! the call. Blocking signals meanwhile would be worse: the kernel would give a Ctrl-C to
//! another thread, and this one would sleep through it.

use std::ffi::{c_int, c_uint};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::internal;
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::sem_t;

use crate::call::Call;
use crate::observe::Caller;
use crate::watch::{calls, destroy};
use crate::{glibc, mode};

/// Returns whether it took a unit. It leaves a bad time for glibc to refuse.
pub(crate) extern "C-unwind" fn spin(call: &Call) -> bool {
    calls::show_deadline(call.is_timed());
    // SAFETY: it is a semaphore, whose count is the low half of an atomic first word. Trying is no
    // cancellation point.
    let take = || unsafe {
        AtomicU64::from_ptr(call.object.cast()).load(Relaxed) as u32 != 0
            && glibc::sem_trywait(call.object.cast()) == 0
    };
    mode::waits_awake()
        && (call.deadline())
            .is_ok_and(|deadline| os::keeping_errno(|| internal::spin(deadline, take)))
}

// The rest is for `--check`.

/// A wait begins. Returns the site for [`end`].
pub(crate) extern "C" fn begin(sem: *mut sem_t, caller: Caller) -> u64 {
    calls::begin(Kind::Semaphore, sem.addr(), caller)
}

/// The wait is over. Returns `status`.
///
/// Nobody holds a process-shared semaphore, since its posts may never be seen here.
pub(crate) unsafe extern "C" fn end(sem: *mut sem_t, site: u64, status: c_int) -> c_int {
    // SAFETY: the caller passes a semaphore, whose third 32 bits are zero if it is private.
    let is_private = || unsafe { sem.cast::<u32>().add(2).read() } == 0;
    calls::end(
        Kind::Semaphore,
        sem.addr(),
        site,
        status == 0 && is_private(),
    );
    status
}

pub(crate) unsafe extern "C" fn trywait(sem: *mut sem_t, caller: Caller) -> c_int {
    let site = begin(sem, caller);
    // SAFETY: the caller passes a semaphore.
    unsafe { end(sem, site, glibc::sem_trywait(sem)) }
}

/// A signal handler may call it, and the waiter may free the semaphore once glibc has posted.
pub(crate) unsafe extern "C" fn post(sem: *mut sem_t) -> c_int {
    calls::posting(sem.addr());
    // SAFETY: the caller passes a semaphore.
    unsafe { glibc::sem_post(sem) }
}

pub(crate) unsafe extern "C" fn init(sem: *mut sem_t, shared: c_int, count: c_uint) -> c_int {
    calls::making(sem.addr());
    // SAFETY: the caller passes room for a semaphore.
    unsafe { glibc::sem_init(sem, shared, count) }
}

pub(crate) unsafe extern "C" fn destroy(sem: *mut sem_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a semaphore.
    unsafe { destroy::semaphore(sem, caller) };
    calls::ended(sem.addr());
    // SAFETY: the caller passes a semaphore.
    unsafe { glibc::sem_destroy(sem) }
}
