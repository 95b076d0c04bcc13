//! The one record that all copies of this crate in a process share, and the start-up that finds it.
//!
//! It is made before `main`, so that no wait has to, and is never unmapped: the copy that made it
//! may be unloaded first.

use core::ffi::{CStr, c_char, c_void};
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize};

use super::per_thread::Key;
use super::{copies, fork, keeping_errno, map};
use crate::futex::{Clock, Futex};

/// Zero bytes are a new one. A change of its layout takes a new type of note in `copies`.
#[repr(C)]
pub(super) struct Process {
    never_spins: AtomicBool,
    environment_read: AtomicBool,
    forks: fork::Forks,
    pub(super) identities: Identities,
    pub(super) readers: Readers,
    /// A prime number of them, so that addresses at any regular stride spread over all.
    bells: [Futex; 251],
}

/// What `identity.rs` keeps.
#[repr(C)]
pub(super) struct Identities {
    pub(super) last_serial: AtomicUsize,
    /// Holds each thread's serial number, for the other copies to find.
    key: Key,
}

impl Identities {
    /// glibc allocates a thread's storage for all but the first 32 keys, so early is best.
    pub(super) fn key(&self) -> Option<libc::pthread_key_t> {
        self.key.get(None)
    }
}

/// What `readers.rs` keeps.
#[repr(C)]
pub(super) struct Readers {
    /// Null before first use. It is never unmapped.
    pub(super) table: AtomicPtr<c_void>,
    pub(super) names_used: AtomicU32,
    pub(super) fence: AtomicU32,
    /// How often a reader has asked for the fence before it was `READY`.
    pub(super) requests: AtomicU32,
}

copies::announce_copy!();

/// Null before first use.
static PROCESS: AtomicPtr<Process> = AtomicPtr::new(ptr::null_mut());

/// Serves this copy alone, if no memory can be mapped or its note is gone.
// SAFETY: it holds only atomics.
static ALONE: Process = unsafe { core::mem::zeroed() };

#[inline]
pub(super) fn process() -> &'static Process {
    // SAFETY: the pointer is null or leads to a record that is never unmapped.
    // Acquire: pairs with the exchange in `find`.
    unsafe { PROCESS.load(Acquire).as_ref() }.unwrap_or_else(find)
}

#[cold]
fn find() -> &'static Process {
    let mut found = keeping_errno(|| copies::agree(make)).cast::<Process>();
    if found.is_null() {
        found = ptr::from_ref(&ALONE).cast_mut();
    }
    // AcqRel: pairs with `process`, and with itself.
    let earlier = PROCESS.compare_exchange(ptr::null_mut(), found, AcqRel, Acquire);
    // SAFETY: as in `process`.
    unsafe { &*earlier.err().unwrap_or(found) }
}

fn make(in_program: bool) -> *mut c_void {
    let memory = map(size_of::<Process>());
    // SAFETY: fresh memory is zero. A program is never unloaded, so it leaks no key.
    if let (Some(process), true) = (unsafe { memory.cast::<Process>().as_ref() }, in_program) {
        process.identities.key();
    }
    memory
}

/// A number, never zero, that all threads of a process agree on.
///
/// Its low ten bits are one more than those of the nearest ancestor that asked
/// for its own.
#[inline]
pub fn generation() -> u32 {
    #[cold]
    fn first() -> u32 {
        fork::first_in_process(&process().forks)
    }
    match fork::known() {
        0 => first(),
        generation => generation,
    }
}

/// Whether waiters may spin and yield.
#[inline]
pub fn may_spin() -> bool {
    !process().never_spins.load(Relaxed)
}

/// Makes [`may_spin`] false for good.
pub fn disable_spinning() {
    process().never_spins.store(true, Relaxed);
}

/// A word that is never freed, for the sleepers of whatever is at `address`. Others share it.
pub fn bell(address: usize) -> &'static Futex {
    let bells = &process().bells;
    &bells[address % bells.len()]
}

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

extern "C" fn start() {
    // rustix looks for the vDSO at the first reading, and before Linux 6.4 that allocates if any
    // crate in the build turns on its `alloc` feature. A waiter that called an allocator guarded
    // by the same lock could queue behind itself.
    keeping_errno(|| super::now(Clock::Monotonic.id()));
    generation();
    if !process().environment_read.swap(true, Relaxed) {
        match variable("FUTEXKIT_SPIN=") {
            b"off" => disable_spinning(),
            b"on" | b"" => {}
            value => super::warn(format_args!(
                "ignoring FUTEXKIT_SPIN=\"{}\": the choices are on and off",
                value.escape_ascii()
            )),
        }
    }
}

/// What follows `prefix` in the environment. Some programs replace `getenv`.
fn variable(prefix: &str) -> &'static [u8] {
    unsafe extern "C" {
        static mut environ: *const *const c_char;
    }
    // SAFETY: the list is null, or of C strings and ends in null. As with `getenv`, the program
    // must not change it while other threads run. The caller uses the value at once.
    unsafe {
        let list = environ;
        (0..)
            .take_while(|&index| !list.is_null() && !(*list.add(index)).is_null())
            .map(|index| CStr::from_ptr(*list.add(index)).to_bytes())
            .find_map(|entry| entry.strip_prefix(prefix.as_bytes()))
            .unwrap_or_default()
    }
}
