//! The functions that the program would have reached without this library: glibc's, unless
//! another interposer comes between.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;
use libc::{
    clockid_t, pthread_barrier_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t,
    pthread_mutexattr_t, pthread_rwlock_t, sem_t, timespec,
};

// In `next.c`.
unsafe extern "C" {
    fn futexkit_next(name: *const c_char) -> *mut c_void;
    fn futexkit_interposer(name: *const c_char) -> *const c_char;
}

/// `name` ends in a zero byte.
#[cold]
pub(crate) fn next(name: &str) -> *mut c_void {
    assert!(name.as_bytes().last() == Some(&0));
    // SAFETY: it is a C string.
    let address = unsafe { futexkit_next(name.as_ptr().cast()) };
    if address.is_null() {
        os::fatal(format_args!("glibc has no {}", name.trim_end_matches('\0')));
    }
    address
}

/// The file of another library that replaces `name`, which ends in a zero byte.
pub(crate) fn interposer(name: &str) -> Option<&'static CStr> {
    assert!(name.as_bytes().last() == Some(&0));
    // SAFETY: both are C strings, and the library is never unloaded.
    unsafe {
        let file = futexkit_interposer(name.as_ptr().cast());
        (!file.is_null()).then(|| CStr::from_ptr(file))
    }
}

/// Defines a function that calls the next one of its name.
macro_rules! functions {
    ($($name:ident($($parameter:ident: $type:ty),+);)+) => {$(
        #[inline]
        pub(crate) unsafe fn $name($($parameter: $type),+) -> c_int {
            /// Relaxed: every thread would find the same address, of code that is already mapped.
            static CACHE: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
            let mut address = CACHE.load(Relaxed);
            if address.is_null() {
                address = next(concat!(stringify!($name), "\0"));
                // Helgrind takes a plain store for a race.
                CACHE.swap(address, Relaxed);
            }
            type Function = unsafe extern "C" fn($($type),+) -> c_int;
            // SAFETY: this is the signature in glibc's headers, and the caller keeps the contract.
            unsafe { std::mem::transmute::<*mut c_void, Function>(address)($($parameter),+) }
        }
    )+};
}

functions! {
    pthread_mutex_init(mutex: *mut pthread_mutex_t, attributes: *const pthread_mutexattr_t);
    pthread_mutex_destroy(mutex: *mut pthread_mutex_t);
    pthread_mutex_lock(mutex: *mut pthread_mutex_t);
    pthread_mutex_trylock(mutex: *mut pthread_mutex_t);
    pthread_mutex_clocklock(mutex: *mut pthread_mutex_t, clock: clockid_t, time: *const timespec);
    pthread_mutex_unlock(mutex: *mut pthread_mutex_t);
    pthread_rwlock_unlock(lock: *mut pthread_rwlock_t);
    pthread_rwlock_tryrdlock(lock: *mut pthread_rwlock_t);
    pthread_rwlock_trywrlock(lock: *mut pthread_rwlock_t);
    pthread_barrier_wait(barrier: *mut pthread_barrier_t);
    pthread_barrier_destroy(barrier: *mut pthread_barrier_t);
    pthread_rwlock_destroy(lock: *mut pthread_rwlock_t);
    sem_init(sem: *mut sem_t, shared: c_int, count: c_uint);
    sem_destroy(sem: *mut sem_t);
    sem_post(sem: *mut sem_t);
    sem_trywait(sem: *mut sem_t);
    pthread_cond_init(cond: *mut pthread_cond_t, attributes: *const pthread_condattr_t);
    pthread_cond_destroy(cond: *mut pthread_cond_t);
    pthread_cond_signal(cond: *mut pthread_cond_t);
    pthread_cond_broadcast(cond: *mut pthread_cond_t);
    pthread_cond_timedwait(cond: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, time: *const timespec);
}
