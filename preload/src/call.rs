//! A call that may block, as the C frames describe it, and the steps that they take in Rust.

use std::ffi::{c_int, c_void};
use std::mem::transmute;

use futexkit::futex::Deadline;
use futexkit_sys::os::c_time;
use futexkit_wire::Kind;
use libc::{clockid_t, pthread_mutex_t, sem_t, timespec};

use crate::cond::wait::{self, Wait};
use crate::observe::Caller;
use crate::{c11, mutex, own, rwlock, sem};

/// From a step: glibc's function comes next.
pub(crate) const BLOCK: c_int = -1;

#[derive(Clone, Copy, PartialEq)]
#[repr(C)]
#[expect(dead_code, reason = "C makes them")]
pub(crate) enum Form {
    Untimed,
    Timed,
    Clocked,
}

/// `struct call` in `steps.h`. Its pointers are valid for as long as it is.
#[repr(C)]
pub(crate) struct Call {
    pub(crate) object: *mut c_void,
    /// The function that the program would have reached without this library.
    next: *const c_void,
    /// Null if the call is untimed.
    time: *const timespec,
    pub(crate) caller: Caller,
    pub(crate) clock: clockid_t,
    pub(crate) form: Form,
}

/// A clock or a time that glibc would refuse.
pub(crate) struct Invalid;

impl Call {
    pub(crate) fn is_timed(&self) -> bool {
        self.form != Form::Untimed
    }

    /// Where glibc does the sleeping this is only a hint, so a faked clock does no harm.
    pub(crate) fn deadline(&self) -> Result<Option<Deadline>, Invalid> {
        // SAFETY: it is the program's time, or null.
        let time = unsafe { self.time.as_ref() };
        let convert = |time| c_time::deadline(c_time::clock(self.clock)?, time);
        time.map(|time| convert(time).ok_or(Invalid)).transpose()
    }

    /// Makes a call on a lock in glibc.
    pub(crate) fn pass_on(&self) -> c_int {
        type Untimed = unsafe extern "C" fn(*mut c_void) -> c_int;
        type Timed = unsafe extern "C" fn(*mut c_void, *const timespec) -> c_int;
        type Clocked = unsafe extern "C" fn(*mut c_void, clockid_t, *const timespec) -> c_int;
        let (next, lock) = (self.next, self.object);
        // SAFETY: the form gives the function's signature, and the arguments are the program's.
        unsafe {
            match self.form {
                Form::Untimed => transmute::<*const c_void, Untimed>(next)(lock),
                Form::Timed => transmute::<*const c_void, Timed>(next)(lock, self.time),
                Form::Clocked => {
                    transmute::<*const c_void, Clocked>(next)(lock, self.clock, self.time)
                }
            }
        }
    }
}

/// `struct steps` in `steps.h`. A table, since rustc exports every function that C can name. A
/// signal handler may end the thread during a step that waits, so those let unwinding through.
#[repr(C)]
struct Steps {
    lock: extern "C-unwind" fn(&Call, Kind) -> c_int,
    begin_wait: extern "C-unwind" fn(&mut Wait) -> c_int,
    finish_wait: extern "C-unwind" fn(&mut Wait, c_int) -> c_int,
    sem_spin: extern "C-unwind" fn(&Call) -> bool,
    sem_begin: extern "C" fn(*mut sem_t, Caller) -> u64,
    sem_end: unsafe extern "C" fn(*mut sem_t, u64, c_int) -> c_int,
    is_own: unsafe extern "C" fn(*mut pthread_mutex_t) -> bool,
    c11_status: extern "C" fn(c_int) -> c_int,
}

static STEPS: Steps = Steps {
    lock,
    begin_wait: wait::begin,
    finish_wait: wait::finish,
    sem_spin: sem::spin,
    sem_begin: sem::begin,
    sem_end: sem::end,
    is_own: own::is_own,
    c11_status: c11::status,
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

extern "C-unwind" fn lock(call: &Call, kind: Kind) -> c_int {
    match kind {
        Kind::Mutex => mutex::lock(call),
        _ => rwlock::lock(call, kind),
    }
}
