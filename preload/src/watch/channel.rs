//! The preload's end of [`wire`]. It makes raw system calls, which are no cancellation points,
//! and keeps no descriptor open, since the program may close or reuse any.

use std::collections::BTreeSet;
use std::ffi::c_int;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::watch::{self, Label, Lock};
use futexkit_wire as wire;

use super::aside::aside;
use crate::heap;

pub(super) struct Channel {
    directory: &'static [u8],
    key: String,
    has_failed: AtomicBool,
    notices: Lock<BTreeSet<&'static str>>,
    /// The code that the copies of the memory map cover, and addresses that proved not to be code.
    code: Lock<Vec<Range<u64>>>,
}

pub(super) struct File(pub(super) c_int);

fn checked(result: libc::c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

impl File {
    fn open(path: &[u8], flags: c_int) -> io::Result<Self> {
        let (path, flags) = ([path, b"\0"].concat(), flags | libc::O_CLOEXEC);
        // SAFETY: the path ends with a zero byte.
        let file = unsafe {
            libc::syscall(
                libc::SYS_openat,
                libc::AT_FDCWD,
                path.as_ptr(),
                flags,
                0o600,
            )
        };
        Ok(Self(checked(file)? as c_int))
    }

    fn read(path: &str) -> io::Result<Vec<u8>> {
        let file = Self::open(path.as_bytes(), libc::O_RDONLY)?;
        let (mut all, mut part) = (Vec::new(), vec![0u8; 4096]);
        loop {
            // SAFETY: `part` is writable for its length.
            match checked(unsafe {
                libc::syscall(libc::SYS_read, file.0, part.as_mut_ptr(), part.len())
            })? {
                0 => return Ok(all),
                // A memory map can be larger than the heap's reserve.
                length
                    if !all.is_empty() && heap::is_short() || all.try_reserve(length).is_err() =>
                {
                    return Err(ErrorKind::OutOfMemory.into());
                }
                length => all.extend(&part[..length]),
            }
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        unsafe { libc::syscall(libc::SYS_close, self.0) };
    }
}

fn write(file: c_int, bytes: &[u8]) -> io::Result<()> {
    // SAFETY: `bytes` is readable for its length.
    let written =
        checked(unsafe { libc::syscall(libc::SYS_write, file, bytes.as_ptr(), bytes.len()) })?;
    (written == bytes.len())
        .then_some(())
        .ok_or(ErrorKind::StorageFull.into())
}

pub(super) fn address(label: Label) -> u64 {
    match label {
        Label::Address(address) => address as u64,
        _ => 0,
    }
}

impl Channel {
    pub(super) fn open(directory: &'static [u8]) -> Self {
        let channel = Self {
            directory,
            key: format!("{}-{}", std::process::id(), watch::now()),
            has_failed: AtomicBool::new(false),
            notices: Lock::default(),
            code: Lock::default(),
        };
        let name = File::read("/proc/self/comm").unwrap_or_default();
        let name = String::from_utf8_lossy(name.trim_ascii_end()).replace('\n', "?");
        channel.send(wire::START, &name);
        channel
    }

    /// Says `text` once.
    #[cold]
    pub(super) fn notice(&self, text: &'static str) {
        aside(|| {
            if self.notices.lock().insert(text) {
                self.send(wire::NOTICE, text);
            }
        });
    }

    pub(super) fn finding(&self, kind: &str, words: &[u64]) {
        self.copy_map();
        let words: Vec<_> = words.iter().map(u64::to_string).collect();
        self.send(kind, &words.join(" "));
    }

    /// Copies the memory map, unless a copy has all these code addresses.
    pub(super) fn cover(&self, addresses: &[u64]) {
        for &address in addresses.iter().filter(|&&address| address != 0) {
            let is_covered = || self.code.lock().iter().any(|code| code.contains(&address));
            if !is_covered() {
                self.copy_map();
                if !is_covered() {
                    self.code.lock().push(address..address + 1);
                }
            }
        }
    }

    fn copy_map(&self) {
        let mut code = self.code.lock();
        let map = File::read("/proc/thread-self/maps").unwrap_or_default();
        self.append_own(wire::MAPS, libc::O_CREAT, &map);
        let executable = |line: &str| {
            let (start, rest) = line.split_once('-')?;
            let (end, access) = rest.split_once(' ')?;
            let hex = |text| u64::from_str_radix(text, 16).ok();
            (access.get(2..3)? == "x").then_some(hex(start)?..hex(end)?)
        };
        for range in String::from_utf8_lossy(&map).lines().filter_map(executable) {
            if !code.contains(&range) {
                code.push(range);
            }
        }
    }

    /// Appends to one of this process's own files. `flags` are for `open`.
    pub(super) fn append_own(&self, extension: &str, flags: c_int, bytes: &[u8]) -> Option<File> {
        self.append(&format!("{}.{extension}", self.key), flags, bytes)
    }

    pub(super) fn send(&self, kind: &str, rest: &str) {
        self.append(
            wire::EVENTS,
            0,
            format!("{kind} {} {rest}\n", self.key).as_bytes(),
        );
    }

    fn append(&self, name: &str, flags: c_int, bytes: &[u8]) -> Option<File> {
        let path = [self.directory, b"/", name.as_bytes()].concat();
        let file = File::open(&path, libc::O_RDWR | libc::O_APPEND | flags);
        let written = file.and_then(|file| write(file.0, bytes).map(|()| file));
        // The directory goes when the command ends, and then nobody is listening.
        if let Err(error) = &written
            && error.kind() != ErrorKind::NotFound
            && !self.has_failed.swap(true, Relaxed)
        {
            // `strerror` may call `malloc`, so only the kind is named.
            let (process, cause) = (std::process::id(), error.kind());
            let line =
                format!("futexkit: process {process} cannot report on its mutexes: {cause}\n");
            _ = write(libc::STDERR_FILENO, line.as_bytes());
        }
        written.ok()
    }
}
