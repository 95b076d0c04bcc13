//! The C library's mutex and condition variable.

use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::time::ClockId;

use super::linkage;
use crate::{Data, TimedWait};

macro_rules! pthread_lock {
    ($name:ident, $initializer:expr) => {
        super::foreign::foreign_lock!($name {
            mutex: libc::pthread_mutex_t = $initializer,
            condvar: libc::pthread_cond_t = libc::PTHREAD_COND_INITIALIZER,
            lock: linkage::pthread_mutex_lock,
            try_lock: linkage::pthread_mutex_trylock => |error| error == 0,
            unlock: linkage::pthread_mutex_unlock,
            wait: linkage::pthread_cond_wait,
            notify_one: linkage::pthread_cond_signal,
            notify_all: linkage::pthread_cond_broadcast,
        });
    };
}

pthread_lock!(Normal, libc::PTHREAD_MUTEX_INITIALIZER);
#[cfg(target_env = "gnu")]
pthread_lock!(Adaptive, libc::PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP);

impl TimedWait for Normal {
    fn wait_for<'a, T: Data>(
        condvar: &Self::Condvar,
        guard: Self::Guard<'a, T>,
        time: Duration,
    ) -> Self::Guard<'a, T> {
        let now = ClockId::CLOCK_REALTIME.now().expect("Linux has this clock");
        let deadline = now + TimeSpec::from(time);
        let mutex = lock_api::MutexGuard::mutex(&guard);
        // SAFETY: the guard shows that this thread holds the mutex, as it does again afterwards.
        unsafe {
            linkage::pthread_cond_timedwait(condvar.0.get(), mutex.raw().0.get(), deadline.as_ref())
        };
        guard
    }
}
