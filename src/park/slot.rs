//! Where a thread's parker lives: in a counted block that handles share.
//!
//! `Arc` in a `thread_local!` would call the global allocator, which may be built
//! on `park`, and would be gone before other thread-local destructors have run.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use futexkit_sys::os::{self, ExitHook};
use futexkit_sys::stamp;

use crate::wait::parker::Parker;

struct Block {
    parker: Parker,
    owners: AtomicUsize,
    /// The stamp of the process in which the thread last announced a park or forked, or zero.
    stamp: AtomicU32,
}

/// One share in a thread's parker.
pub(super) struct Slot(NonNull<Block>);

// SAFETY: a block holds only atomics, and the last owner frees it.
unsafe impl Send for Slot {}
// SAFETY: as above.
unsafe impl Sync for Slot {}

thread_local! {
    /// The thread's own share, which `EXIT` gives up.
    static OWN: Cell<Option<NonNull<Block>>> = const { Cell::new(None) };
    static EXITING: Cell<bool> = const { Cell::new(false) };
}

static EXIT: ExitHook = ExitHook::new(on_exit);

/// Registered at load time: a first `setpark` may come from inside an allocator or a fork
/// handler, where registering could deadlock.
#[cfg(not(miri))]
#[used]
#[unsafe(link_section = ".init_array")]
static FOLLOW_FORKS: extern "C" fn() = {
    extern "C" fn nothing() {}
    extern "C" fn in_child() {
        if let Some(own) = OWN.get() {
            ManuallyDrop::new(Slot(own)).mark_present();
        }
    }
    extern "C" fn register() {
        os::at_fork(nothing, nothing, in_child);
    }
    register
};

/// A share in the calling thread's parker.
pub(super) fn current() -> Slot {
    let own = ManuallyDrop::new(Slot(OWN.get().unwrap_or_else(create)));
    Slot::clone(&own)
}

#[cold]
fn create() -> NonNull<Block> {
    // The first reading in a process makes system calls. Taking it here spares `setpark`.
    stamp::now();
    // SAFETY: a block is not zero-sized.
    let memory = os::keeping_errno(|| unsafe { System.alloc(Layout::new::<Block>()) });
    let Some(block) = NonNull::new(memory.cast::<Block>()) else {
        os::fatal(format_args!("out of memory for a thread's park word"))
    };
    // SAFETY: the memory is fresh and fits a block. Its one share goes to the hook.
    unsafe {
        block.write(Block {
            parker: Parker::new(),
            owners: AtomicUsize::new(1),
            stamp: AtomicU32::new(0),
        });
        OWN.set(Some(block));
        EXIT.arm(block.cast());
    }
    block
}

/// Lets one round of key destructors go by first, since they may still park.
unsafe extern "C" fn on_exit(block: *mut c_void) {
    if let (false, Some(block)) = (EXITING.replace(true), NonNull::new(block)) {
        // SAFETY: the hook keeps the share that it was given.
        unsafe { EXIT.arm(block) };
    } else if let Some(own) = OWN.take().map(Slot) {
        own.withdraw();
    }
}

impl Slot {
    /// For the owning thread, before it announces a park and after it forks.
    pub(super) fn mark_present(&self) {
        self.block().stamp.store(stamp::now(), Relaxed);
    }

    /// False in a forked child, which has none of its parent's other threads.
    pub(super) fn is_present(&self) -> bool {
        stamp::is_current(self.block().stamp.load(Relaxed))
    }

    fn block(&self) -> &Block {
        // SAFETY: this share keeps the block alive.
        unsafe { self.0.as_ref() }
    }
}

impl Deref for Slot {
    type Target = Parker;

    fn deref(&self) -> &Parker {
        &self.block().parker
    }
}

impl Clone for Slot {
    fn clone(&self) -> Self {
        if self.block().owners.fetch_add(1, Relaxed) > usize::MAX / 2 {
            os::fatal(format_args!("too many park handles were leaked"));
        }
        Self(self.0)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        // AcqRel: pairs with the other drops, so that every use precedes the free.
        if self.block().owners.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last share of a block that `create` allocated.
            os::keeping_errno(|| unsafe {
                System.dealloc(self.0.as_ptr().cast(), Layout::new::<Block>())
            });
        }
    }
}
