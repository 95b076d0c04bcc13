//! The C library's mutex and condition variable.

macro_rules! pthread_lock {
    ($name:ident, $initializer:expr) => {
        super::foreign::foreign_lock!($name {
            mutex: libc::pthread_mutex_t = $initializer,
            condvar: libc::pthread_cond_t = libc::PTHREAD_COND_INITIALIZER,
            lock: libc::pthread_mutex_lock,
            try_lock: libc::pthread_mutex_trylock => |error| error == 0,
            unlock: libc::pthread_mutex_unlock,
            wait: libc::pthread_cond_wait,
            notify_one: libc::pthread_cond_signal,
            notify_all: libc::pthread_cond_broadcast,
        });
    };
}

pthread_lock!(Normal, libc::PTHREAD_MUTEX_INITIALIZER);
#[cfg(target_env = "gnu")]
pthread_lock!(Adaptive, libc::PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP);
