//! pthread keys, and a call at thread exit that comes after Rust's thread-local destructors.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

type Destructor = unsafe extern "C" fn(*mut c_void);

const RETIRED: u32 = u32::MAX;

/// Hands one pointer a thread to a function when that thread exits.
///
/// It is a pthread key. libc runs key destructors after those of
/// `thread_local!`, and again for a key that a destructor has set.
#[derive(Debug)]
pub struct ExitHook {
    key: Key,
    on_exit: Destructor,
}

impl ExitHook {
    /// A hook that calls `on_exit`.
    pub const fn new(on_exit: Destructor) -> Self {
        Self {
            key: Key(AtomicU32::new(0)),
            on_exit,
        }
    }

    /// Takes the key now. Setting one of the first 32 needs no `malloc`.
    pub fn prepare(&self) {
        self.key.get(Some(self.on_exit));
    }

    /// Gives the key back for good, so that the function is not called again. Use it with `try_arm`.
    pub fn retire(&self) {
        if let Some(key) = self.key.0.swap(RETIRED, AcqRel).checked_sub(1) {
            // SAFETY: the key is this hook's.
            unsafe { libc::pthread_key_delete(key) };
        }
    }

    /// [`arm`](Self::arm), if there is a key and memory for it.
    ///
    /// # Safety
    ///
    /// As for `arm`.
    pub unsafe fn try_arm(&'static self, value: NonNull<c_void>) {
        if let Some(key) = self
            .key
            .get(Some(self.on_exit))
            .filter(|&key| key != RETIRED - 1)
        {
            // SAFETY: the key is live, and the caller vouches for the destructor.
            super::keeping_errno(|| unsafe { libc::pthread_setspecific(key, value.as_ptr()) });
        }
    }

    /// Arranges for the function to get `value` when this thread exits.
    ///
    /// # Safety
    ///
    /// That call must be sound.
    pub unsafe fn arm(&'static self, value: NonNull<c_void>) {
        let Some(key) = self.key.get(Some(self.on_exit)) else {
            super::fatal(format_args!("the process has used up its pthread keys"));
        };
        // SAFETY: the key is live, and the caller vouches for the destructor.
        if super::keeping_errno(|| unsafe { libc::pthread_setspecific(key, value.as_ptr()) }) != 0 {
            super::fatal(format_args!("out of memory for a thread's state"));
        }
    }
}

/// A pthread key plus one, or zero before first use.
#[derive(Debug)]
#[repr(transparent)]
pub(super) struct Key(AtomicU32);

impl Key {
    /// `None` if the process has used up its keys.
    pub(super) fn get(&self, destructor: Option<Destructor>) -> Option<libc::pthread_key_t> {
        // Acquire: pairs with the exchange below, which publishes the key.
        if let Some(key) = self.0.load(Acquire).checked_sub(1) {
            return Some(key);
        }
        let mut key = 0;
        // SAFETY: `key` is writable; whoever gives it a value vouches for the destructor.
        if unsafe { libc::pthread_key_create(&mut key, destructor) } != 0 {
            return None;
        }
        match self.0.compare_exchange(0, key + 1, AcqRel, Acquire) {
            Ok(_) => Some(key),
            Err(winner) => {
                // SAFETY: nobody else has seen this key.
                unsafe { libc::pthread_key_delete(key) };
                Some(winner - 1)
            }
        }
    }
}
