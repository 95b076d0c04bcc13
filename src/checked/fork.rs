//! Sees to it that no child inherits one of the checker's own locks from another thread.
//!
//! Another fork handler may hold the allocator's lock while ours run. So they call no allocator,
//! and wait for no lock under which one is called. The child empties what such a lock guards, if
//! the fork caught a thread in it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use futexkit_sys::os;

use super::cycle::{HANDLER, Handler};
use super::registry::{ALIVE, Alive, DROPPED};
use super::{thread, waits};
use crate::{MutexGuard, watch};

type Guards = (
    MutexGuard<'static, Alive>,
    MutexGuard<'static, Option<Handler>>,
    watch::Frozen,
);

thread_local! {
    static FROZEN: Cell<Option<ManuallyDrop<Guards>>> = const { Cell::new(None) };
}

/// Call before taking one of the checker's locks for the first time.
///
/// Threads that race here each register the handlers, since one that waited for another could be
/// the child of a fork. So the handlers must bear being run more than once.
pub(super) fn prepare() {
    static DONE: AtomicBool = AtomicBool::new(false);
    // Acquire: pairs with the store below.
    if !DONE.load(Acquire) {
        os::at_fork(freeze, thaw, thaw_in_child);
        DONE.store(true, Release);
    }
}

extern "C" fn freeze() {
    FROZEN.set(FROZEN.take().or_else(|| {
        let guards = (ALIVE.lock(), HANDLER.lock(), watch::freeze());
        Some(ManuallyDrop::new(guards))
    }));
}

extern "C" fn thaw() {
    drop(FROZEN.take().map(ManuallyDrop::into_inner));
}

extern "C" fn thaw_in_child() {
    // SAFETY: the child has only this thread, which is in `fork`.
    unsafe {
        DROPPED.reset_if_held(BTreeMap::new());
        watch::recover_from_fork();
    }
    waits::forget_all();
    thread::with(|thread| {
        thread.number = None;
        thread.holds.unlearn();
    });
    thaw();
}
