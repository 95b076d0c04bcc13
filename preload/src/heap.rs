//! The library's own allocator. The program's may be what is calling us, and it may have
//! replaced `__libc_malloc` too.
//!
//! Small blocks come in powers of two, each size with a free list. Large ones are mappings. While the
//! program is watched, its signal handlers could come here, so callers block signals.
//!
//! A failed allocation would abort the program. So when the kernel refuses memory, a reserve
//! serves the work under way and the reports at exit, and the watcher begins no more. Only
//! if those exhaust it, as a search among tens of thousands of nested mutexes can, is there an abort.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::ffi::c_int;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::time::Duration;

use futexkit::futex::{Futex, Private};
use futexkit_sys::stamp;

/// In bytes: the largest small block, how much is cut into blocks at once, and the least page.
const SMALL: usize = 8 << 10;
const CHUNK: usize = 32 << 10;
const PAGE: usize = 4 << 10;

/// In bytes. It takes address space in every process, but no memory until it is used.
const RESERVE_SIZE: usize = 2 << 20;

#[repr(align(4096))]
struct Reserve([u8; RESERVE_SIZE]);

static mut RESERVE: Reserve = Reserve([0; _]);
/// Relaxed, both: no byte is given out twice, so they publish nothing.
static RESERVE_USED: AtomicUsize = AtomicUsize::new(0);
static IS_SHORT: AtomicBool = AtomicBool::new(false);

type FreeLists = [*mut u8; SMALL.ilog2() as usize + 1];

struct Heap {
    /// The fork stamp of the thread that is using the lists, or zero.
    user: AtomicU32,
    lists: UnsafeCell<FreeLists>,
}

// SAFETY: `user` guards the lists.
unsafe impl Sync for Heap {}

#[global_allocator]
static HEAP: Heap = Heap {
    user: AtomicU32::new(0),
    lists: UnsafeCell::new([ptr::null_mut(); _]),
};

/// Lets another thread finish a short step. It is no cancellation point.
pub(crate) fn nap() {
    Futex::<Private>::new(0).wait_for(0, Duration::from_micros(50));
}

/// Maps writable memory, or returns null. The program may have replaced `mmap`.
pub(crate) fn map(size: usize, flags: c_int, file: c_int) -> *mut u8 {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the kernel picks an unused address.
    match unsafe { libc::syscall(libc::SYS_mmap, 0usize, size, access, flags, file, 0usize) } {
        -1 => ptr::null_mut(),
        address => ptr::with_exposed_provenance_mut(address as usize),
    }
}

/// Whether the kernel has ever refused memory, to this process or before its fork.
#[inline]
pub(crate) fn is_short() -> bool {
    IS_SHORT.load(Relaxed)
}

/// Zeroed pages from the kernel, or null.
pub(crate) fn new_pages(size: usize) -> *mut u8 {
    let pages = map(size, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1);
    IS_SHORT.fetch_or(pages.is_null(), Relaxed);
    pages
}

fn reserve() -> *mut u8 {
    // SAFETY: only the address is taken.
    unsafe { &raw mut RESERVE.0 }.cast()
}

/// `size` is a multiple of `PAGE`. No one block may take most of what is left of the reserve.
fn zeroed_pages(size: usize) -> *mut u8 {
    let pages = new_pages(size);
    if !pages.is_null() {
        return pages;
    }
    let take = |used| (size <= (RESERVE_SIZE - used) / 2).then(|| used + size);
    (RESERVE_USED.try_update(Relaxed, Relaxed, take))
        .map_or(pages, |used| reserve().wrapping_add(used))
}

fn block_size(layout: Layout) -> usize {
    layout.pad_to_align().size().max(16).next_power_of_two()
}

/// `block` is unused, aligned and has room for a link.
unsafe fn push(list: &mut *mut u8, block: *mut u8) {
    // SAFETY: the caller's promise.
    unsafe { block.cast::<*mut u8>().write(*list) };
    *list = block;
}

impl Heap {
    fn with_list<T>(&self, size: usize, work: impl FnOnce(&mut *mut u8) -> T) -> T {
        let now = stamp::now();
        let previous = loop {
            // Acquire: pairs with the store below.
            match self.user.swap(now, Acquire) {
                user if user == now => nap(),
                user => break user,
            }
        };
        // SAFETY: this process's other threads wait above.
        let lists = unsafe { &mut *self.lists.get() };
        if previous != 0 {
            // A fork caught a thread of the parent in here.
            lists.fill(ptr::null_mut());
        }
        let result = work(&mut lists[size.ilog2() as usize]);
        self.user.store(0, Release);
        result
    }
}

// SAFETY: a block is on one list or with one owner, and is aligned to its size or to a page.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match block_size(layout) {
            _ if layout.align() > PAGE => ptr::null_mut(),
            // SAFETY: the blocks lie within the new chunk, and a listed block holds a link.
            size @ ..=SMALL => self.with_list(size, |list| unsafe {
                if list.is_null() {
                    let chunk = zeroed_pages(CHUNK);
                    if chunk.is_null() {
                        return chunk;
                    }
                    (0..CHUNK)
                        .step_by(size)
                        .for_each(|at| push(list, chunk.add(at)));
                }
                let next = list.cast::<*mut u8>().read();
                std::mem::replace(list, next)
            }),
            size => zeroed_pages(size),
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's layout, and a block of that size.
        unsafe {
            let block = self.alloc(layout);
            if !block.is_null() && block_size(layout) <= SMALL {
                block.write_bytes(0, layout.size());
            }
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` made the block with this size, and the caller has done with it.
        unsafe {
            match block_size(layout) {
                size @ ..=SMALL => self.with_list(size, |list| push(list, block)),
                _ if block.addr().wrapping_sub(reserve().addr()) < RESERVE_SIZE => {}
                size => _ = libc::syscall(libc::SYS_munmap, block, size),
            }
        }
    }
}
