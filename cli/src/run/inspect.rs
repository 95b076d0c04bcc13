//! Finds out whether the dynamic loader will put the preload into a program.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object::read::elf::{FileHeader, ProgramHeader};
use object::{NativeEndian, ReadCache};

use crate::program::{head, interpreter_line, search};

#[cfg(target_pointer_width = "64")]
type Header = object::elf::FileHeader64<NativeEndian>;
#[cfg(target_pointer_width = "32")]
type Header = object::elf::FileHeader32<NativeEndian>;

/// Linux's limit on a chain of interpreters, in files.
const CHAIN: usize = 6;

const SETUID: u32 = 0o4000;
/// Without the group's execute bit, setgid has no effect.
const SETGID: u32 = 0o2010;

/// Says why `library` will not reach `program`. What cannot be found or read is left to `exec`.
pub fn obstacle(program: &OsStr, library: &[u8]) -> Option<String> {
    let mut path = locate(program)?;
    let mut role = String::new();
    for _ in 0..CHAIN {
        let head = head(&path).unwrap_or_default();
        let Some(mut words) = interpreter_line(&head) else {
            return Some(format!("{path:?}{role} {}", defect(&path, &head, library)?));
        };
        path = words.next()?.into();
        if path.ends_with("env") {
            path = words.next().and_then(locate).unwrap_or(path);
        }
        role = format!(", the interpreter of {program:?},");
    }
    None
}

fn locate(program: &OsStr) -> Option<PathBuf> {
    search(program).ok()
}

/// An ELF file's class, byte order and machine.
fn platform(head: &[u8]) -> Option<[&[u8]; 2]> {
    head.starts_with(b"\x7fELF")
        .then_some([head.get(4..6)?, head.get(18..20)?])
}

fn defect(path: &Path, head: &[u8], library: &[u8]) -> Option<&'static str> {
    let mode = path.metadata().ok()?.mode();
    if mode & SETUID != 0 {
        Some("is setuid, so it cannot be preloaded unless its owner runs it")
    } else if mode & SETGID == SETGID {
        Some("is setgid, so it cannot be preloaded unless its group is your own")
    } else if platform(head)? != platform(library)? {
        Some("is of another ELF class or machine, so it cannot be preloaded")
    } else {
        loader_defect(path)
    }
}

fn loader_defect(path: &Path) -> Option<&'static str> {
    let file = &ReadCache::new(File::open(path).ok()?);
    let segments = Header::parse(file)
        .ok()?
        .program_headers(NativeEndian, file)
        .ok()?;
    let loader =
        (segments.iter()).find_map(|segment| segment.interpreter(NativeEndian, file).transpose());
    match loader {
        None => Some("is statically linked, so it cannot be preloaded"),
        Some(loader) => memchr::memmem::find(loader.ok()?, b"ld-musl-")
            .map(|_| "is linked to musl, so it cannot be preloaded"),
    }
}
