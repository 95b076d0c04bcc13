//! The steps before and after glibc's wait, which `cond.c` makes.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use futexkit::internal::{self, AwakeWaiters, Slot};
use futexkit_sys::os;
use futexkit_wire::Kind;
use libc::{EINVAL, EPERM, pthread_cond_t, pthread_mutex_t};

use super::flags::Flags;
use super::ticket::Ticket;
use super::{IS_CLOSED, RESET, TABLE, bucket};
use crate::call::{BLOCK, Call, Form};
use crate::mutex::{self, Mutex};
use crate::watch::{self, Patience, calls};
use crate::{glibc, mode, observe, own};

/// A thread that waits awake is served before glibc's sleepers. Once it has passed this many, it joins
/// them. Trades their wait against its own sleep.
const TURN: u32 = 64;

thread_local! {
    static PASSED: Cell<u32> = const { Cell::new(0) };
}

/// `struct wait` in `cond.c`. Its pointers are valid for as long as it is.
#[repr(C)]
pub(crate) struct Wait {
    call: Call,
    mutex: *mut pthread_mutex_t,
    /// The one for glibc to unlock.
    given: *mut pthread_mutex_t,
    progress: Progress,
}

/// What `finish` has to undo. `cond.c` starts it as all zero.
#[repr(u64)]
enum Progress {
    Nothing = 0,
    /// glibc has the program's mutex, and the watcher knows.
    Watched,
    Awake(Slot<'static, Ticket>),
    Bridged,
}

const _: () = assert!(size_of::<Progress>() <= size_of::<[u64; 6]>());

/// Returns `BLOCK`, or the wait's status.
pub(crate) extern "C-unwind" fn begin(wait: &mut Wait) -> c_int {
    // SAFETY: the program passes a mutex.
    let mutex = unsafe { Mutex::at(wait.mutex) };
    observe::cond_wait();
    let is_own = own::Mutex::of(mutex).is_some();
    // Here rather than in `join`, where the watcher's frames would lie on top of the spin's.
    if mode::is_watched() && !is_own && wait.call.deadline().is_ok() && mutex.unlock_releases() {
        mutex::releasing(mutex);
        wait.progress = Progress::Watched;
    }
    let status = match os::keeping_errno(|| wait.stay_awake(mutex)) {
        Some(status) => status,
        None if is_own => wait.bridge(),
        None => BLOCK,
    };
    if status == BLOCK && mode::is_checked() {
        calls::begin_condvar(wait.call.object.addr(), wait.mutex.addr(), wait.call.caller);
    }
    status
}

impl Wait {
    fn cond(&self) -> *mut pthread_cond_t {
        self.call.object.cast()
    }

    /// `None` if the thread still holds its mutex. glibc reports any error.
    fn stay_awake(&mut self, mutex: &Mutex) -> Option<c_int> {
        // SAFETY: the program passes a condition variable.
        let flags = unsafe { Flags::of(self.cond()) }.filter(|_| !IS_CLOSED.load(Relaxed))?;
        // glibc wakes by priority, and knows only of its own waiters.
        if internal::is_real_time() {
            IS_CLOSED.store(true, Relaxed);
            return None;
        }
        if self.call.form == Form::Timed {
            self.call.clock = flags.clock();
        }
        let (deadline, waiters) = (self.call.deadline().ok()?, bucket(self.cond()));
        let passed = PASSED.take() + flags.sleepers();
        if passed >= TURN || mutex.is_special() || mutex.checks_owner() {
            return None;
        }
        PASSED.set(passed);
        // Joining is left to the first look, since most waits have none.
        let mut look = || match &self.progress {
            Progress::Awake(slot) => slot.is_notified(),
            _ => !self.join(waiters),
        };
        let is_over =
            (!RESET.is_done() || waiters.has_room()) && internal::spin(deadline, &mut look);
        let Progress::Awake(slot) = &self.progress else {
            return None;
        };
        if is_over {
            return Some(0);
        }
        self.given = slot.ticket().issue();
        Some(if slot.enter() { BLOCK } else { 0 })
    }

    /// Returns whether it took a slot and let the mutex go.
    fn join(&mut self, waiters: &'static AwakeWaiters<Ticket>) -> bool {
        if RESET.ensure(|| TABLE.iter().for_each(AwakeWaiters::reset))
            && let Some(slot) = waiters.join(self.cond().addr(), || !IS_CLOSED.load(Relaxed))
        {
            self.progress = Progress::Awake(slot);
            // SeqCst: a signal handler that jumps out of the wait has `finish` read it.
            compiler_fence(SeqCst);
            // SAFETY: the program passes a mutex, of a kind whose unlock cannot fail.
            unsafe {
                match own::is_own(self.mutex) {
                    true => own::unlock(self.mutex),
                    false => glibc::pthread_mutex_unlock(self.mutex),
                }
            };
            return true;
        }
        false
    }

    fn bridge(&mut self) -> c_int {
        // A refused call must not let the mutex go.
        if self.call.deadline().is_err() {
            return EINVAL;
        }
        self.given = own::bridge::lock(self.cond());
        // SAFETY: the program passes a mutex, and this thread holds the bridge.
        unsafe {
            if let error @ 1.. = mutex::unlock(self.mutex) {
                glibc::pthread_mutex_unlock(self.given);
                return error;
            }
        }
        self.progress = Progress::Bridged;
        BLOCK
    }
}

/// Leaves the mutex held, whether the wait returned `status` or the thread is being cancelled.
pub(crate) extern "C-unwind" fn finish(wait: &mut Wait, status: c_int) -> c_int {
    // SAFETY: the program passes a mutex.
    let (mutex, caller) = (unsafe { Mutex::at(wait.mutex) }, wait.call.caller);
    if mode::is_checked() {
        calls::end(Kind::Condvar, wait.call.object.addr(), 0, false);
    }
    match std::mem::replace(&mut wait.progress, Progress::Nothing) {
        Progress::Nothing => return status,
        Progress::Watched if mutex.is_special() => {
            let is_held = |status| if status == libc::ETIMEDOUT { 0 } else { status };
            calls::taking(Kind::Mutex, wait.mutex, caller, || is_held(status));
            return status;
        }
        Progress::Watched => {
            watch::acquire(&mutex.stamp, caller, Patience::Endless, |_| true, || 0);
            return status;
        }
        Progress::Awake(slot) => slot.leave(),
        // SAFETY: glibc's wait ends with the bridge held.
        Progress::Bridged => _ = unsafe { glibc::pthread_mutex_unlock(wait.given) },
    }
    match mutex::relock(mutex, caller) {
        // A notifier has revoked the ticket.
        0 if status == EPERM => 0,
        0 => status,
        error => error,
    }
}
