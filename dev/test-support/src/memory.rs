//! Memory that faults once it is "freed", and an allocator that a test can watch.

use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, mprotect};
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ptr::NonNull;

/// Moves `value` to a mapping of its own: `MAP_PRIVATE`, or `MAP_SHARED` to share it over a fork.
pub fn map<T>(value: T, sharing: MapFlags) -> &'static T {
    let size = size_of::<T>().try_into().unwrap();
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: a fresh mapping is page-aligned, large enough, unaliased and never unmapped.
    unsafe {
        let page = mmap_anonymous(None, size, access, sharing).unwrap().cast();
        page.write(value);
        page.as_ref()
    }
}

/// Makes every later access to `value` fault. Unlike an unmapped address, it is never reused.
///
/// # Safety
/// `value` comes from [`map`], and the test does not use it again.
pub unsafe fn revoke<T>(value: &T) {
    let page = NonNull::from(value).cast();
    // SAFETY: the mapping holds only `value`, which the caller gives up.
    unsafe { mprotect(page, size_of::<T>(), ProtFlags::PROT_NONE) }.unwrap();
}

/// Runs an allocation or deallocation, inside a lock for instance.
pub type Wrapper = fn(&mut dyn FnMut());

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES: Cell<isize> = const { Cell::new(0) };
    static WRAPPER: Cell<Wrapper> = const { Cell::new(|call| call()) };
}

/// The `#[global_allocator]` behind [`allocations_in`] and [`wrap_allocator`].
pub struct WatchedAllocator;

// SAFETY: every request goes to `System` unchanged, once; a `Wrapper` calls its argument once.
unsafe impl GlobalAlloc for WatchedAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_allocation();
        BYTES.set(BYTES.get().wrapping_add_unsigned(layout.size()));
        let mut block = std::ptr::null_mut();
        // SAFETY: the caller upholds `alloc`'s contract.
        WRAPPER.get()(&mut || block = unsafe { System.alloc(layout) });
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        BYTES.set(BYTES.get().wrapping_sub_unsigned(layout.size()));
        // SAFETY: the caller upholds `dealloc`'s contract, and `block` came from `System`.
        WRAPPER.get()(&mut || unsafe { System.dealloc(block, layout) });
    }
}

/// Charges one allocation to this thread.
pub fn count_allocation() {
    ALLOCATIONS.set(ALLOCATIONS.get() + 1);
}

/// How often this thread allocates during `body`.
pub fn allocations_in(body: impl FnOnce()) -> usize {
    let before = ALLOCATIONS.get();
    body();
    ALLOCATIONS.get() - before
}

/// How many more bytes this thread allocates during `body` than it frees.
pub fn bytes_kept_by(body: impl FnOnce()) -> isize {
    let before = BYTES.get();
    body();
    BYTES.get().wrapping_sub(before)
}

/// Sends this thread's allocator calls through `wrapper` until it has exited.
pub fn wrap_allocator(wrapper: Wrapper) {
    WRAPPER.set(wrapper);
}
