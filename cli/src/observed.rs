//! Finds the tables that the feature `observe` keeps in another process.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use anyhow::{Context, Result};
use futexkit::observe::remote::{NOTE_TYPE, Remote};
use object::NativeEndian as Native;
use object::elf::{PF_X, PT_LOAD, PT_NOTE};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};

use crate::maps::{Mapping, map_lines, mapped_range};

#[cfg(target_pointer_width = "64")]
type Header = object::elf::FileHeader64<Native>;
#[cfg(target_pointer_width = "32")]
type Header = object::elf::FileHeader32<Native>;

/// In bytes: the most that is read of an image's headers, or of one segment of notes.
const LONGEST: usize = 4096;

/// Fills a buffer from an address in the process.
pub type Read = Box<dyn Fn(u64, &mut [u8]) -> bool>;

/// One for each copy of the crate that has the feature, in the process of `thread`, a live thread.
pub fn tables(thread: u32) -> Result<Vec<Remote<Read>>> {
    let cause = || format!("cannot read the memory of process {thread}");
    let memory = Rc::new(File::open(format!("/proc/{thread}/mem")).with_context(cause)?);
    let maps = fs::read(format!("/proc/{thread}/maps")).with_context(cause)?;
    let permissions = |line: &[u8]| line.split(|&byte| byte == b' ').nth(1).map(<[u8]>::to_vec);
    let code: Vec<_> = map_lines(&maps)
        .filter(|line| permissions(line).is_some_and(|it| it.contains(&b'x')))
        .filter_map(mapped_range)
        .collect();
    let is_code = |address| code.iter().any(|range| range.contains(&address));
    // Reading a device's shared memory could disturb it.
    let images = map_lines(&maps)
        .filter(|line| permissions(line).is_some_and(|it| it.ends_with(b"p")))
        .filter_map(Mapping::parse)
        .filter(|mapping| mapping.offset == 0);
    let remote = |data| {
        let memory = Rc::clone(&memory);
        let read: Read = Box::new(move |at, bytes| memory.read_exact_at(bytes, at).is_ok());
        Remote::at_note(data, read)
    };
    Ok(images
        .filter_map(|image| notes(&memory, image.start, is_code))
        .flatten()
        .filter_map(remote)
        .collect())
}

/// Where the data of our notes are in the image at `start`. They are read from memory, since the
/// file may have been replaced.
fn notes(memory: &File, start: u64, is_code: impl Fn(u64) -> bool) -> Option<Vec<u64>> {
    let read = |address, length: usize| {
        let mut bytes = vec![0; length.min(LONGEST)];
        memory.read_exact_at(&mut bytes, address).ok()?;
        Some(bytes)
    };
    let head = read(start, LONGEST)?;
    let segments = Header::parse(&*head).ok()?;
    let segments = segments.program_headers(Native, &*head).ok()?;
    let of_type = |kind| segments.iter().filter(move |it| it.p_type(Native) == kind);
    let first = of_type(PT_LOAD).next()?;
    let base = first.p_vaddr(Native).wrapping_sub(first.p_offset(Native));
    let place = |segment: &<Header as FileHeader>::ProgramHeader| {
        start.wrapping_add(segment.p_vaddr(Native).wrapping_sub(base) as _)
    };
    // A program that prints a backtrace maps its own file once more, as data.
    is_code(place(
        of_type(PT_LOAD).find(|it| it.p_flags(Native).contains(PF_X))?,
    ))
    .then_some(())?;
    let mut found = Vec::new();
    for segment in of_type(PT_NOTE) {
        let bytes = read(place(segment), segment.p_filesz(Native) as usize)?;
        let mut notes =
            NoteIterator::<Header>::new(Native, segment.p_align(Native), &bytes).ok()?;
        while let Ok(Some(note)) = notes.next() {
            if note.name() == b"futexkit" && note.n_type(Native).0 == NOTE_TYPE {
                let offset = note.desc().as_ptr().addr() - bytes.as_ptr().addr();
                found.push(place(segment).wrapping_add(offset as u64));
            }
        }
    }
    Some(found)
}
