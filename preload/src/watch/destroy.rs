//! For `--check`: finds an object that is destroyed while a thread holds it or waits for it.
//!
//! The board says who. But a thread that has been woken is on it until it runs, and to destroy the
//! object by then is allowed, as is to put another in its place. A hold is on it for good if the
//! unlock went unwatched. So the object, or the kernel, has to agree.

use std::ffi::c_int;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use futexkit_wire::{self as wire, Entry, Kind};
use libc::{pthread_barrier_t, pthread_cond_t, pthread_rwlock_t, sem_t};

use super::aside::aside;
use super::thread;
use crate::observe::Caller;
use crate::{glibc, mode};

/// Reports a waiter if `is_awaited` agrees with the board, or else a holder if `is_held`.
#[inline(never)]
fn check(kind: Kind, object: usize, caller: Caller, is_held: bool, is_awaited: &dyn Fn() -> bool) {
    thread::enter(|process, thread| {
        let (board, object) = (process.board.as_ref()?, object as u64);
        let alike = match kind {
            Kind::Mutex => Kind::Signal,
            Kind::Write => Kind::Read,
            _ => kind,
        };
        let is_it = |call: &wire::Call<AtomicU64>| {
            // Acquire: pairs with the board's store of the object.
            call.object.load(Acquire) == object
                && [kind as u64, alike as u64].contains(&call.kind.load(Relaxed))
        };
        let waits = |entry: &&Entry<AtomicU64>| {
            is_it(&entry.wait)
                || kind == Kind::Mutex
                    && entry.wait.object.load(Acquire) != 0
                    && entry.wait.kind.load(Relaxed) == Kind::Condvar as u64
                    && entry.retakes.load(Relaxed) == object
        };
        // The last to come is the least likely to have been woken.
        let waiter = (board.entries().filter(waits)).max_by_key(|entry| entry.since.load(Relaxed));
        let (event, call) = match waiter.filter(|_| is_awaited()) {
            Some(entry) => (wire::DESTROYED_AWAITED, &entry.wait),
            None if is_held => {
                let holds = (board.entries())
                    .flat_map(|entry| entry.holds.iter().take(entry.used.load(Relaxed) as usize));
                let mut calls = holds.map(|hold| &hold.call);
                (wire::DESTROYED_HELD, calls.find(|call| is_it(call))?)
            }
            None => return None,
        };
        let sites = [call.site.load(Relaxed), thread.site(process, caller)];
        aside(|| process.report_words(event, &sites, &[kind as u64, object, sites[0], sites[1]]));
        Some(())
    });
}

/// `object` is a live `T`, which is made of 32-bit words that glibc changes atomically.
unsafe fn words<'a, T>(object: *mut T) -> &'a [AtomicU32] {
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(object.cast(), size_of::<T>() / 4) }
}

/// Whether the kernel has a thread asleep on any of the words. To move a word's sleepers to the same
/// word counts them, and disturbs none.
fn has_sleeper(words: &[AtomicU32]) -> bool {
    let count = |word: &AtomicU32, scope: c_int| {
        let (operation, value) = (libc::FUTEX_CMP_REQUEUE | scope, word.load(Relaxed));
        let word = word.as_ptr();
        // SAFETY: the kernel only reads the word.
        unsafe { libc::syscall(libc::SYS_futex, word, operation, 0, 1usize, word, value) }
    };
    (words.iter()).any(|word| count(word, libc::FUTEX_PRIVATE_FLAG) > 0 || count(word, 0) > 0)
}

/// `is_held` is what the mutex itself says.
pub(crate) fn mutex(mutex: usize, caller: Caller, is_held: bool) {
    check(Kind::Mutex, mutex, caller, is_held, &|| true);
}

pub(crate) unsafe fn condvar(cond: *mut pthread_cond_t, caller: Caller) {
    if mode::is_checked() {
        // SAFETY: the caller passes a condition variable.
        let is_awaited = || has_sleeper(unsafe { words(cond) });
        check(Kind::Condvar, cond.addr(), caller, false, &is_awaited);
    }
}

/// A semaphore may be destroyed at any count, so its units are not held.
pub(crate) unsafe fn semaphore(sem: *mut sem_t, caller: Caller) {
    // SAFETY: the caller passes a semaphore.
    let is_awaited = || has_sleeper(unsafe { words(sem) });
    check(Kind::Semaphore, sem.addr(), caller, false, &is_awaited);
}

pub(crate) unsafe extern "C" fn rwlock(lock: *mut pthread_rwlock_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a lock. In its first word, all bits but the lowest are for holders.
    unsafe {
        let is_held = words(lock)[0].load(Relaxed) > 1;
        check(Kind::Write, lock.addr(), caller, is_held, &|| true);
        glibc::pthread_rwlock_destroy(lock)
    }
}

pub(crate) unsafe extern "C" fn barrier(barrier: *mut pthread_barrier_t, caller: Caller) -> c_int {
    /// glibc's words for the threads that have ever come, and for how many make a round. The
    /// kernel will not do: one thread can leave a round before the rest are woken.
    const ENTERED: usize = 0;
    const COUNT: usize = 2;
    // SAFETY: the caller passes a barrier.
    unsafe {
        let word = |index: usize| words(barrier)[index].load(Relaxed);
        let is_awaited = || !word(ENTERED).is_multiple_of(word(COUNT));
        check(Kind::Barrier, barrier.addr(), caller, false, &is_awaited);
        glibc::pthread_barrier_destroy(barrier)
    }
}
