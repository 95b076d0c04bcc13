//! For `--check`: puts on the board the calls on every object but ordinary mutexes. These have no
//! place in the lock order or the profile, and need no room in the object.

use std::ffi::c_int;

use futexkit_wire::{Call, Kind};

use super::thread;
use crate::mode;
use crate::observe::Caller;

/// Shows that the thread is in a call that may block. Returns the site to give to [`end`].
#[inline(never)]
pub(crate) extern "C" fn begin(kind: Kind, object: usize, caller: Caller) -> u64 {
    let site = thread::enter(|process, thread| {
        let site = thread.site(process, caller);
        thread
            .entry(process)?
            .begin_wait(call(kind, object, site), false);
        Some(site)
    });
    site.flatten().unwrap_or(0)
}

/// Shows that the call that has begun has a deadline, if it has.
#[inline]
pub(crate) fn show_deadline(has_one: bool) {
    if has_one && mode::is_checked() {
        thread::enter(|process, thread| thread.entry(process).map(|it| it.set_timed(true)));
    }
}

/// As [`begin`], for a wait on a condition variable, which may go on to block on `mutex` unseen.
#[inline(never)]
pub(crate) fn begin_condvar(condvar: usize, mutex: usize, caller: Caller) {
    thread::enter(|process, thread| {
        let site = thread.site(process, caller);
        let entry = thread.entry(process)?;
        entry.will_retake(mutex as u64);
        entry.begin_wait(call(Kind::Condvar, condvar, site), false);
        Some(())
    });
}

/// The call is over, and the thread holds the object if `is_taken`.
#[inline(never)]
pub(crate) extern "C" fn end(kind: Kind, object: usize, site: u64, is_taken: bool) {
    thread::enter(|process, thread| {
        thread.entry(process)?.end_wait();
        let board = process.board.as_ref()?;
        if is_taken && !(kind == Kind::Semaphore && board.is_signal(object as u64)) {
            let is_life = kind == Kind::Semaphore
                && thread.first_semaphore.replace(0) == Some(object)
                && !is_main_thread();
            let kind = if is_life { Kind::Life } else { kind };
            thread.show_hold(process, call(kind, object, site));
        }
        Some(())
    });
}

fn is_main_thread() -> bool {
    // SAFETY: the calls have no arguments.
    unsafe { libc::syscall(libc::SYS_gettid) == libc::syscall(libc::SYS_getpid) }
}

pub(super) fn call(kind: Kind, object: usize, site: u64) -> Call {
    let (object, kind) = (object as u64, kind as u64);
    Call { object, kind, site }
}

/// Makes a call that takes `object` if it returns zero. It must be no cancellation point.
pub(crate) fn taking<T>(
    kind: Kind,
    object: *mut T,
    caller: Caller,
    take: impl FnOnce() -> c_int,
) -> c_int {
    if !mode::is_checked() {
        return take();
    }
    let site = begin(kind, object.addr(), caller);
    let status = take();
    if status == libc::EOWNERDEAD {
        ended(object.addr());
    }
    let is_taken = kind != Kind::Barrier && matches!(status, 0 | libc::EOWNERDEAD);
    end(kind, object.addr(), site, is_taken);
    status
}

/// A lock is about to be let go, perhaps for another thread.
pub(crate) fn unlocking(lock: usize) {
    thread::enter(|process, thread| thread.show_release(process, lock));
}

/// A semaphore is about to be posted.
pub(crate) fn posting(semaphore: usize) {
    thread::enter(|process, thread| {
        let (board, semaphore) = (process.board.as_ref()?, semaphore as u64);
        if !board.is_signal(semaphore) && !thread.entry(process)?.released(semaphore) {
            board.set_signal(semaphore, true);
        }
        Some(())
    });
}

/// A semaphore is about to be initialised.
pub(crate) fn making(semaphore: usize) {
    ended(semaphore);
    thread::enter(|_, thread| _ = thread.first_semaphore.get_or_insert(semaphore));
}

/// What was known of the object at this address no longer holds.
pub(crate) fn ended(object: usize) {
    thread::enter(|process, _| {
        if let Some(board) = &process.board {
            board.set_signal(object as u64, false);
        }
    });
}
