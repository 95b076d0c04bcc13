//! The bytes of a segment, format version 1. `mod.rs` has the table.

use std::alloc::Layout;
use std::mem::offset_of;

use futexkit_sys::os::shared::C_LIBRARY;

use super::error::Error;
use super::raw::RawMutex;
use super::raw_condvar::RawCondvar;
use super::semaphore::Semaphore;

const MAGIC: &[u8; 8] = b"futexkit";
const VERSION: u32 = 1;

// Where the header's fields start. Its numbers are little-endian on every machine.
const VERSION_AT: usize = 8;
const SIZE_AT: usize = 16;
const ALIGN_AT: usize = 24;
const ABI_AT: usize = 32;
const SCHEMA_AT: usize = 64;
pub(super) const HEADER_SIZE: usize = 72;

/// The smallest page, and so the most that a mapping is sure to be aligned to.
pub(super) const MAX_ALIGN: usize = 4096;

/// What lies between the header and the data. Each lock has a cache line to itself.
#[repr(C)]
pub(super) struct Locks {
    pub(super) semaphore: Line<Semaphore>,
    pub(super) condvar: Line<RawCondvar>,
    pub(super) mutex: Line<RawMutex>,
}

#[repr(C, align(64))]
pub(super) struct Line<T>(pub(super) T);

pub(super) const LOCKS_AT: usize = 128;
const MIN_DATA_AT: usize = 512;

const _: () = {
    assert!(LOCKS_AT + offset_of!(Locks, condvar) == 192);
    assert!(LOCKS_AT + offset_of!(Locks, mutex) == 256);
    assert!(LOCKS_AT + size_of::<Locks>() == 320);
};

/// The size and alignment of a `T`, which must be fit for a segment.
pub(super) const fn of<T>() -> Layout {
    const {
        assert!(
            align_of::<T>() <= MAX_ALIGN,
            "shared data can be aligned to 4096 at most"
        )
    };
    Layout::new::<T>()
}

pub(super) const fn data_at(data: Layout) -> usize {
    MIN_DATA_AT.next_multiple_of(data.align())
}

pub(super) const fn length(data: Layout) -> usize {
    data_at(data) + data.size()
}

/// The header that this build writes.
pub(super) fn header(data: Layout, schema: u64) -> [u8; HEADER_SIZE] {
    let mut header = [0; HEADER_SIZE];
    let mut put = |at: usize, bytes: &[u8]| header[at..][..bytes.len()].copy_from_slice(bytes);
    put(0, MAGIC);
    put(VERSION_AT, &VERSION.to_le_bytes());
    put(SIZE_AT, &(data.size() as u64).to_le_bytes());
    put(ALIGN_AT, &(data.align() as u64).to_le_bytes());
    put(ABI_AT, abi().as_bytes());
    put(SCHEMA_AT, &schema.to_le_bytes());
    header
}

/// Checks that a file of `file_length` bytes, which begins with `start`, holds such data.
pub(super) fn check(
    start: &[u8],
    file_length: u64,
    data: Layout,
    schema: u64,
) -> Result<(), Error> {
    let truncated = || Error::Truncated {
        found: file_length,
        expected: length(data) as u64,
    };
    check_magic(start)?;
    // Only the magic number and the version are sure to stay where they are.
    match u32::from_le_bytes(field(start, VERSION_AT).ok_or_else(truncated)?) {
        VERSION => {}
        found => return Err(Error::UnsupportedVersion { found }),
    }
    let found: [u8; SCHEMA_AT - ABI_AT] = field(start, ABI_AT).ok_or_else(truncated)?;
    let found = String::from_utf8_lossy(&found);
    let (found, expected) = (found.trim_end_matches('\0').to_owned(), abi());
    if found != expected {
        return Err(Error::AbiMismatch { found, expected });
    }
    let number = |at| {
        field(start, at)
            .map(u64::from_le_bytes)
            .ok_or_else(truncated)
    };
    let (size, align) = (number(SIZE_AT)?, number(ALIGN_AT)?);
    if (size, align) != (data.size() as u64, data.align() as u64) {
        return Err(Error::DataMismatch {
            size,
            align,
            expected: data,
        });
    }
    if file_length < length(data) as u64 {
        return Err(truncated());
    }
    match number(SCHEMA_AT)? {
        found if found == schema => Ok(()),
        found => Err(Error::SchemaMismatch {
            found,
            expected: schema,
        }),
    }
}

/// Checks that a file which begins with `start` is a segment, of any version or type.
pub(super) fn check_magic(start: &[u8]) -> Result<(), Error> {
    start
        .starts_with(MAGIC)
        .then_some(())
        .ok_or(Error::NotASegment)
}

fn field<const N: usize>(header: &[u8], at: usize) -> Option<[u8; N]> {
    header.get(at..)?.first_chunk().copied()
}

/// Everything that decides what a `pthread_mutex_t` looks like.
fn abi() -> String {
    let (arch, library) = (std::env::consts::ARCH, C_LIBRARY.unwrap_or("unknown"));
    let order = if cfg!(target_endian = "little") {
        "le"
    } else {
        "be"
    };
    format!("{arch}-{library}-{}{order}", usize::BITS)
}
