//! Every symbol that the library exports. Each is a jump, whose target is chosen at its first call:
//! our function if it has anything to do in this process, and otherwise glibc's.

use std::arch::naked_asm;
use std::ffi::c_void;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use crate::mode::{is_checked, is_own, waits_awake};
use crate::watch::destroy;
use crate::{bypass, c11, cond, glibc, mode, mutex, rwlock, sem, watch};

/// Whether every call on a mutex has to come here.
fn follows_mutexes() -> bool {
    is_own() || mode::is_observed() || mode::is_watched()
}

/// Calls the function in `rax` or `x16` with the program's arguments, and jumps to the address that it
/// returns. That finds the registers and the return address as the program left them.
#[unsafe(naked)]
unsafe extern "C" fn choose_and_jump() {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        ".irp register, rdi, rsi, rdx, rcx, r8",
        "push \\register",
        ".cfi_adjust_cfa_offset 8",
        ".endr",
        "call rax",
        ".irp register, r8, rcx, rdx, rsi, rdi",
        "pop \\register",
        ".cfi_adjust_cfa_offset -8",
        ".endr",
        "jmp rax",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "stp x0, x1, [sp, #-48]!",
        ".cfi_adjust_cfa_offset 48",
        "stp x2, x3, [sp, #16]",
        "stp x4, x30, [sp, #32]",
        ".cfi_offset x30, -8",
        "blr x16",
        "mov x16, x0",
        "ldp x4, x30, [sp, #32]",
        ".cfi_restore x30",
        "ldp x2, x3, [sp, #16]",
        "ldp x0, x1, [sp], #48",
        ".cfi_adjust_cfa_offset -48",
        "br x16",
        ".cfi_endproc",
    );
}

/// The body of a naked function that jumps to what `$choose` returns.
macro_rules! jump_to_choice {
    ($choose:path) => {
        #[cfg(target_arch = "x86_64")]
        naked_asm!(".cfi_startproc", "lea rax, [rip + {}]", "jmp {}", ".cfi_endproc", sym $choose, sym choose_and_jump);
        #[cfg(target_arch = "aarch64")]
        naked_asm!(".cfi_startproc", "adrp x16, {0}", "add x16, x16, :lo12:{0}", "b {1}", ".cfi_endproc", sym $choose, sym choose_and_jump);
    };
}

/// The instruction that adds the return address to so many arguments.
#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
macro_rules! add_caller {
    (1) => { "mov rsi, [rsp]" };
    (2) => { "mov rdx, [rsp]" };
    (3) => { "mov rcx, [rsp]" };
    (4) => { "mov r8, [rsp]" };
}
#[cfg(target_arch = "aarch64")]
macro_rules! add_caller {
    ($count:tt) => {
        concat!("mov x", $count, ", x30")
    };
}

/// The address of a Rust function, or of one in `c/`.
macro_rules! address {
    ($module:ident::$function:ident) => {
        $module::$function as *mut c_void
    };
    ($function:ident) => {{
        unsafe extern "C" {
            // It is only jumped to, so its parameters do not matter here.
            fn $function();
        }
        $function as *mut c_void
    }};
}

/// Each line has a name, how many arguments it takes, and our targets, each with its condition. A
/// target gets the return address as one more argument.
macro_rules! exports {
    ($($name:ident/$count:tt $(, $($target:ident)::+ if $condition:ident)*;)+) => {
        pub(crate) const NAMES: &[&str] = &[$(concat!(stringify!($name), "\0")),+];
        $(const _: () = {
            /// Relaxed: every thread would choose the same, and the code is already mapped.
            static TARGET: AtomicPtr<c_void> = AtomicPtr::new(first_call as *mut c_void);

            #[unsafe(naked)]
            unsafe extern "C" fn first_call() {
                jump_to_choice!(choose);
            }

            extern "C" fn choose() -> *mut c_void {
                let target = $(if $condition() { address!($($target)::+) } else)* {
                    glibc::next(concat!(stringify!($name), "\0"))
                };
                // Helgrind takes a plain store for a race.
                TARGET.swap(target, Relaxed);
                target
            }

            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                #[cfg(target_arch = "x86_64")]
                naked_asm!(".cfi_startproc", add_caller!($count), "jmp [rip + {}]", ".cfi_endproc", sym TARGET);
                #[cfg(target_arch = "aarch64")]
                naked_asm!(".cfi_startproc", add_caller!($count), "adrp x16, {0}", "ldr x16, [x16, :lo12:{0}]", "br x16", ".cfi_endproc", sym TARGET);
            }
        };)+
    };
}

exports! {
    pthread_mutex_lock/1, futexkit_lock if follows_mutexes, futexkit_fast_lock if waits_awake;
    pthread_mutex_timedlock/2, futexkit_timedlock if follows_mutexes, futexkit_timedlock if waits_awake;
    pthread_mutex_clocklock/3, futexkit_clocklock if follows_mutexes, futexkit_clocklock if waits_awake;
    pthread_mutex_trylock/1, mutex::trylock if follows_mutexes;
    pthread_mutex_unlock/1, mutex::unlock if follows_mutexes;
    pthread_mutex_init/2, mutex::init if follows_mutexes;
    pthread_mutex_destroy/1, mutex::destroy if follows_mutexes;
    pthread_mutex_consistent/1;
    pthread_mutex_consistent_np/1;
    pthread_mutex_getprioceiling/2;
    pthread_mutex_setprioceiling/3;

    // Other interposers reach glibc by these names.
    __pthread_mutex_lock/1, futexkit_lock if is_own;
    __pthread_mutex_trylock/1, mutex::trylock if is_own;
    __pthread_mutex_unlock/1, mutex::unlock if is_own;
    __pthread_mutex_init/2, mutex::init if is_own;
    __pthread_mutex_destroy/1, mutex::destroy if is_own;

    pthread_cond_wait/2, futexkit_wait if follows_mutexes, futexkit_wait if waits_awake;
    pthread_cond_timedwait/3, futexkit_timedwait if follows_mutexes, futexkit_timedwait if waits_awake;
    pthread_cond_clockwait/4, futexkit_clockwait if follows_mutexes, futexkit_clockwait if waits_awake;
    pthread_cond_signal/1, cond::signal if is_own, cond::signal if waits_awake;
    pthread_cond_broadcast/1, cond::broadcast if is_own, cond::broadcast if waits_awake;
    pthread_cond_destroy/1, cond::destroy if is_checked, cond::destroy if is_own, cond::destroy if waits_awake;
    pthread_cond_init/2;

    mtx_lock/1, futexkit_mtx_lock if follows_mutexes, futexkit_fast_mtx_lock if waits_awake;
    mtx_timedlock/2, futexkit_mtx_timedlock if follows_mutexes, futexkit_mtx_timedlock if waits_awake;
    mtx_trylock/1, c11::trylock if follows_mutexes;
    mtx_unlock/1, c11::unlock if follows_mutexes;
    mtx_init/2, c11::init if follows_mutexes;
    mtx_destroy/1, mutex::destroy if follows_mutexes;
    cnd_wait/2, futexkit_cnd_wait if follows_mutexes, futexkit_cnd_wait if waits_awake;
    cnd_timedwait/3, futexkit_cnd_timedwait if follows_mutexes, futexkit_cnd_timedwait if waits_awake;
    cnd_signal/1, c11::signal if is_own, c11::signal if waits_awake;
    cnd_broadcast/1, c11::broadcast if is_own, c11::broadcast if waits_awake;
    cnd_destroy/1, cond::destroy if is_checked, cond::destroy if is_own, cond::destroy if waits_awake;
    cnd_init/1;

    pthread_rwlock_rdlock/1, futexkit_rdlock if is_checked, futexkit_fast_rdlock if waits_awake;
    pthread_rwlock_wrlock/1, futexkit_wrlock if is_checked, futexkit_fast_wrlock if waits_awake;
    pthread_rwlock_timedrdlock/2, futexkit_timedrdlock if is_checked, futexkit_timedrdlock if waits_awake;
    pthread_rwlock_timedwrlock/2, futexkit_timedwrlock if is_checked, futexkit_timedwrlock if waits_awake;
    pthread_rwlock_clockrdlock/3, futexkit_clockrdlock if is_checked, futexkit_clockrdlock if waits_awake;
    pthread_rwlock_clockwrlock/3, futexkit_clockwrlock if is_checked, futexkit_clockwrlock if waits_awake;
    pthread_rwlock_tryrdlock/1, rwlock::tryrdlock if is_checked;
    pthread_rwlock_trywrlock/1, rwlock::trywrlock if is_checked;
    pthread_rwlock_unlock/1, rwlock::unlock if is_checked;
    pthread_rwlock_destroy/1, destroy::rwlock if is_checked;

    sem_wait/1, futexkit_sem_wait if is_checked, futexkit_fast_sem_wait if waits_awake;
    sem_timedwait/2, futexkit_sem_timedwait if is_checked, futexkit_fast_sem_timedwait if waits_awake;
    sem_clockwait/3, futexkit_sem_clockwait if is_checked, futexkit_fast_sem_clockwait if waits_awake;
    sem_trywait/1, sem::trywait if is_checked;
    sem_post/1, sem::post if is_checked;
    sem_init/3, sem::init if is_checked;
    sem_destroy/1, sem::destroy if is_checked;

    pthread_barrier_wait/1, watch::barrier_wait if is_checked;
    pthread_barrier_init/3;
    pthread_barrier_destroy/1, destroy::barrier if is_checked;
}

/// The loader's functions go by their return address, so `bypass` looks and then they are jumped to.
macro_rules! loader {
    ($($name:ident)+) => {
        pub(crate) const LOADER: &[&str] = &[$(concat!(stringify!($name), "\0")),+];
        $(
            #[unsafe(naked)]
            #[unsafe(no_mangle)]
            unsafe extern "C" fn $name() {
                jump_to_choice!(bypass::$name);
            }
        )+
    };
}

loader!(dlopen dlmopen dlsym dlvsym);
