//! Threads that race to be the first to use a checked lock.
// The test stands in for the function behind glibc's `pthread_atfork`.
#![cfg(target_env = "gnu")]

use futexkit::checked::{Mutex, report};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use support::eventually;
use support::process::{forked, isolated};
use support::threads::spawn;

type Register = unsafe extern "C" fn(usize, usize, usize, usize) -> c_int;

static IS_STALLED: AtomicBool = AtomicBool::new(false);
static REGISTERED: AtomicU32 = AtomicU32::new(0);

thread_local!(static IS_SLOW: Cell<bool> = const { Cell::new(false) });

#[unsafe(no_mangle)]
unsafe extern "C" fn __register_atfork(a: usize, b: usize, c: usize, library: usize) -> c_int {
    if IS_SLOW.get() {
        IS_STALLED.store(true, SeqCst);
        eventually("the stall is lifted", || !IS_STALLED.load(SeqCst));
    }
    // SAFETY: glibc's function takes four pointers, and they are the caller's.
    let status = unsafe {
        let glibc = libc::dlsym(libc::RTLD_NEXT, c"__register_atfork".as_ptr());
        std::mem::transmute::<*mut c_void, Register>(glibc)(a, b, c, library)
    };
    REGISTERED.fetch_add(1, SeqCst);
    status
}

#[test]
fn no_thread_uses_the_checker_before_a_child_could() {
    isolated(|| {
        let before = REGISTERED.load(SeqCst);
        let slow = spawn(|| {
            IS_SLOW.set(true);
            drop(Mutex::new(()).lock());
        });
        eventually("the first thread stalls", || IS_STALLED.load(SeqCst));
        drop(Mutex::new(()).lock());
        assert!(REGISTERED.load(SeqCst) > before, "no fork handlers yet");
        IS_STALLED.store(false, SeqCst);
        slow.join();
        let lock_and_report = || {
            let mutex = Mutex::new(());
            let _guard = mutex.lock();
            assert_eq!(report().locks.len(), 1);
        };
        // SAFETY: the other thread has ended.
        unsafe { forked(lock_and_report) };
        lock_and_report();
    });
}
