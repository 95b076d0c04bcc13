//! A call at thread exit that comes after Rust's thread-local destructors.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

/// Hands one pointer a thread to a function when that thread exits.
///
/// It is a pthread key. libc runs key destructors after those of
/// `thread_local!`, and again for a key that a destructor has set.
#[derive(Debug)]
pub struct ExitHook {
    /// The key plus one, or zero before first use.
    key: AtomicU32,
    on_exit: unsafe extern "C" fn(*mut c_void),
}

impl ExitHook {
    /// A hook that calls `on_exit`.
    pub const fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Self {
        Self {
            key: AtomicU32::new(0),
            on_exit,
        }
    }

    /// Arranges for the function to get `value` when this thread exits.
    ///
    /// # Safety
    ///
    /// That call must be sound.
    pub unsafe fn arm(&'static self, value: NonNull<c_void>) {
        // SAFETY: the key is live, and the caller vouches for the destructor.
        let error = super::keeping_errno(|| unsafe {
            libc::pthread_setspecific(self.key(), value.as_ptr())
        });
        if error != 0 {
            super::fatal(format_args!("out of memory for a thread's state"));
        }
    }

    fn key(&self) -> libc::pthread_key_t {
        // Acquire: pairs with the exchange below, which publishes the key.
        if let Some(key) = self.key.load(Acquire).checked_sub(1) {
            return key;
        }
        let mut key = 0;
        // SAFETY: `key` is writable; `arm`'s callers vouch for the destructor.
        if unsafe { libc::pthread_key_create(&mut key, Some(self.on_exit)) } != 0 {
            super::fatal(format_args!("the process has used up its pthread keys"));
        }
        match self.key.compare_exchange(0, key + 1, AcqRel, Acquire) {
            Ok(_) => key,
            Err(winner) => {
                // SAFETY: nobody else has seen this key.
                unsafe { libc::pthread_key_delete(key) };
                winner - 1
            }
        }
    }
}
