//! `sem_t` stays glibc's, and a waiter watches it for a while before glibc puts it to sleep.
//!
//! Only glibc's functions change it. What is read here says when to call them, so a change
//! in glibc's layout would cost time, never correctness.
//!
//! A signal handler that runs during the watch causes no `EINTR`, as if it had run just before
//! the call. Blocking signals meanwhile would be worse: the kernel would give a Ctrl-C to
//! another thread, and this one would sleep through it.

use std::ffi::c_int;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::bridge;
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::{clockid_t, sem_t, timespec};

use crate::observe::Caller;
use crate::watch::calls;
use crate::{glibc, mode, time};

/// The low half of glibc's first word.
#[inline]
unsafe fn count(sem: *mut sem_t) -> u32 {
    // SAFETY: the caller passes a semaphore, whose first word glibc treats as an atomic.
    unsafe { AtomicU64::from_ptr(sem.cast()) }.load(Relaxed) as u32
}

/// Returns whether it took a unit. It leaves a bad time for glibc to refuse.
pub(crate) unsafe extern "C" fn watch(
    sem: *mut sem_t,
    clock: clockid_t,
    time: *const timespec,
) -> bool {
    // SAFETY: `sem.c` passes a semaphore, and a time or null. Trying is no cancellation point.
    os::keeping_errno(|| unsafe {
        time::deadline(clock, time.as_ref()).is_ok_and(|deadline| {
            bridge::spin(deadline, || {
                count(sem) != 0 && glibc::sem_trywait()(sem) == 0
            })
        })
    })
}

/// For `--check`: a wait begins. Returns the site for [`end`].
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
    let site = mode::is_checked().then(|| begin(sem, caller));
    // SAFETY: the caller passes a semaphore.
    unsafe {
        let status = glibc::sem_trywait()(sem);
        site.map_or(status, |site| end(sem, site, status))
    }
}

/// A signal handler may call it, and the waiter may free the semaphore once glibc has posted.
#[inline]
pub(crate) unsafe fn post(sem: *mut sem_t) -> c_int {
    // SAFETY: the caller passes a semaphore.
    unsafe { glibc::sem_post()(sem) }
}
