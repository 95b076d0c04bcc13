//! C11's `mtx_t` and `cnd_t`, which are pthread's objects with other result codes. glibc's
//! functions for them call its pthread functions directly. The calls that block are in `c/`.

use std::ffi::c_int;
use std::ptr;

use libc::{pthread_cond_t, pthread_mutex_t};

use crate::observe::Caller;
use crate::{cond, mutex};

/// The `thrd_` code for a pthread function's result.
#[inline]
pub(crate) extern "C" fn status(error: c_int) -> c_int {
    const SUCCESS: c_int = 0;
    const BUSY: c_int = 1;
    const ERROR: c_int = 2;
    const TIMED_OUT: c_int = 4;
    match error {
        0 => SUCCESS,
        libc::EBUSY => BUSY,
        libc::ETIMEDOUT => TIMED_OUT,
        _ => ERROR,
    }
}

pub(crate) unsafe extern "C" fn init(mutex: *mut pthread_mutex_t, kind: c_int) -> c_int {
    const RECURSIVE: c_int = 1;
    const TIMED: c_int = 2;
    // SAFETY: the caller passes room for a mutex.
    unsafe {
        if kind & !TIMED != RECURSIVE {
            return status(mutex::init(mutex, ptr::null()));
        }
        let mut attributes = std::mem::zeroed();
        libc::pthread_mutexattr_init(&mut attributes);
        libc::pthread_mutexattr_settype(&mut attributes, libc::PTHREAD_MUTEX_RECURSIVE);
        status(mutex::init(mutex, &attributes))
    }
}

pub(crate) unsafe extern "C" fn trylock(mutex: *mut pthread_mutex_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a mutex.
    status(unsafe { mutex::trylock(mutex, caller) })
}

pub(crate) unsafe extern "C" fn unlock(mutex: *mut pthread_mutex_t) -> c_int {
    // SAFETY: the caller passes a mutex.
    status(unsafe { mutex::unlock(mutex) })
}

pub(crate) unsafe extern "C" fn signal(cond: *mut pthread_cond_t) -> c_int {
    // SAFETY: the caller passes a condition variable.
    status(unsafe { cond::signal(cond) })
}

pub(crate) unsafe extern "C" fn broadcast(cond: *mut pthread_cond_t) -> c_int {
    // SAFETY: the caller passes a condition variable.
    status(unsafe { cond::broadcast(cond) })
}
