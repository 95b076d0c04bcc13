//! Each thread's record of the locks that it holds.
//!
//! Relaxed unless marked: a record is written by its own thread, and read from outside while that sleeps.

use std::cell::Cell;
use std::ffi::c_void;
use std::panic::Location;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicUsize};

use futexkit_sys::os::{self, ExitHook};

use super::sampler;
use super::start::TABLES;
use super::tables::{EXITED, HOLDS, Kind, Note, Record};

/// A record with no room, which sends each call down its slow path.
const fn full() -> Record {
    const fn note() -> Note {
        let (lock, site) = (AtomicUsize::new(1), AtomicUsize::new(0));
        Note { lock, site }
    }
    Record {
        holds: [const { note() }; HOLDS],
        wait: note(),
        wait_kind: AtomicU32::new(0),
        overflow: AtomicU32::new(0),
        overflowed: AtomicUsize::new(0),
    }
}

/// For a thread that has yet to ask for one, and for those that got none.
static UNCLAIMED: Record = full();
static UNOBSERVED: Record = full();

pub(super) static EXIT: ExitHook = ExitHook::new(exit);

thread_local! {
    static RECORD: Cell<&'static Record> = const { Cell::new(&UNCLAIMED) };
    /// The site that stands in for the caller's, or zero.
    static CALLER: Cell<usize> = const { Cell::new(0) };
    static IS_EXITING: Cell<bool> = const { Cell::new(false) };
}

#[inline(always)]
#[track_caller]
pub(super) fn site() -> usize {
    let location = Location::caller();
    match CALLER.get() {
        // The caller is lost inside `lock_api`. Debug information finds it through the inlined frames.
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        0 if location.file().ends_with("/remutex.rs") => super::tables::code_site(here()),
        0 => ptr::from_ref(location).expose_provenance(),
        announced => announced,
    }
}

/// Like a return address, it is just past an instruction of the caller.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[inline(always)]
fn here() -> usize {
    let address;
    // SAFETY: it only writes the register.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        std::arch::asm!("lea {}, [rip]", out(reg) address, options(nomem, nostack, preserves_flags));
        #[cfg(target_arch = "aarch64")]
        std::arch::asm!("adr {}, . + 4", out(reg) address, options(nomem, nostack, preserves_flags));
    }
    address
}

/// While it lives, its site stands in for that of each lock call.
#[derive(Debug)]
pub(super) struct Caller(usize);

impl Caller {
    #[inline(always)]
    pub(super) fn announce(site: usize) -> Self {
        Self(CALLER.replace(site))
    }
}

impl Drop for Caller {
    #[inline(always)]
    fn drop(&mut self) {
        CALLER.set(self.0);
    }
}

impl Note {
    #[inline(always)]
    fn fill(&self, hold: usize, site: usize) -> bool {
        let is_empty = self.lock.load(Relaxed) == 0;
        if is_empty {
            self.site.store(site, Relaxed);
            self.lock.store(hold, Relaxed);
        }
        is_empty
    }

    #[inline(always)]
    pub(super) fn empty(&self, hold: usize) -> bool {
        let is_it = self.lock.load(Relaxed) == hold;
        if is_it {
            sampler::releasing(hold & !Kind::HELD, &self.site);
            self.lock.store(0, Relaxed);
        }
        is_it
    }
}

/// Fills the first empty note from that index on.
#[inline(never)]
fn fill_from(index: usize, hold: usize, site: usize) -> Option<&'static Note> {
    (record()?.holds[index..].iter()).find(|note| note.fill(hold, site))
}

/// For a permit. Returns the note, or `None` if there is no room.
///
/// Permits get only the later notes, so that a thread that hands out many has room for its locks.
#[inline(always)]
pub(super) fn note(hold: usize, site: usize) -> Option<&'static Note> {
    let first = &RECORD.get().holds[HOLDS / 2];
    match first.fill(hold, site) {
        true => Some(first),
        false => fill_from(HOLDS / 2, hold, site),
    }
}

fn overflow_bit(hold: usize) -> usize {
    1 << (hold.wrapping_mul(sampler::SCATTER) >> (usize::BITS - usize::BITS.ilog2()))
}

/// For a guard that cannot keep its note. [`release`] finds it again.
#[inline(always)]
pub(super) fn hold(hold: usize, site: usize) {
    #[inline(never)]
    fn further(hold: usize, site: usize) {
        if fill_from(0, hold, site).is_none()
            && let Some(record) = record()
        {
            let count = record.overflow.load(Relaxed);
            let bits = match count {
                0 => 0,
                _ => record.overflowed.load(Relaxed),
            };
            record.overflow.store(count.saturating_add(1), Relaxed);
            record.overflowed.store(bits | overflow_bit(hold), Relaxed);
        }
    }
    if !RECORD.get().holds[0].fill(hold, site) {
        std::hint::cold_path();
        further(hold, site);
    }
}

#[inline(always)]
pub(super) fn release(hold: usize) {
    #[inline(never)]
    fn further(hold: usize) {
        let Some(record) = record().filter(|it| !it.holds.iter().any(|note| note.empty(hold)))
        else {
            return;
        };
        let may_have_overflowed = record.overflowed.load(Relaxed) & overflow_bit(hold) != 0;
        match record.overflow.load(Relaxed).checked_sub(1) {
            Some(left) if may_have_overflowed => record.overflow.store(left, Relaxed),
            _ => release_for_another(hold),
        }
    }
    if !RECORD.get().holds[0].empty(hold) {
        std::hint::cold_path();
        further(hold);
    }
}

/// The guard has come from another thread, and its note with it.
#[cold]
fn release_for_another(hold: usize) {
    let records = &TABLES.records[..TABLES.header.used.load(Relaxed)];
    let take = |note: &&Note| {
        note.lock.load(Relaxed) == hold
            && note
                .lock
                .compare_exchange(hold, 0, Relaxed, Relaxed)
                .is_ok()
    };
    if let Some(note) = records.iter().flat_map(|record| &record.holds).find(take) {
        sampler::releasing(hold & !Kind::HELD, &note.site);
    }
}

/// `None` if there are too many threads, or this one has all but exited.
#[inline]
pub(super) fn record() -> Option<&'static Record> {
    if ptr::eq(RECORD.get(), &UNCLAIMED) {
        claim();
    }
    Some(RECORD.get()).filter(|&record| !ptr::eq(record, &UNOBSERVED))
}

fn holds_nothing(record: &Record) -> bool {
    record.holds.iter().all(|note| note.lock.load(Relaxed) == 0)
}

/// The record of a thread that exited with a lock is kept for as long as there are others.
#[cold]
fn claim() {
    let me = os::known_thread_id();
    let find = |is_spare: fn(u32, &Record) -> bool| {
        (TABLES.owners.iter().zip(&TABLES.records)).position(|(owner, record)| {
            let old = owner.load(Relaxed);
            // Acquire: pairs with `exit`.
            is_spare(old, record) && owner.compare_exchange(old, me, Acquire, Relaxed).is_ok()
        })
    };
    let index = find(|owner, record| owner == 0 || owner & EXITED != 0 && holds_nothing(record))
        .or_else(|| find(|owner, _| owner & EXITED != 0));
    let Some(index) = index else {
        return RECORD.set(&UNOBSERVED);
    };
    let record = &TABLES.records[index];
    (record.holds.iter().chain([&record.wait])).for_each(|note| note.lock.store(0, Relaxed));
    record.overflow.store(0, Relaxed);
    TABLES.header.used.fetch_max(index + 1, Relaxed);
    // First, since arming can call `malloc`, which may take a lock.
    RECORD.set(record);
    // SAFETY: `exit` takes the address of an owner.
    unsafe { EXIT.try_arm(NonNull::from(&TABLES.owners[index]).cast()) };
}

/// It waits for libc's second round of destructors, since those of the first may take locks. After that
/// the thread gets no record, as nothing would be sure to give it back.
unsafe extern "C" fn exit(owner: *mut c_void) {
    if !IS_EXITING.replace(true)
        && let Some(owner) = NonNull::new(owner)
    {
        // SAFETY: `claim` gave it.
        return unsafe { EXIT.try_arm(owner) };
    }
    RECORD.set(&UNOBSERVED);
    // SAFETY: `claim` gave it. Release: pairs with `claim`.
    unsafe { &*owner.cast::<AtomicU32>() }.fetch_or(EXITED, Release);
}

/// The child has only the calling thread, under a new ID.
pub(super) extern "C" fn after_fork() {
    let used = TABLES.header.used.load(Relaxed);
    for (owner, record) in TABLES.owners.iter().zip(&TABLES.records).take(used) {
        match ptr::eq(record, RECORD.get()) {
            true => owner.store(os::known_thread_id(), Relaxed),
            false => _ = owner.fetch_or(EXITED, Relaxed),
        }
    }
}
