//! One word says which algorithm the process uses and whether calls are observed. It is
//! chosen on first use and never changes.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;
use futexkit_wire as wire;

use crate::{bypass, environment};

const TWO_PHASE: u32 = 1;
pub(crate) const BIT31: u32 = 2;
const QUEUE: u32 = 3;
const ALGORITHM: u32 = 3;
const OBSERVED: u32 = 4;
const WATCHED: u32 = 8;
const CHECKED: u32 = 16;
const AWAKE: u32 = 32;

const NAMES: [(&str, u32); 3] = [("two-phase", TWO_PHASE), ("bit31", BIT31), ("queue", QUEUE)];

/// Zero until chosen. Relaxed throughout: it publishes nothing else.
static MODE: AtomicU32 = AtomicU32::new(0);

pub(crate) fn is_chosen() -> bool {
    MODE.load(Relaxed) != 0
}

#[inline]
pub(crate) fn algorithm() -> u32 {
    chosen() & ALGORITHM
}

/// Whether ordinary mutexes are in a format of ours.
#[inline]
pub(crate) fn is_own() -> bool {
    algorithm() != TWO_PHASE
}

/// Whether threads may wait awake in front of glibc.
#[inline]
pub(crate) fn waits_awake() -> bool {
    chosen() & AWAKE != 0
}

#[inline]
pub(crate) fn is_observed() -> bool {
    chosen() & OBSERVED != 0
}

/// Whether `futexkit run` asked for `--check` or `--profile`.
#[inline]
pub(crate) fn is_watched() -> bool {
    chosen() & WATCHED != 0
}

/// Whether it asked for `--check`.
#[inline]
pub(crate) fn is_checked() -> bool {
    chosen() & CHECKED != 0
}

pub(crate) fn name() -> &'static str {
    NAMES[(algorithm() - TWO_PHASE) as usize].0
}

#[inline]
fn chosen() -> u32 {
    match MODE.load(Relaxed) {
        0 => os::keeping_errno(choose),
        mode => mode,
    }
}

#[cold]
fn choose() -> u32 {
    let wanted = environment::variable("FUTEXKIT_LOCK");
    let known = NAMES
        .iter()
        .find(|(name, _)| Some(name.as_bytes()) == wanted);
    let observed = environment::report_file().map_or(0, |_| OBSERVED);
    let checked = environment::variable(wire::CHECK).map_or(0, |_| CHECKED);
    let watched = environment::destination(wire::DIRECTORY).map_or(0, |_| WATCHED | checked);
    let mode = known.map_or(TWO_PHASE, |&(_, algorithm)| algorithm) | observed | watched;
    let mode = mode
        | if bypass::interposer().is_none() && os::may_spin() {
            AWAKE
        } else {
            0
        };
    if let Err(earlier) = MODE.compare_exchange(0, mode, Relaxed, Relaxed) {
        return earlier;
    }
    if let (Some(value), None) = (wanted, known) {
        let choices = b"\": the choices are two-phase, bit31 and queue; using two-phase\n";
        environment::complain([b"futexkit: unknown FUTEXKIT_LOCK \"", value, choices]);
    }
    mode
}
