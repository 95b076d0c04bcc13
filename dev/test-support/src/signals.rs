//! Signals aimed at one thread: to interrupt its sleep, or to stop it in its tracks.

use super::threads::{Watched, spawn};
use super::{PATIENCE, eventually, lasts_at_least};
use nix::errno::Errno;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::thread::sleep;
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(1);

fn send<T>(thread: &Watched<T>, signal: Signal, handler: extern "C" fn(i32)) {
    // Without SA_RESTART, so that the sleep ends with EINTR.
    let action = SigAction::new(
        SigHandler::Handler(handler),
        SaFlags::empty(),
        SigSet::empty(),
    );
    // SAFETY: this module's handlers only use atomics, the clock and nanosleep.
    unsafe { sigaction(signal, &action) }.unwrap();
    // SAFETY: tgkill takes no pointer. It fails harmlessly if the thread has just ended.
    unsafe {
        libc::syscall(
            libc::SYS_tgkill,
            libc::getpid(),
            thread.tid(),
            signal as i32,
        )
    };
}

/// Ends the thread's current system call with EINTR.
pub fn interrupt<T>(thread: &Watched<T>) {
    extern "C" fn nothing(_: i32) {}
    send(thread, Signal::SIGUSR1, nothing);
}

/// Interrupts a sleeping thread again and again; it must go back to sleep each time.
#[track_caller]
pub fn assert_sleeps_through_signals<T>(thread: &Watched<T>) {
    for _ in 0..10 {
        interrupt(thread);
        thread.assert_sleeps();
    }
}

/// Runs `body` and fails if it changes `errno`.
#[track_caller]
pub fn keeps_errno<T>(body: impl FnOnce() -> T) -> T {
    Errno::EDOM.set();
    let result = body();
    assert_eq!(Errno::last(), Errno::EDOM, "errno was changed");
    result
}

/// Gives `wait` a 200 ms timeout and a signal every millisecond. It must keep `errno` and end
/// neither early nor late. Lateness is counted in signals, which slow down with the machine.
pub fn storm<T: Send + 'static>(wait: impl FnOnce(Duration) -> T + Send + 'static) -> T {
    let timeout = 200 * TICK;
    let thread = spawn(move || lasts_at_least(timeout, || keeps_errno(|| wait(timeout))));
    for _ in 0..2000 {
        if thread.is_finished() {
            return thread.join();
        }
        interrupt(&thread);
        sleep(TICK);
    }
    panic!("signals stretched a wait of {timeout:?} tenfold");
}

/// Runs `action` while `thread` is held in a signal handler, unless it has already ended.
///
/// The thread goes on by itself after a second, as it may be caught holding what `action` needs.
pub fn while_frozen<T, U>(thread: &Watched<T>, action: impl FnOnce() -> U) -> U {
    while_frozen_up_to(1, thread, action)
}

/// [`while_frozen`], for an `action` that must not need the thread: it fails if that had to go on.
pub fn without_help_from<T, U>(thread: &Watched<T>, action: impl FnOnce() -> U) -> U {
    while_frozen_up_to(PATIENCE.as_secs() as u32 / 2, thread, || {
        let result = action();
        assert!(!LEFT.load(Relaxed), "a paused thread held the others up");
        result
    })
}

/// Whether the frozen thread has left its handler.
static LEFT: AtomicBool = AtomicBool::new(false);

/// [`while_frozen`] with a limit of the caller's choice.
pub fn while_frozen_up_to<T, U>(
    seconds: u32,
    thread: &Watched<T>,
    action: impl FnOnce() -> U,
) -> U {
    static SECONDS: AtomicU32 = AtomicU32::new(0);
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    static HOLD: AtomicBool = AtomicBool::new(false);
    static ENTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn freeze(_: i32) {
        let (errno, start) = (Errno::last_raw(), Instant::now());
        ENTERED.store(true, Relaxed);
        while HOLD.load(Relaxed) && start.elapsed().as_secs() < SECONDS.load(Relaxed).into() {
            sleep(TICK);
        }
        LEFT.store(true, Relaxed);
        Errno::set_raw(errno);
    }

    let _turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
    SECONDS.store(seconds, Relaxed);
    HOLD.store(true, Relaxed);
    ENTERED.store(false, Relaxed);
    LEFT.store(false, Relaxed);
    send(thread, Signal::SIGUSR2, freeze);
    eventually("the thread freezes", || {
        ENTERED.load(Relaxed) || thread.is_finished()
    });
    let result = action();
    HOLD.store(false, Relaxed);
    eventually("the thread thaws", || {
        LEFT.load(Relaxed) || !ENTERED.load(Relaxed)
    });
    result
}
