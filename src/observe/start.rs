//! This copy's tables, the note that leads a reader to them, and what the loader runs.

use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;

use futexkit_sys::os;

use super::tables::{NOTE_TYPE, Tables};
use super::threads;

// SAFETY: it holds only atomics.
pub(super) static TABLES: Tables = unsafe { std::mem::zeroed() };

// Beside the tables, since a linker takes from a static library only the objects that are referred to.
std::arch::global_asm!(
    ".pushsection .data.rel.ro.futexkit_observe, \"aw\"",
    ".balign 8",
    "2: .dc.a {tables}",
    ".popsection",
    ".pushsection .note.futexkit, \"a\", %note",
    ".balign 4",
    ".long 9, 4, {kind}",
    ".asciz \"futexkit\"",
    ".balign 4, 0",
    ".long 2b - .",
    ".popsection",
    tables = sym TABLES,
    kind = const NOTE_TYPE,
);

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = start;

#[used]
#[unsafe(link_section = ".fini_array")]
static FINISH: extern "C" fn() = finish;

extern "C" fn start() {
    extern "C" fn nothing() {}
    describe_location();
    threads::EXIT.prepare();
    os::at_fork(nothing, nothing, threads::after_fork);
}

/// A library that is unloaded must not be called when a thread exits.
extern "C" fn finish() {
    threads::EXIT.retire();
}

/// Its layout is the compiler's choice, so the fields are found in a sample whose values all differ.
fn describe_location() {
    let sample = const { Location::caller() };
    let file = sample.file();
    let start = std::ptr::from_ref(sample).cast::<u8>();
    let offsets = |size: usize| (0..=size_of::<Location<'_>>() - size).step_by(size);
    // SAFETY: the reads are aligned and inside the sample, which has no padding.
    let (word, half) = unsafe {
        (
            |value| {
                offsets(size_of::<usize>())
                    .find(|&at| start.add(at).cast::<usize>().read() == value)
            },
            |value, rest: [usize; 2]| {
                let is_outside = |at: &usize| {
                    !rest
                        .iter()
                        .any(|&it| (it..it + size_of::<usize>()).contains(at))
                };
                offsets(4)
                    .filter(is_outside)
                    .find(|&at| start.add(at).cast::<u32>().read() == value)
            },
        )
    };
    let describe = || {
        let name = word(file.as_ptr().addr())?;
        // The length may count a final zero byte.
        let (length, excess) =
            (0..2).find_map(|excess| Some((word(file.len() + excess)?, excess)))?;
        let [line, column] = [sample.line(), sample.column()].map(|it| half(it, [name, length]));
        for (place, offset) in TABLES
            .header
            .location
            .iter()
            .zip([name, length, line?, column?])
        {
            place.store(offset as u32, Relaxed);
        }
        TABLES.header.excess.store(excess as u32, Relaxed);
        Some(())
    };
    describe();
}
