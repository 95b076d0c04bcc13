//! What waiting costs on this machine, measured as the program runs.
//!
//! Everything here is a hint: a wrong value costs time, never correctness.

use std::cell::Cell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;

use crate::futex::{Address, Clock};

/// A time or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

/// How long a thread trusts what it knows of its CPUs and priority. Trades a few
/// system calls against waiting the wrong way after a change.
const SCHEDULING_LIFETIME: Nanos = 20_000_000;

/// Limits on the wake-up estimate, in nanoseconds: below any real wake-up, and
/// the most CPU time that a wrong estimate may waste on one wait.
const WAKE_UP_RANGE: (u32, u32) = (2_000, 100_000);

/// The running estimate. It starts at the geometric middle of its range.
static WAKE_UP: AtomicU32 = AtomicU32::new((WAKE_UP_RANGE.0 * WAKE_UP_RANGE.1).isqrt());

/// When a wake was last sent, by hash of the futex's address.
static SENT: [Stamp; 16] = [const { Stamp(AtomicU32::new(0)) }; 16];

#[repr(align(64))]
struct Stamp(AtomicU32);

/// The monotonic clock.
#[inline]
pub(crate) fn now() -> Nanos {
    Clock::Monotonic.now().as_nanos() as Nanos
}

/// How the kernel schedules the calling thread.
#[derive(Clone, Copy)]
struct Scheduling {
    parallel: bool,
    real_time: bool,
    valid_until: Nanos,
}

fn scheduling(now: Nanos) -> Scheduling {
    thread_local! {
        static KNOWN: Cell<Scheduling> =
            const { Cell::new(Scheduling { parallel: false, real_time: false, valid_until: 0 }) };
    }
    if now >= KNOWN.get().valid_until {
        KNOWN.set(Scheduling {
            parallel: os::has_several_cpus(),
            real_time: os::is_real_time(),
            valid_until: now + SCHEDULING_LIFETIME,
        });
    }
    KNOWN.get()
}

/// Whether the thread that we wait for could be running beside us.
pub(crate) fn is_parallel(now: Nanos) -> bool {
    scheduling(now).parallel
}

/// Whether the calling thread has a real-time priority.
pub(crate) fn is_real_time() -> bool {
    scheduling(now()).real_time
}

/// The typical time from a futex wake until the sleeper runs.
pub(crate) fn wake_up_time() -> Nanos {
    WAKE_UP.load(Relaxed).into()
}

/// Call just before waking a sleeper on `word`.
pub(crate) fn note_wake(word: Address) {
    stamp(word).store(now() as u32, Relaxed);
}

/// Call after a sleep on `word` that began at `since`. Moves the estimate one
/// step towards this wake-up, so that it follows the median and outliers count
/// for little.
pub(crate) fn note_woken(word: Address, since: Nanos) {
    let now = now();
    let took = (now as u32).wrapping_sub(stamp(word).load(Relaxed));
    if Nanos::from(took) > now - since {
        return; // Sent before this sleep began, so not what ended it.
    }
    let old = WAKE_UP.load(Relaxed);
    let new = if took > old {
        old + old / 16
    } else {
        old - old / 16
    };
    WAKE_UP.store(new.clamp(WAKE_UP_RANGE.0, WAKE_UP_RANGE.1), Relaxed);
}

fn stamp(word: Address) -> &'static AtomicU32 {
    let hash = (word.addr() as u32).wrapping_mul(0x9E37_79B9);
    &SENT[(hash >> (u32::BITS - SENT.len().ilog2())) as usize].0
}

/// Spins, touching no shared memory, until the clock reads `time`. Returns the
/// reading.
pub(crate) fn pause_until(time: Nanos) -> Nanos {
    loop {
        std::hint::spin_loop();
        let now = now();
        if now >= time {
            return now;
        }
    }
}
