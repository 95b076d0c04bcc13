//! The mutex that glibc's wait is given in place of one of ours. A waiter takes it before it lets its
//! own mutex go, and notifiers pass through it, so no notification in this process is lost.

use std::cell::UnsafeCell;

use libc::{pthread_cond_t, pthread_mutex_t};

use crate::fork::Reset;
use crate::{cond, glibc, heap};

/// Condition variables share them. Trades memory against contention.
const BRIDGES: usize = 64;

#[repr(align(64))]
struct Bridge(UnsafeCell<pthread_mutex_t>);

// SAFETY: one thread resets the mutex before any uses it, and then only glibc touches it.
unsafe impl Sync for Bridge {}

static ALL: [Bridge; BRIDGES] =
    [const { Bridge(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER)) }; _];
static RESET: Reset = Reset::new();

pub(crate) fn lock(cond: *mut pthread_cond_t) -> *mut pthread_mutex_t {
    // SAFETY: this process's other threads wait in this loop.
    let reset = |it: &Bridge| unsafe { it.0.get().write(libc::PTHREAD_MUTEX_INITIALIZER) };
    while !RESET.ensure(|| ALL.iter().for_each(reset)) {
        heap::nap();
    }
    let mutex = ALL[cond::hash(cond) % BRIDGES].0.get();
    // SAFETY: it is a normal mutex of glibc's.
    unsafe { glibc::pthread_mutex_lock(mutex) };
    mutex
}

/// Afterwards, glibc knows of each waiter that has let its mutex go.
pub(crate) fn pass_through(cond: *mut pthread_cond_t) {
    // SAFETY: this thread holds it.
    unsafe { glibc::pthread_mutex_unlock(lock(cond)) };
}
