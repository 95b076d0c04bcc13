//! Telling a forked child from its parent.
//!
//! A child inherits locks that name waiters it does not have. Locks stamp such
//! state with the [`generation`] and discard it when the stamp is not current.
//!
//! A page that the kernel wipes on fork makes the check two loads. Unlike a
//! `pthread_atfork` handler it needs no allocation, is in effect before any
//! handler runs, and covers `_Fork` and raw `clone`.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicU32};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous, munmap};

/// All zero in a new process.
struct Wiped {
    /// The generation that the first thread to ask chose.
    chosen: AtomicU32,
    /// The same, once `INHERITED` has it too.
    ready: AtomicU32,
}

/// Null before first use, then the wiped page or `NO_PAGE`.
static PAGE: AtomicPtr<Wiped> = AtomicPtr::new(ptr::null_mut());

/// Stands in where the kernel refuses the page. It stays zero.
static NO_PAGE: Wiped = Wiped {
    chosen: AtomicU32::new(0),
    ready: AtomicU32::new(0),
};

/// The generation of this process, or of the nearest ancestor that had one.
static INHERITED: AtomicU32 = AtomicU32::new(0);

/// Without the page, the process ID (22 bits at most) sits above the counter.
const COUNTER_BITS: u32 = 10;

/// A number, never zero, that all threads of a process agree on.
///
/// Its low ten bits are one more than those of the nearest ancestor that asked
/// for its own.
#[inline]
pub fn generation() -> u32 {
    // SAFETY: `PAGE` is null or points at a `Wiped` that is never unmapped.
    // Acquire: pairs with the exchange in `page`.
    let page = unsafe { PAGE.load(Acquire).as_ref() };
    // Acquire: pairs with the store in `first_in_process`.
    match page.map_or(0, |page| page.ready.load(Acquire)) {
        0 => first_in_process(),
        generation => generation,
    }
}

#[cold]
fn first_in_process() -> u32 {
    let page = super::keeping_errno(page);
    if ptr::eq(page, &NO_PAGE) {
        return by_process_id();
    }
    // Acquire: pairs with the store below. A thread that reads this process's
    // own generation here also sees `chosen` set, and loses the exchange.
    let next = INHERITED.load(Acquire).wrapping_add(1).max(1);
    let chosen = page
        .chosen
        .compare_exchange(0, next, Relaxed, Relaxed)
        .err()
        .unwrap_or(next);
    INHERITED.store(chosen, Release);
    // Release: no lock is stamped before a child would inherit the number.
    page.ready.store(chosen, Release);
    chosen
}

/// The fallback before Linux 4.14 and in sandboxes: a system call each time.
fn by_process_id() -> u32 {
    let pid = rustix::process::getpid().as_raw_pid().cast_unsigned();
    let advance = |old: u32| pid << COUNTER_BITS | old.wrapping_add(1) & ((1 << COUNTER_BITS) - 1);
    // AcqRel: as for `ready`, the update comes before any stamp.
    INHERITED
        .try_update(AcqRel, Acquire, |old| {
            (old >> COUNTER_BITS != pid).then(|| advance(old))
        })
        .map_or_else(|current| current, advance)
}

fn page() -> &'static Wiped {
    // Acquire, here and below: pairs with the exchange that published the page.
    let mut page = PAGE.load(Acquire);
    if page.is_null() {
        let mapped = map_page();
        let ours = mapped.unwrap_or(ptr::from_ref(&NO_PAGE).cast_mut());
        page = PAGE
            .compare_exchange(page, ours, AcqRel, Acquire)
            .err()
            .unwrap_or(ours);
        if let Some(spare) = mapped.filter(|&mapped| mapped != page) {
            // SAFETY: nobody else has seen this mapping.
            let _ = unsafe { munmap(spare.cast(), size_of::<Wiped>()) };
        }
    }
    // SAFETY: a published page is never unmapped, and zero bytes are a `Wiped`.
    unsafe { &*page }
}

fn map_page() -> Option<*mut Wiped> {
    let size = size_of::<Wiped>();
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks the address, and the calls after the first
    // concern only the new mapping.
    unsafe {
        let page = mmap_anonymous(ptr::null_mut(), size, access, MapFlags::PRIVATE).ok()?;
        // An emulator or sandbox that accepts advice with no meaning ignores ours too.
        let is_pretence = || libc::syscall(libc::SYS_madvise, page, size, -1) == 0;
        if madvise(page, size, Advice::LinuxWipeOnFork).is_err() || is_pretence() {
            let _ = munmap(page, size);
            return None;
        }
        Some(page.cast())
    }
}
