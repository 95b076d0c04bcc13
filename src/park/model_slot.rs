//! Where a thread's parker lives under loom, whose threads would all share one
//! `thread_local!`.

use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use futexkit_sys::os::ExitHook;

use crate::wait::parker::Parker;

/// One share in a thread's parker. loom does not see `Arc` order the last drop, so
/// it is not told of that drop.
#[derive(Clone)]
pub(super) struct Slot(Arc<ManuallyDrop<Parker>>);

/// Holds the thread's own share, boxed.
static EXIT: ExitHook = ExitHook::new(on_exit);

/// A share in the calling thread's parker.
pub(super) fn current() -> Slot {
    let own = EXIT.armed().unwrap_or_else(|| {
        let slot = Slot(Arc::new(ManuallyDrop::new(Parker::new())));
        let own = NonNull::from(Box::leak(Box::new(slot))).cast();
        // SAFETY: `on_exit` takes a boxed slot.
        unsafe { EXIT.arm(own) };
        own
    });
    // SAFETY: the box lives until this thread exits.
    unsafe { own.cast::<Slot>().as_ref() }.clone()
}

unsafe extern "C" fn on_exit(own: *mut c_void) {
    // SAFETY: `current` leaked this box, and the hook runs once.
    unsafe { Box::from_raw(own.cast::<Slot>()) }.withdraw();
}

/// The modelled process never forks.
impl Slot {
    pub(super) fn mark_present(&self) {}

    pub(super) fn is_present(&self) -> bool {
        true
    }
}

impl Deref for Slot {
    type Target = Parker;

    fn deref(&self) -> &Parker {
        &self.0
    }
}
