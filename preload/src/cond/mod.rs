//! `pthread_cond_t` stays glibc's. Threads that wait awake in front of it are in a table of ours, which
//! each notification passes: `src/condvar/awake.rs` has the argument.
//!
//! The functions take what their pthread namesakes take, and are as unsafe.

mod flags;
mod ticket;
pub(crate) mod wait;

use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;

use futexkit::internal::AwakeWaiters;
use libc::pthread_cond_t;

use crate::fork::Reset;
use crate::observe::Caller;
use crate::{glibc, mode, own, watch};
use ticket::Ticket;

/// Trades memory against condition variables that share slots.
const BUCKETS: usize = 256;

static TABLE: [AwakeWaiters<Ticket>; BUCKETS] =
    [const { AwakeWaiters::new([const { Ticket::new() }; _]) }; _];
static RESET: Reset = Reset::new();

/// Set for good: no thread begins to wait awake. The fences in `join` and `drain` order it.
static IS_CLOSED: AtomicBool = AtomicBool::new(false);

pub(crate) fn start() {
    if mode::waits_awake() && ticket::is_revocable() {
        flags::learn();
    }
}

/// Returns once glibc knows of every waiter, now and from now on.
pub(crate) fn close() {
    // Helgrind takes a plain store for a race.
    IS_CLOSED.swap(true, Relaxed);
    // SeqCst: pairs with the fence in `join`, which comes after the reset.
    fence(SeqCst);
    if RESET.is_done() {
        TABLE.iter().for_each(|bucket| bucket.drain(None));
    }
}

#[inline]
pub(crate) fn hash(cond: *mut pthread_cond_t) -> usize {
    cond.addr().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48
}

#[inline]
fn bucket(cond: *mut pthread_cond_t) -> &'static AwakeWaiters<Ticket> {
    &TABLE[hash(cond) >> 8]
}

/// `None` until a thread of this process has waited awake.
#[inline]
fn awake_waiters(cond: *mut pthread_cond_t) -> Option<&'static AwakeWaiters<Ticket>> {
    if mode::is_own() {
        own::bridge::pass_through(cond);
    }
    RESET.is_done().then(|| bucket(cond))
}

pub(crate) unsafe extern "C-unwind" fn signal(cond: *mut pthread_cond_t) -> c_int {
    // SAFETY: the caller passes a condition variable.
    let signal = || unsafe { glibc::pthread_cond_signal(cond) };
    awake_waiters(cond).map_or_else(signal, |waiters| {
        waiters.notify_one(cond.addr(), signal).unwrap_or(0)
    })
}

pub(crate) unsafe extern "C-unwind" fn broadcast(cond: *mut pthread_cond_t) -> c_int {
    // SAFETY: the caller passes a condition variable.
    let broadcast = || unsafe { glibc::pthread_cond_broadcast(cond) };
    awake_waiters(cond).map_or_else(broadcast, |waiters| {
        waiters.notify_all(cond.addr(), broadcast)
    })
}

pub(crate) unsafe extern "C-unwind" fn destroy(cond: *mut pthread_cond_t, caller: Caller) -> c_int {
    // SAFETY: the caller passes a condition variable.
    unsafe { watch::destroy::condvar(cond, caller) };
    if let Some(waiters) = awake_waiters(cond) {
        waiters.drain(Some(cond.addr()));
    }
    // SAFETY: the caller passes a condition variable.
    unsafe { glibc::pthread_cond_destroy(cond) }
}
