//! The feature `observe`, read as the command reads it.
#![cfg(all(feature = "observe", target_pointer_width = "64", not(futexkit_loom)))]

use std::fs::File;
use std::os::unix::fs::FileExt;

use futexkit::observe::Site;
use futexkit::observe::remote::{Call, Kind, NOTE_TYPE, Remote, Thread};
use support::memory::WatchedAllocator;

#[global_allocator]
static ALLOCATOR: WatchedAllocator = WatchedAllocator;

/// Evaluates a call that is on this line, and checks that it adds one hold of this kind, with this line.
macro_rules! takes {
    ($kind:ident, $call:expr) => {{
        let (guard, line) = ($call, line!());
        let found = $crate::holds().into_iter().filter(|it| it.1 == line);
        let expected = futexkit::observe::remote::Kind::$kind;
        assert_eq!(Vec::from_iter(found), [(expected, line)]);
        guard
    }};
}

mod holds;
mod profile;
mod threads;

/// Where the data of this program's note is.
fn note() -> u64 {
    unsafe extern "C" {
        static __ehdr_start: libc::Elf64_Ehdr;
    }
    let start = &raw const __ehdr_start;
    // SAFETY: the program's headers and notes are loaded, and nothing writes to them.
    unsafe {
        let first = start.byte_add((*start).e_phoff as usize).cast();
        let headers: &[libc::Elf64_Phdr] =
            std::slice::from_raw_parts(first, (*start).e_phnum.into());
        let load = headers.iter().find(|it| it.p_type == libc::PT_LOAD);
        let bias = start.addr() as u64 - load.unwrap().p_vaddr;
        let head = [9, 4, NOTE_TYPE, u32::from_ne_bytes(*b"fute")];
        (headers.iter().filter(|it| it.p_type == libc::PT_NOTE))
            .flat_map(|it| (bias + it.p_vaddr..bias + it.p_vaddr + it.p_memsz - 16).step_by(4))
            .find(|&at| *(at as *const [u32; 4]) == head)
            .expect("the linker keeps the note")
            + 24
    }
}

fn remote() -> Remote<impl Fn(u64, &mut [u8]) -> bool> {
    let memory = File::open("/proc/self/mem").unwrap();
    let read = move |address, bytes: &mut [u8]| memory.read_exact_at(bytes, address).is_ok();
    Remote::at_note(note(), read).unwrap()
}

fn thread(id: i32) -> Option<Thread> {
    let mut threads = remote().threads().unwrap().into_iter();
    threads.find(|it| it.id == id as u32)
}

/// Zero unless it is in these tests.
fn line(site: &Site) -> u32 {
    match site {
        Site::Source { file, line, .. } if file.starts_with("tests/observe/") => *line,
        _ => 0,
    }
}

fn brief(call: &Call) -> (Kind, u32) {
    (call.kind, line(&call.site))
}

fn holds_of(id: i32) -> Vec<(Kind, u32)> {
    thread(id).map_or(vec![], |it| it.holds.iter().map(brief).collect())
}

fn me() -> i32 {
    nix::unistd::gettid().as_raw()
}

fn holds() -> Vec<(Kind, u32)> {
    holds_of(me())
}
