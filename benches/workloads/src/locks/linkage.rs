//! The C library's blocking functions, called through pointers as the dynamic linker's are.
//!
//! Under futexkit's preload, [`bind`] points them at glibc's own functions or at the interposed
//! ones. So `pthread` and `preload` run the very same code, in one interleaved run.

use std::ffi::{CStr, c_int, c_uint, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use libc::{pthread_barrier_t, pthread_barrierattr_t, pthread_cond_t, pthread_mutex_t};
use libc::{pthread_mutexattr_t, pthread_rwlock_t, sem_t, timespec};

macro_rules! functions {
    ($($name:ident($($argument:ident: $type:ty),*);)*) => {
        struct Pointers {
            $($name: AtomicPtr<c_void>,)*
        }

        static POINTERS: Pointers = Pointers {
            $($name: AtomicPtr::new(libc::$name as *mut c_void),)*
        };

        /// Chooses the functions for a run in a process of its own. Once glibc's have been looked up,
        /// the preload leaves that process's condition variables alone.
        pub(crate) fn bind(interposed: bool) {
            if !is_preloaded() {
                return;
            }
            $(
                let name = concat!(stringify!($name), "\0").as_bytes();
                let name = CStr::from_bytes_with_nul(name).expect("it ends with its only NUL");
                let own = if interposed { None } else { glibcs_own(name) };
                POINTERS.$name.store(own.unwrap_or(libc::$name as *mut c_void), Relaxed);
            )*
        }

        $(
            #[inline(always)]
            pub(super) unsafe fn $name($($argument: $type),*) -> c_int {
                type Function = unsafe extern "C" fn($($type),*) -> c_int;
                let pointer = POINTERS.$name.load(Relaxed);
                // SAFETY: it points to a C function of this name and type, whose contract the
                // caller keeps.
                unsafe { std::mem::transmute::<*mut c_void, Function>(pointer)($($argument),*) }
            }
        )*
    };
}

functions! {
    pthread_mutex_init(mutex: *mut pthread_mutex_t, attributes: *const pthread_mutexattr_t);
    pthread_mutex_lock(mutex: *mut pthread_mutex_t);
    pthread_mutex_trylock(mutex: *mut pthread_mutex_t);
    pthread_mutex_unlock(mutex: *mut pthread_mutex_t);
    pthread_cond_wait(condvar: *mut pthread_cond_t, mutex: *mut pthread_mutex_t);
    pthread_cond_timedwait(condvar: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, until: *const timespec);
    pthread_cond_signal(condvar: *mut pthread_cond_t);
    pthread_cond_broadcast(condvar: *mut pthread_cond_t);
    pthread_rwlock_rdlock(lock: *mut pthread_rwlock_t);
    pthread_rwlock_wrlock(lock: *mut pthread_rwlock_t);
    pthread_rwlock_unlock(lock: *mut pthread_rwlock_t);
    pthread_barrier_init(barrier: *mut pthread_barrier_t, attributes: *const pthread_barrierattr_t, count: c_uint);
    pthread_barrier_wait(barrier: *mut pthread_barrier_t);
    sem_init(semaphore: *mut sem_t, shared: c_int, permits: c_uint);
    sem_wait(semaphore: *mut sem_t);
    sem_post(semaphore: *mut sem_t);
    sem_getvalue(semaphore: *mut sem_t, permits: *mut c_int);
}

/// Whether futexkit's preload stands in front of glibc.
pub(crate) fn is_preloaded() -> bool {
    static PRELOADED: OnceLock<bool> = OnceLock::new();
    *PRELOADED.get_or_init(|| {
        let linked = libc::pthread_mutex_lock as *mut c_void;
        std::env::var_os("LD_PRELOAD").is_some_and(|l| l.to_string_lossy().contains("futexkit"))
            && glibcs_own(c"pthread_mutex_lock").is_some_and(|own| own != linked)
    })
}

fn glibcs_own(name: &CStr) -> Option<*mut c_void> {
    // The functions moved from the first library to the second in glibc 2.34.
    [c"libpthread.so.0", c"libc.so.6"].iter().find_map(|file| {
        // SAFETY: both strings end with NUL, and `RTLD_NOLOAD` runs no library's constructors.
        let function = unsafe {
            let library = libc::dlopen(file.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
            (!library.is_null()).then(|| libc::dlsym(library, name.as_ptr()))
        };
        function.filter(|function| !function.is_null())
    })
}
