//! glibc's own functions, for the objects that stay with it.
//!
//! They are looked up at start-up, or on first use if that comes earlier. A later lookup would
//! take the loader's lock, which a thread in `dlopen` may hold while it waits for the caller.

use std::ffi::{CStr, c_int, c_void};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;
use libc::{
    clockid_t, pthread_cond_t, pthread_condattr_t, pthread_mutex_t, pthread_mutexattr_t, timespec,
};

/// On x86-64 a lookup without a version may find the condition variable of glibc 2.2.
const COND: Option<&CStr> = if cfg!(target_arch = "x86_64") {
    Some(c"GLIBC_2.3.2")
} else {
    None
};

/// Relaxed: every thread would find the same address, of code that is already mapped.
fn find(cache: &AtomicPtr<c_void>, name: &str, version: Option<&CStr>) -> *mut c_void {
    let mut address = cache.load(Relaxed);
    if address.is_null() {
        // SAFETY: `functions!` ends the name with a zero byte.
        address = os::keeping_errno(|| unsafe {
            match version {
                Some(version) => {
                    libc::dlvsym(libc::RTLD_NEXT, name.as_ptr().cast(), version.as_ptr())
                }
                None => libc::dlsym(libc::RTLD_NEXT, name.as_ptr().cast()),
            }
        });
        if address.is_null() {
            os::fatal(format_args!("glibc has no {}", name.trim_end_matches('\0')));
        }
        cache.store(address, Relaxed);
    }
    address
}

/// Defines `name()`, which returns glibc's `pthread_name`.
macro_rules! functions {
    ($($name:ident($($parameter:ty),+) at $version:expr;)+) => {$(
        #[inline(never)]
        pub(crate) fn $name() -> unsafe extern "C" fn($($parameter),+) -> c_int {
            static CACHE: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
            let address = find(&CACHE, concat!("pthread_", stringify!($name), "\0"), $version);
            // SAFETY: this is the signature that <pthread.h> gives the function.
            unsafe { std::mem::transmute::<*mut c_void, unsafe extern "C" fn($($parameter),+) -> c_int>(address) }
        }
    )+

        #[used]
        #[unsafe(link_section = ".init_array")]
        static LOOK_UP: extern "C" fn() = {
            extern "C" fn look_up() {
                $($name();)+
            }
            look_up
        };
    };
}

functions! {
    mutex_init(*mut pthread_mutex_t, *const pthread_mutexattr_t) at None;
    mutex_destroy(*mut pthread_mutex_t) at None;
    mutex_lock(*mut pthread_mutex_t) at None;
    mutex_trylock(*mut pthread_mutex_t) at None;
    mutex_timedlock(*mut pthread_mutex_t, *const timespec) at None;
    mutex_clocklock(*mut pthread_mutex_t, clockid_t, *const timespec) at None;
    mutex_unlock(*mut pthread_mutex_t) at None;
    mutex_consistent(*mut pthread_mutex_t) at None;
    mutex_getprioceiling(*mut pthread_mutex_t, *mut c_int) at None;
    mutex_setprioceiling(*mut pthread_mutex_t, c_int, *mut c_int) at None;
    cond_init(*mut pthread_cond_t, *const pthread_condattr_t) at COND;
    cond_destroy(*mut pthread_cond_t) at COND;
    cond_signal(*mut pthread_cond_t) at COND;
    cond_broadcast(*mut pthread_cond_t) at COND;
    cond_wait(*mut pthread_cond_t, *mut pthread_mutex_t) at COND;
    cond_timedwait(*mut pthread_cond_t, *mut pthread_mutex_t, *const timespec) at COND;
    cond_clockwait(*mut pthread_cond_t, *mut pthread_mutex_t, clockid_t, *const timespec) at None;
}
