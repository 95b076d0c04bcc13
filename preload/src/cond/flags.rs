//! The word in which glibc says whether a condition variable is process-shared. It has moved between
//! releases, so it is found by experiment. What else it says is taken only as a hint.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use libc::{clockid_t, pthread_cond_t};

use crate::glibc;

const SHARED: u32 = 1;
const MONOTONIC: u32 = 2;
const WAITERS_SHIFT: u32 = 3;

type Words = [u32; size_of::<pthread_cond_t>() / 4];

/// Its index, or too large a one. Relaxed: it publishes nothing else.
static INDEX: AtomicUsize = AtomicUsize::new(usize::MAX);

pub(super) fn learn() {
    // SAFETY: each call gets room for its object, and any bytes are `Words`.
    let new = |sharing| unsafe {
        let (mut attributes, mut cond) = std::mem::zeroed();
        libc::pthread_condattr_init(&mut attributes);
        libc::pthread_condattr_setpshared(&mut attributes, sharing);
        glibc::pthread_cond_init(&mut cond, &attributes);
        std::mem::transmute::<pthread_cond_t, Words>(cond)
    };
    let (private, shared) = (
        new(libc::PTHREAD_PROCESS_PRIVATE),
        new(libc::PTHREAD_PROCESS_SHARED),
    );
    if let Some(index) = (0..private.len()).find(|&it| (private[it], shared[it]) == (0, SHARED)) {
        INDEX.store(index, Relaxed);
    }
}

#[derive(Clone, Copy)]
pub(super) struct Flags(u32);

impl Flags {
    /// `None` unless the condition variable is known to be private.
    pub(super) unsafe fn of(cond: *mut pthread_cond_t) -> Option<Self> {
        // SAFETY: the caller passes a condition variable, and glibc changes this word atomically.
        let words = unsafe { &*cond.cast::<[AtomicU32; size_of::<Words>() / 4]>() };
        let word = words.get(INDEX.load(Relaxed))?.load(Relaxed);
        (word & SHARED == 0).then_some(Self(word))
    }

    pub(super) fn clock(self) -> clockid_t {
        match self.0 & MONOTONIC {
            0 => libc::CLOCK_REALTIME,
            _ => libc::CLOCK_MONOTONIC,
        }
    }

    /// How many threads are in glibc's wait.
    pub(super) fn sleepers(self) -> u32 {
        self.0 >> WAITERS_SHIFT
    }
}
