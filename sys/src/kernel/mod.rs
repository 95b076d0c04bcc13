//! The real kernel. `model/` offers the same names under loom.

pub mod c_time;
pub(crate) mod call;
mod clock;
mod copies;
mod fork;
pub(crate) mod futex_hash;
mod identity;
mod membarrier;
mod per_thread;
pub mod pi;
mod process;
pub mod readers;
pub mod shared;
mod signal;
pub mod sync;
mod tour;

use core::ffi::c_void;
use core::fmt::{self, Write};
use core::ptr;
use core::sync::atomic::{AtomicI32, Ordering::Relaxed};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use rustix::process::{Pid, getpid};

pub(crate) use clock::now;
pub use identity::{thread_address, thread_serial};
pub use membarrier::{heavy_fence, light_fence};
pub use per_thread::ExitHook;
pub use process::{bell, disable_spinning, generation, may_spin};
pub use signal::SignalMask;

/// The last thread that found itself pinned apart from the main thread, or zero.
static PINNED_APART: AtomicI32 = AtomicI32::new(0);

/// Whether another thread of this process may be running at this very moment.
///
/// A program that pins each thread to a CPU of its own must not be taken for one with a single
/// CPU. So a pinned thread compares its CPU with the main thread's, and then with that of a thread
/// that has found a difference.
pub fn has_several_cpus() -> bool {
    /// The thread's CPU, if it has just one. `None` if the call fails, as it does with more CPUs than
    /// a set can hold, and in sandboxes. It keeps one set at a time on a stack that may be small.
    #[inline(never)]
    fn only_cpu(thread: Option<Pid>) -> Option<Option<usize>> {
        let (thread, mut set) = (Pid::as_raw(thread), [0u64; 16]);
        let size = size_of_val(&set);
        // SAFETY: `set` is writable for its size. rustix would return a copy of it.
        if unsafe { libc::syscall(libc::SYS_sched_getaffinity, thread, size, &mut set) } < 0 {
            return None;
        }
        let count: u32 = set.iter().map(|word| word.count_ones()).sum();
        let index = set
            .iter()
            .position(|&word| word != 0)
            .filter(|_| count == 1);
        Some(index.map(|index| 64 * index + set[index].trailing_zeros() as usize))
    }
    keeping_errno(|| {
        let Some(own @ Some(_)) = only_cpu(None) else {
            return true;
        };
        if only_cpu(Some(getpid())) != Some(own) {
            PINNED_APART.store(thread_id().cast_signed(), Relaxed);
            return true;
        }
        let other = Pid::from_raw(pinned_apart());
        other.is_some() && only_cpu(other).is_some_and(|other| other != own)
    })
}

/// Changes when a "no" from [`has_several_cpus`] may have become a "yes".
#[inline]
pub fn pinned_apart() -> i32 {
    PINNED_APART.load(Relaxed)
}

/// Whether the calling thread runs under a real-time scheduling policy.
pub fn is_real_time() -> bool {
    // SAFETY: the call takes no pointer. It is raw because musl's wrapper is a stub.
    let policy = keeping_errno(|| unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) });
    matches!(
        policy as i32 & !libc::SCHED_RESET_ON_FORK,
        libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE
    )
}

/// The calling thread's ID, by a system call.
pub fn thread_id() -> u32 {
    rustix::thread::gettid().as_raw_pid().cast_unsigned()
}

/// The same as libc has it, with no system call. A thread's CPU clock encodes it.
pub fn known_thread_id() -> u32 {
    let mut clock = 0;
    // SAFETY: the thread is alive, and `clock` is writable.
    unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) };
    !(clock >> 3).cast_unsigned()
}

/// Has libc's `fork` call `before`, and then `parent` or `child`.
pub fn at_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions, and libc forgets them if their library is unloaded.
    if unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) } != 0 {
        fatal(format_args!("no memory for a fork handler"));
    }
}

/// One turn of a spin loop that keeps the CPU.
#[inline]
pub fn pause() {
    core::hint::spin_loop();
}

/// Asks for the only copy of `word`'s cache line, ahead of a load and a compare-and-swap. The load
/// alone would fetch a shared copy, and the line would then have to move a second time.
#[inline(always)]
pub fn prefetch_for_update<T>(word: &T) {
    let _address = core::ptr::from_ref(word);
    // SAFETY: a prefetch changes no memory or register.
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    unsafe {
        core::arch::asm!("prefetchw [{}]", in(reg) _address, options(readonly, nostack, preserves_flags));
    }
    // SAFETY: as above.
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    unsafe {
        core::arch::asm!("prfm pstl1keep, [{}]", in(reg) _address, options(readonly, nostack, preserves_flags));
    }
}

/// Offers the CPU to another runnable thread.
pub fn yield_now() {
    keeping_errno(rustix::thread::sched_yield);
}

/// The waiting policy's answer. A model tries each of `answers` in its place.
#[inline(always)]
pub fn decide<T: Copy>(_answers: &[T], policy: impl FnOnce() -> T) -> T {
    policy()
}

/// Fresh zero bytes, or null.
fn map(size: usize) -> *mut c_void {
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the kernel picks the address.
    unsafe { mmap_anonymous(ptr::null_mut(), size, access, MapFlags::PRIVATE) }
        .unwrap_or(ptr::null_mut())
}

/// Runs `f` and puts `errno` back. rustix calls need it too: any crate in the build
/// can switch rustix over to libc.
pub fn keeping_errno<T>(f: impl FnOnce() -> T) -> T {
    let saved = errno();
    let result = f();
    // SAFETY: libc returns the address of this thread's errno.
    unsafe { *libc::__errno_location() = saved };
    result
}

pub(crate) fn errno() -> i32 {
    // SAFETY: libc returns the address of this thread's errno.
    unsafe { *libc::__errno_location() }
}

/// Prints `message` and aborts, without allocating or taking a lock.
#[cold]
pub fn fatal(message: fmt::Arguments<'_>) -> ! {
    warn(message);
    // SAFETY: abort has no preconditions.
    unsafe { libc::abort() }
}

fn warn(message: fmt::Arguments<'_>) {
    struct Stderr;
    impl Write for Stderr {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            // SAFETY: the pointer and the length are those of `text`.
            // It is raw because libc's `write` is a cancellation point.
            unsafe {
                libc::syscall(
                    libc::SYS_write,
                    libc::STDERR_FILENO,
                    text.as_ptr(),
                    text.len(),
                )
            };
            Ok(())
        }
    }
    let _ = keeping_errno(|| writeln!(Stderr, "futexkit: {message}"));
}
