//! The tables, as a process writes them and another reads them. All zero bytes are empty ones.
//!
//! A *site* is the address of a `Location`, or an address of code with its top bit set. A change of
//! layout takes a new [`NOTE_TYPE`].

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

/// Of the ELF note named "futexkit", which has the distance from its data to a pointer to `Tables`.
pub const NOTE_TYPE: u32 = 0x101;

pub(super) const THREADS: usize = 1 << 14;
pub(super) const HOLDS: usize = 14;
pub(super) const PAIRS: usize = 1 << 12;

/// Beside a thread's ID: it has exited, and still holds a lock.
pub(super) const EXITED: u32 = 1 << 31;
/// Beside the kind of a wait.
pub(super) const TIMED: u32 = 1 << 8;
pub(super) const CODE: usize = 1 << (usize::BITS - 1);

/// A way to hold a lock, or to wait for one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// An rwlock, alone. Among holds, a mutex too.
    Write,
    /// An rwlock, with other readers.
    Read,
    /// An rwlock, with readers but no other of this kind.
    Upgradable,
    /// Permits of a semaphore.
    Permit,
    /// A mutex.
    Mutex,
    /// Only for a wait: from `Upgradable` to `Write`.
    Upgrade,
}

impl Kind {
    /// The bits of a lock's address that say how it is held.
    pub(super) const HELD: usize = 3;

    pub(super) fn of(number: usize) -> Option<Self> {
        use Kind::*;
        [Write, Read, Upgradable, Permit, Mutex, Upgrade]
            .get(number)
            .copied()
    }

    #[cfg(feature = "observe")]
    #[inline(always)]
    pub(super) fn hold_on<L>(self, lock: &L) -> usize {
        const { assert!(align_of::<L>() > Self::HELD) };
        std::ptr::from_ref(lock).addr() | self as usize & Self::HELD
    }
}

/// Zero, which is no site, where addresses may need their top bit.
#[cfg(feature = "observe")]
#[inline(always)]
pub(super) fn code_site(address: usize) -> usize {
    if usize::BITS == 64 { address | CODE } else { 0 }
}

pub(super) fn as_code(site: usize) -> Option<u64> {
    (usize::BITS == 64 && site & CODE != 0).then_some((site & !CODE) as u64)
}

#[repr(C)]
pub(super) struct Tables {
    pub(super) header: Header,
    /// Each record's thread, or zero.
    pub(super) owners: [AtomicU32; THREADS],
    pub(super) records: [Record; THREADS],
    /// The last is for those that find no room.
    pub(super) pairs: [Pair; PAIRS + 1],
}

#[repr(C)]
pub(super) struct Header {
    /// No record from this index on has been used.
    pub(super) used: AtomicUsize,
    /// Where a `Location` has its file's address, that name's length, its line and its column, in bytes.
    pub(super) location: [AtomicU32; 4],
    /// What has to be taken from that length.
    pub(super) excess: AtomicU32,
    pub(super) is_paused: AtomicU32,
}

/// One thread's notes. It alone fills a place, and any thread may empty one.
#[repr(C, align(64))]
pub(super) struct Record {
    pub(super) holds: [Note; HOLDS],
    pub(super) wait: Note,
    pub(super) wait_kind: AtomicU32,
    /// How many more locks it holds.
    pub(super) overflow: AtomicU32,
    /// A bit for each of those, by a hash, which tells most of them from guards that were sent here.
    pub(super) overflowed: AtomicUsize,
}

#[derive(Debug)]
#[repr(C)]
pub(super) struct Note {
    /// Zero for an empty place.
    pub(super) lock: AtomicUsize,
    pub(super) site: AtomicUsize,
}

/// The waits at one site for locks that were taken at another.
#[repr(C, align(64))]
pub(super) struct Pair {
    /// A hash of the next three, or zero for an empty place.
    pub(super) key: AtomicUsize,
    /// Written last.
    pub(super) waiter: AtomicUsize,
    /// Zero if it is not known.
    pub(super) holder: AtomicUsize,
    pub(super) kind: AtomicU32,
    pub(super) waits: AtomicU64,
    pub(super) nanos: AtomicU64,
}
