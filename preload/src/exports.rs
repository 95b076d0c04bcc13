//! Every symbol that the library exports.

use std::arch::naked_asm;
use std::ffi::c_int;

use futexkit::bridge::StepwiseCondvar;
use libc::{pthread_cond_t, pthread_condattr_t, pthread_mutex_t, pthread_mutexattr_t};

use crate::{cond, glibc, mutex};

// In `wait.c`. They are only jumped to, so their parameters do not matter here.
unsafe extern "C" {
    fn futexkit_wait();
    fn futexkit_timedwait();
    fn futexkit_clockwait();
}

/// Exports a jump to `$target` that adds the return address as a last argument, in the
/// register given for each architecture. It leaves no frame.
macro_rules! with_caller {
    ($($name:ident => $target:path, $x86_64:literal, $aarch64:literal;)+) => {$(
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            #[cfg(target_arch = "x86_64")]
            naked_asm!(".cfi_startproc", concat!("mov ", $x86_64, ", [rsp]"), "jmp {}", ".cfi_endproc", sym $target);
            #[cfg(target_arch = "aarch64")]
            naked_asm!(".cfi_startproc", concat!("mov ", $aarch64, ", x30"), "b {}", ".cfi_endproc", sym $target);
        }
    )+};
}

with_caller! {
    pthread_mutex_lock => mutex::lock, "rsi", "x1";
    __pthread_mutex_lock => mutex::lock, "rsi", "x1";
    pthread_mutex_trylock => mutex::trylock, "rsi", "x1";
    __pthread_mutex_trylock => mutex::trylock, "rsi", "x1";
    pthread_mutex_timedlock => mutex::timedlock, "rdx", "x2";
    pthread_mutex_clocklock => mutex::clocklock, "rcx", "x3";
    pthread_cond_wait => futexkit_wait, "rdx", "x2";
    pthread_cond_timedwait => futexkit_timedwait, "rcx", "x3";
    pthread_cond_clockwait => futexkit_clockwait, "r8", "x4";
}

/// Exports `$body` under each of the names.
macro_rules! export {
    ($($($name:ident)|+ ($($parameter:tt)*) => $body:expr;)+) => {$(
        export!(@each $($name)+, ($($parameter)*), $body);
    )+};
    (@each $($name:ident)+, $parameters:tt, $body:expr) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name $parameters -> c_int {
            // SAFETY: the program keeps the contract of the pthread function.
            unsafe { $body }
        }
    )+};
}

export! {
    pthread_mutex_init | __pthread_mutex_init(m: *mut pthread_mutex_t, attributes: *const pthread_mutexattr_t) => mutex::init(m, attributes);
    pthread_mutex_destroy | __pthread_mutex_destroy(m: *mut pthread_mutex_t) => mutex::destroy(m);
    pthread_mutex_unlock | __pthread_mutex_unlock(m: *mut pthread_mutex_t) => mutex::unlock(m);
    pthread_mutex_consistent | pthread_mutex_consistent_np(m: *mut pthread_mutex_t) =>
        mutex::only_for_glibc(m, || glibc::mutex_consistent()(m));
    pthread_mutex_getprioceiling(m: *mut pthread_mutex_t, ceiling: *mut c_int) =>
        mutex::only_for_glibc(m, || glibc::mutex_getprioceiling()(m, ceiling));
    pthread_mutex_setprioceiling(m: *mut pthread_mutex_t, ceiling: c_int, old: *mut c_int) =>
        mutex::only_for_glibc(m, || glibc::mutex_setprioceiling()(m, ceiling, old));
    pthread_cond_init(c: *mut pthread_cond_t, attributes: *const pthread_condattr_t) => cond::init(c, attributes);
    pthread_cond_destroy(c: *mut pthread_cond_t) => cond::destroy(c);
    pthread_cond_signal(c: *mut pthread_cond_t) => cond::notify(c, StepwiseCondvar::notify_one, glibc::cond_signal);
    pthread_cond_broadcast(c: *mut pthread_cond_t) => cond::notify(c, StepwiseCondvar::notify_all, glibc::cond_broadcast);
}
