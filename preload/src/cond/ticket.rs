//! The mutex that a thread gives to glibc's wait after it has waited awake.
//!
//! It is an error-checking one, so a notifier revokes it by clearing its owner. glibc's wait registers
//! the thread, finds that it may not unlock the mutex, and returns `EPERM`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use futexkit::internal;
use libc::pthread_mutex_t;

use crate::glibc;
use crate::mutex::{ERROR_CHECKING, Mutex};

pub(super) struct Ticket([AtomicU64; size_of::<pthread_mutex_t>() / 8]);

impl Ticket {
    pub(super) const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    fn mutex(&self) -> &Mutex {
        // SAFETY: it has a mutex's size and alignment.
        unsafe { Mutex::at(self.0.as_ptr().cast_mut().cast()) }
    }

    /// Call it only for a slot of this thread's. The last wait may have left it in any state.
    pub(super) fn issue(&self) -> *mut pthread_mutex_t {
        let mutex = self.mutex();
        mutex.lock.store(0, Relaxed);
        mutex.owner.store(0, Relaxed);
        mutex.kind.store(ERROR_CHECKING, Relaxed);
        // SAFETY: it is a free mutex.
        unsafe { glibc::pthread_mutex_trylock(mutex.as_ptr()) };
        mutex.as_ptr()
    }
}

impl internal::Ticket for Ticket {
    const LOOKS: u32 = 200;

    fn is_held(&self) -> bool {
        self.mutex().lock.load(Acquire) != 0
    }

    fn revoke(&self) {
        self.mutex().owner.store(0, Relaxed);
    }
}

/// Whether this glibc refuses a revoked ticket, and only once it has counted the waiter.
pub(super) fn is_revocable() -> bool {
    let ticket = Ticket::new();
    let mutex = ticket.issue();
    let was_held = internal::Ticket::is_held(&ticket);
    internal::Ticket::revoke(&ticket);
    let mut cond = libc::PTHREAD_COND_INITIALIZER;
    // SAFETY: all three are valid, and the time has passed. Any bytes are an array of them.
    unsafe {
        let status = glibc::pthread_cond_timedwait(&mut cond, mutex, &std::mem::zeroed());
        let bytes: [u8; size_of::<libc::pthread_cond_t>()] = std::mem::transmute(cond);
        was_held && status == libc::EPERM && bytes.iter().any(|&byte| byte != 0)
    }
}
