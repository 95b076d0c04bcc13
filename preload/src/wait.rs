//! The steps of a wait on a condition variable. `wait.c` calls them and does the blocking,
//! so that no Rust frame is on the stack when a thread is cancelled.

use std::ffi::{c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::bridge::Wait;
use futexkit::futex::Clock;
use futexkit_wire::Kind;
use libc::{EINVAL, ETIMEDOUT, clockid_t, pthread_cond_t, pthread_mutex_t, sem_t, timespec};

use crate::cond::{self, Cond};
use crate::mutex::{self, Mutex};
use crate::observe::{self, Caller};
use crate::watch::calls;
use crate::{c11, glibc, mode, sem, time};

/// `enum form` in `wait.c`.
const UNTIMED: c_int = 0;
const TIMED: c_int = 1;

/// `struct call` in `wait.c`.
#[repr(C)]
struct Call {
    cond: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    time: *const timespec,
    caller: Caller,
    form: c_int,
    clock: clockid_t,
    glibc_wait: *const c_void,
    glibc_mutex: *mut pthread_mutex_t,
    wait: [u64; 21],
}

const _: () = assert!(size_of::<Wait>() <= size_of::<[u64; 20]>() && align_of::<Wait>() <= 8);

/// `struct sleep` in `wait.c`.
#[repr(C)]
struct Sleep {
    word: *const u32,
    expected: u32,
    operation: c_int,
    timed: bool,
    only_futex: bool,
    until: timespec,
}

/// `struct steps` in `steps.h`. A table, since rustc exports every function that C can name.
#[repr(C)]
pub(crate) struct Steps {
    begin: unsafe extern "C" fn(*mut Call) -> c_int,
    next_sleep: unsafe extern "C" fn(*mut Call, *mut Sleep) -> bool,
    finish: unsafe extern "C" fn(*mut Call, bool) -> c_int,
    c11_status: extern "C" fn(c_int) -> c_int,
    sem_watch: unsafe extern "C" fn(*mut sem_t, clockid_t, *const timespec) -> bool,
    is_checked: extern "C" fn() -> bool,
    sem_begin: extern "C" fn(*mut sem_t, Caller) -> u64,
    sem_end: unsafe extern "C" fn(*mut sem_t, u64, c_int) -> c_int,
    glibc_sem_wait: extern "C" fn() -> unsafe extern "C" fn(*mut sem_t) -> c_int,
    glibc_sem_timedwait:
        extern "C" fn() -> unsafe extern "C" fn(*mut sem_t, *const timespec) -> c_int,
    glibc_sem_clockwait:
        extern "C" fn() -> unsafe extern "C" fn(*mut sem_t, clockid_t, *const timespec) -> c_int,
}

static STEPS: Steps = Steps {
    begin,
    next_sleep,
    finish,
    c11_status: c11::status,
    sem_watch: sem::watch,
    is_checked: mode::is_checked,
    sem_begin: sem::begin,
    sem_end: sem::end,
    glibc_sem_wait: glibc::sem_wait,
    glibc_sem_timedwait: glibc::sem_timedwait,
    glibc_sem_clockwait: glibc::sem_clockwait,
};

std::arch::global_asm!(
    ".pushsection .data.rel.ro, \"aw\"",
    ".balign 8",
    ".globl futexkit_steps",
    ".hidden futexkit_steps",
    "futexkit_steps: .quad {steps}",
    ".popsection",
    steps = sym STEPS,
);

unsafe fn wait_of(call: *mut Call) -> *mut Wait {
    // SAFETY: `wait.c` passes its live `struct call`.
    unsafe { (&raw mut (*call).wait).cast() }
}

/// Registers the waiter and lets the mutex go, or leaves both to glibc. After an error
/// there is nothing to finish.
unsafe extern "C" fn begin(call: *mut Call) -> c_int {
    // SAFETY: `wait.c` passes its live `struct call`.
    unsafe {
        let status = register(call);
        if status == 0 && mode::is_checked() {
            let Call { cond, mutex, .. } = *call;
            if (*call).glibc_mutex == mutex {
                calls::unlocking(mutex.addr());
            }
            calls::begin(Kind::Condvar, cond.addr(), (*call).caller);
        }
        status
    }
}

#[inline(always)]
unsafe fn register(call: *mut Call) -> c_int {
    // SAFETY: `wait.c` passes the program's arguments, and finishes what has begun.
    unsafe {
        let Call { mutex, form, .. } = *call;
        let Some(cond) = Cond::ours((*call).cond) else {
            return begin_with_glibc(&mut *call);
        };
        let id = if form == TIMED {
            cond.clock.load(Relaxed)
        } else {
            (*call).clock
        };
        let Ok(deadline) = time::deadline(id, (*call).time.as_ref()) else {
            return EINVAL;
        };
        observe::cond_wait((*call).caller);
        (*call).glibc_wait = ptr::null();
        let wait = wait_of(call);
        cond.publish_tag();
        Wait::begin(wait, &cond.condvar, deadline);
        let status = mutex::unlock(mutex);
        if status != 0 {
            Wait::settle(wait, true);
        }
        status
    }
}

#[cold]
unsafe fn begin_with_glibc(call: &mut Call) -> c_int {
    call.glibc_wait = match call.form {
        UNTIMED => glibc::pthread_cond_wait() as _,
        TIMED => glibc::pthread_cond_timedwait() as _,
        _ => glibc::pthread_cond_clockwait() as _,
    };
    call.glibc_mutex = call.mutex;
    // SAFETY: the program's arguments are a mutex and a time.
    unsafe {
        if Mutex::ours(call.mutex).is_none() {
            return 0;
        }
        // A refused call must not let the mutex go.
        if time::deadline(call.clock, call.time.as_ref()).is_err() {
            return EINVAL;
        }
        call.glibc_mutex = cond::lock_bridge();
        let status = mutex::unlock(call.mutex);
        if status != 0 {
            cond::unlock_bridge();
        }
        status
    }
}

/// Returns false when the wait is over, and otherwise describes a futex call.
unsafe extern "C" fn next_sleep(call: *mut Call, out: *mut Sleep) -> bool {
    // SAFETY: `wait.c` calls this between `begin` and `finish`, on our condition variable.
    let Some(sleep) = (unsafe { Wait::next_sleep(wait_of(call)) }) else {
        return false;
    };
    let mut operation = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
    if sleep
        .deadline
        .is_some_and(|deadline| deadline.clock() == Clock::Realtime)
    {
        operation |= libc::FUTEX_CLOCK_REALTIME;
    }
    let until = sleep
        .deadline
        .map(|deadline| deadline.time())
        .unwrap_or_default();
    let sleep = Sleep {
        word: sleep.word,
        expected: sleep.expected,
        operation,
        timed: sleep.deadline.is_some(),
        only_futex: !futexkit_sys::os::may_spin(),
        until: timespec {
            tv_sec: until.as_secs().cast_signed(),
            tv_nsec: until.subsec_nanos().into(),
        },
    };
    // SAFETY: `wait.c` passes room for it.
    unsafe { out.write(sleep) };
    true
}

/// Leaves the mutex held, whether the wait returned or the thread is being cancelled.
unsafe extern "C" fn finish(call: *mut Call, cancelled: bool) -> c_int {
    // SAFETY: `wait.c` calls this once after `begin`. glibc's wait ends with the bridge held.
    unsafe {
        let mutex = (*call).mutex;
        if mode::is_checked() {
            calls::end(Kind::Condvar, (*call).cond.addr(), 0, false);
        }
        if !(*call).glibc_wait.is_null() {
            if (*call).glibc_mutex == mutex {
                // glibc has taken it already.
                return calls::taking(Kind::Mutex, mutex, (*call).caller, |_| 0);
            }
            cond::unlock_bridge();
            return mutex::relock(mutex, (*call).caller);
        }
        let wait = wait_of(call);
        let notified = Wait::settle(wait, cancelled);
        let status = mutex::relock(mutex, (*call).caller);
        if status == 0 && !notified {
            ETIMEDOUT
        } else {
            status
        }
    }
}
