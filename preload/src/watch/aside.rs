//! Runs the watcher's rare and deep work on a stack of its own, since the program's may be nearly full.
//!
//! Signals are blocked meanwhile, and the work has no cancellation point. So no handler, `longjmp`,
//! unwinder or garbage collector meets the other stack, and a thread keeps none once it returns.
//! A forked child only loses those that other threads were on.
//!
//! The watcher's locks are taken nowhere else. A collector that stops threads with a signal, and then
//! uses mutexes of its own, would wait for ever if it had stopped a thread that holds one.

use std::arch::naked_asm;
use std::cell::Cell;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use crate::heap;

/// In bytes: many times what the work needs, above a guard of the largest page size.
const SIZE: usize = 128 << 10;
const GUARD: usize = 64 << 10;

/// The lowest addresses of idle stacks, or null. More than these are unmapped after use.
static SPARE: [AtomicPtr<u8>; 64] = [const { AtomicPtr::new(ptr::null_mut()) }; _];

thread_local!(static IS_ASIDE: Cell<bool> = const { Cell::new(false) });

/// Costs two system calls, unless it is nested.
#[inline]
pub(crate) fn aside<T>(work: impl FnOnce() -> T) -> T {
    let (mut work, mut result) = (Some(work), None);
    switch(&mut || result = work.take().map(|work| work()));
    result.expect("the work has run")
}

/// For work that is shallow, and takes no lock, unless `is_rare`.
#[inline]
pub(super) fn aside_if(is_rare: bool, work: impl FnOnce()) {
    if is_rare { aside(work) } else { work() }
}

type Work<'a> = &'a mut dyn FnMut();

#[cold]
#[inline(never)]
fn switch(mut work: Work) {
    extern "C" fn run(work: &mut Work) {
        work();
    }
    if IS_ASIDE.get() {
        return work();
    }
    let signals = block(u64::MAX);
    IS_ASIDE.set(true);
    match take() {
        Some(stack) => {
            // SAFETY: the mapping is this thread's until it is given back, and its end is aligned.
            unsafe { call_on(&mut work, run, stack.add(SIZE)) };
            give_back(stack);
        }
        // Memory has run out, so this is among the watcher's last work.
        None => work(),
    }
    IS_ASIDE.set(false);
    block(signals);
}

/// Sets the signal mask, and returns the old one. glibc's call takes 400 bytes of stack, and lets
/// an asynchronous cancellation through.
fn block(signals: u64) -> u64 {
    let (how, mut old) = (libc::SIG_SETMASK, 0u64);
    // SAFETY: the kernel's mask is one word.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &signals, &mut old, 8usize) };
    old
}

fn take() -> Option<*mut u8> {
    // Acquire: pairs with `give_back`.
    let mut spares = SPARE.iter().map(|it| it.swap(ptr::null_mut(), Acquire));
    spares.find(|stack| !stack.is_null()).or_else(|| {
        let stack = Some(heap::new_pages(SIZE)).filter(|stack| !stack.is_null())?;
        // SAFETY: the pages are new. Should the call fail, the stack only lacks its guard.
        unsafe { libc::syscall(libc::SYS_mprotect, stack, GUARD, libc::PROT_NONE) };
        Some(stack)
    })
}

fn give_back(stack: *mut u8) {
    // AcqRel: pairs with `take`.
    let keeps = |it: &AtomicPtr<u8>| it.compare_exchange(ptr::null_mut(), stack, AcqRel, Relaxed);
    if !SPARE.iter().any(|place| keeps(place).is_ok()) {
        // SAFETY: no thread is on it, or can find it.
        unsafe { libc::syscall(libc::SYS_munmap, stack, SIZE) };
    }
}

/// Calls `run(work)` with the stack pointer at `top`. A debugger can follow the frame pointer back.
#[unsafe(naked)]
unsafe extern "C" fn call_on(work: &mut Work, run: extern "C" fn(&mut Work), top: *mut u8) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        ".cfi_startproc",
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        ".cfi_def_cfa_register x29",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa sp, 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    );
}
