//! The entry points that take or wait for a lock, under the feature `observe`.
//!
//! Rust cannot ask for a return address. So each name belongs to two instructions that pass it as one more
//! argument, and the function that the header declares is exported under another.

use std::arch::naked_asm;

use futexkit::observe::hooks;
use libc::{c_int, clockid_t, timespec};

use crate::cond::{self, futexkit_cond_t};
use crate::mutex::{self, futexkit_mutex_t};
use crate::pi_cond::{self, futexkit_pi_cond_t};
use crate::rwlock::{self, futexkit_rwlock_t};
use crate::sem::{self, futexkit_sem_t};

#[cfg(not(all(
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
compile_error!("the C library has the feature `observe` only on x86-64 and AArch64");

/// Each group names the registers of the first unused argument, on x86-64 and AArch64.
macro_rules! entries {
    ($($x86:literal $arm:literal { $($module:ident::$name:ident($($argument:ident: $type:ty),+);)+ })+) => {$($(
        const _: () = {
            unsafe extern "C" fn announce($($argument: $type,)+ caller: usize) -> c_int {
                let _caller = hooks::caller_at(caller);
                // SAFETY: the crate's contract.
                unsafe { $module::$name($($argument),+) }
            }

            // SAFETY: it changes only a register that the caller gives up, and leaves the stack alone.
            #[unsafe(naked)]
            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C" fn entry($($argument: $type),+) -> c_int {
                #[cfg(target_arch = "x86_64")]
                naked_asm!(concat!("mov ", $x86, ", [rsp]"), "jmp {}", sym announce);
                #[cfg(target_arch = "aarch64")]
                naked_asm!(concat!("mov ", $arm, ", x30"), "b {}", sym announce);
            }
        };
    )+)+};
}

type Time = *const timespec;
type Mutex = *mut futexkit_mutex_t;
type RwLock = *mut futexkit_rwlock_t;

entries! {
    "rsi" "x1" {
        mutex::futexkit_mutex_lock(lock: Mutex);
        mutex::futexkit_mutex_trylock(lock: Mutex);
        rwlock::futexkit_rwlock_rdlock(lock: RwLock);
        rwlock::futexkit_rwlock_tryrdlock(lock: RwLock);
        rwlock::futexkit_rwlock_wrlock(lock: RwLock);
        rwlock::futexkit_rwlock_trywrlock(lock: RwLock);
        sem::futexkit_sem_wait(lock: *mut futexkit_sem_t);
    }
    "rdx" "x2" {
        cond::futexkit_cond_wait(cond: *mut futexkit_cond_t, lock: Mutex);
        pi_cond::futexkit_pi_cond_wait(cond: *mut futexkit_pi_cond_t, lock: Mutex);
    }
    "rcx" "x3" {
        mutex::futexkit_mutex_clocklock(lock: Mutex, clock: clockid_t, end: Time);
        rwlock::futexkit_rwlock_clockrdlock(lock: RwLock, clock: clockid_t, end: Time);
        rwlock::futexkit_rwlock_clockwrlock(lock: RwLock, clock: clockid_t, end: Time);
        sem::futexkit_sem_clockwait(lock: *mut futexkit_sem_t, clock: clockid_t, end: Time);
    }
    "r8" "x4" {
        cond::futexkit_cond_clockwait(cond: *mut futexkit_cond_t, lock: Mutex, clock: clockid_t, end: Time);
        pi_cond::futexkit_pi_cond_clockwait(cond: *mut futexkit_pi_cond_t, lock: Mutex, clock: clockid_t, end: Time);
    }
}
