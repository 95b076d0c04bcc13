//! The generation, which tells a forked child from its parent. `stamp` is made of it.
//!
//! A page that the kernel wipes on fork makes the check two loads. Unlike a
//! `pthread_atfork` handler it needs no allocation, is in effect before any
//! handler runs, and covers `_Fork` and raw `clone`.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use rustix::mm::{Advice, madvise, munmap};

use super::map;

/// All zero in a new process.
#[repr(C)]
struct Wiped {
    /// The generation that the first thread to ask chose.
    chosen: AtomicU32,
    /// The same, once `inherited` has it too.
    ready: AtomicU32,
}

/// What the copies of the crate share, so that they agree on the generation.
#[repr(C)]
pub(super) struct Forks {
    /// Null before first use, then the wiped page or `NO_PAGE`.
    page: AtomicPtr<Wiped>,
    /// The generation of this process, or of the nearest ancestor that had one.
    inherited: AtomicU32,
}

/// The wiped page once this copy has seen it, which saves a load.
static PAGE: AtomicPtr<Wiped> = AtomicPtr::new(ptr::null_mut());

/// Says that the kernel refuses the page.
const NO_PAGE: *mut Wiped = ptr::dangling_mut();

/// Without the page, the process ID (22 bits at most) sits above the counter.
const COUNTER_BITS: u32 = 10;

/// The generation, or zero if this copy has to ask [`first_in_process`].
#[inline]
pub(super) fn known() -> u32 {
    // SAFETY: `PAGE` is null or points at a `Wiped` that is never unmapped.
    // Acquire: pairs with the store in `page`.
    let page = unsafe { PAGE.load(Acquire).as_ref() };
    // Acquire: pairs with the store in `first_in_process`.
    page.map_or(0, |page| page.ready.load(Acquire))
}

pub(super) fn first_in_process(Forks { page, inherited }: &Forks) -> u32 {
    let Some(page) = super::keeping_errno(|| self::page(page)) else {
        return super::keeping_errno(|| by_process_id(inherited));
    };
    // Acquire: pairs with the store below. A thread that reads this process's
    // own generation here also sees `chosen` set, and loses the exchange.
    let next = inherited.load(Acquire).wrapping_add(1).max(1);
    let chosen = page
        .chosen
        .compare_exchange(0, next, Relaxed, Relaxed)
        .err()
        .unwrap_or(next);
    inherited.store(chosen, Release);
    // Release: no lock is stamped before a child would inherit the number.
    page.ready.store(chosen, Release);
    chosen
}

/// The fallback before Linux 4.14 and in sandboxes: a system call each time.
fn by_process_id(inherited: &AtomicU32) -> u32 {
    let pid = rustix::process::getpid().as_raw_pid().cast_unsigned();
    let advance = |old: u32| pid << COUNTER_BITS | old.wrapping_add(1) & ((1 << COUNTER_BITS) - 1);
    // AcqRel: as for `ready`, the update comes before any stamp.
    inherited
        .try_update(AcqRel, Acquire, |old| {
            (old >> COUNTER_BITS != pid).then(|| advance(old))
        })
        .map_or_else(|current| current, advance)
}

fn page(shared: &AtomicPtr<Wiped>) -> Option<&'static Wiped> {
    // Acquire, here and below: pairs with the exchange that published the page.
    let mut page = shared.load(Acquire);
    if page.is_null() {
        // Only threads that run before `main` can race here. The loser leaks its page.
        let ours = map_page().unwrap_or(NO_PAGE);
        page = (shared.compare_exchange(page, ours, AcqRel, Acquire).err()).unwrap_or(ours);
    }
    (page != NO_PAGE).then(|| {
        // Release: pairs with `known`.
        PAGE.store(page, Release);
        // SAFETY: a published page is never unmapped, and zero bytes are a `Wiped`.
        unsafe { &*page }
    })
}

fn map_page() -> Option<*mut Wiped> {
    let size = size_of::<Wiped>();
    let page = ptr::NonNull::new(map(size))?.as_ptr();
    // SAFETY: the calls concern only the new mapping.
    unsafe {
        // An emulator or sandbox that accepts advice with no meaning ignores ours too.
        let is_pretence = || libc::syscall(libc::SYS_madvise, page, size, -1) == 0;
        if madvise(page, size, Advice::LinuxWipeOnFork).is_err() || is_pretence() {
            let _ = munmap(page, size);
            return None;
        }
    }
    Some(page.cast())
}
