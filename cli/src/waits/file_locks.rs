//! Waits in `flock` and `fcntl`, and the processes whose locks are in their way.
//!
//! /proc/locks names the process that took a lock, which may have closed the file or exited long
//! ago. The holders are those that have a descriptor whose `fdinfo` shows the lock.

use std::collections::BTreeSet;
use std::fs;
use std::mem::offset_of;
use std::os::unix::fs::MetadataExt;

use nix::libc;

use super::memory::Memory;
use super::model::{Access, Holder, Kind, Object, Who};
use crate::proc::{numbers, text};
use crate::task::{self, Thread};

/// A lock, as held or wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lock {
    /// The device and the inode.
    file: (u64, u64),
    is_flock: bool,
    is_exclusive: bool,
    /// The first byte and the last.
    bytes: (i64, i64),
    /// The process that took it, unless that is not recorded. If this is no `flock`, the lock is
    /// that process's own, and never in its way.
    process: Option<u32>,
}

impl Lock {
    /// Reads `1: FLOCK ADVISORY WRITE 77 fe:00:123 0 EOF`. A waiter's line has one more field.
    fn parse(line: &str) -> Option<Self> {
        let fields: Vec<_> = line.split_whitespace().collect();
        let [
            _,
            class @ ("FLOCK" | "POSIX" | "OFDLCK"),
            _,
            access,
            process,
            file,
            first,
            last,
        ] = fields[..]
        else {
            return None;
        };
        let [major, minor, inode] = Vec::from_iter(file.split(':'))[..] else {
            return None;
        };
        let hex = |text| u32::from_str_radix(text, 16).ok();
        Some(Self {
            file: (libc::makedev(hex(major)?, hex(minor)?), inode.parse().ok()?),
            is_flock: class == "FLOCK",
            is_exclusive: access == "WRITE",
            bytes: (first.parse().ok()?, last.parse().unwrap_or(i64::MAX)),
            process: process.parse().ok().filter(|&id| id != 0),
        })
    }

    fn excludes(&self, wanted: &Self) -> bool {
        let is_own = !self.is_flock && self.process.is_some() && self.process == wanted.process;
        (self.file, self.is_flock) == (wanted.file, wanted.is_flock)
            && (self.is_exclusive || wanted.is_exclusive)
            && self.bytes.0 <= wanted.bytes.1
            && wanted.bytes.0 <= self.bytes.1
            && !is_own
    }
}

/// The lock that `thread` waits for, and the path of its file.
pub fn wanted(thread: &Thread, memory: Option<&Memory>) -> Option<(Lock, String)> {
    let task::Call::FileLock {
        is_flock,
        arguments: [descriptor, command, pointer],
    } = thread.call
    else {
        return None;
    };
    let (id, descriptor) = (thread.id, descriptor as i32);
    let link = format!("/proc/{id}/fd/{descriptor}");
    let file = fs::metadata(&link).ok()?;
    let mut lock = Lock {
        file: (file.dev(), file.ino()),
        is_flock,
        is_exclusive: command as i32 & libc::LOCK_EX != 0,
        bytes: (0, i64::MAX),
        process: None,
    };
    if !is_flock {
        let memory = memory?;
        let at = |offset: usize| pointer.wrapping_add(offset as u64);
        let short = |offset| Some(i32::from(i16::from_ne_bytes(memory.bytes(at(offset))?)));
        let long = |offset| memory.bytes(at(offset)).map(i64::from_ne_bytes);
        let base = match short(offset_of!(libc::flock64, l_whence))? {
            libc::SEEK_CUR => {
                numbers(&text(format!("/proc/{id}/fdinfo/{descriptor}"))?, "pos").next()?
            }
            libc::SEEK_END => file.len(),
            _ => 0,
        };
        let start = long(offset_of!(libc::flock64, l_start))?.checked_add_unsigned(base)?;
        lock.bytes = match long(offset_of!(libc::flock64, l_len))? {
            0 => (start, i64::MAX),
            length @ 1.. => (start, start.checked_add(length - 1)?),
            length => (start.checked_add(length)?, start - 1),
        };
        lock.is_exclusive = short(offset_of!(libc::flock64, l_type))? == libc::F_WRLCK;
        lock.process = (command as i32 != libc::F_OFD_SETLKW).then_some(thread.process);
    }
    Some((lock, fs::read_link(link).ok()?.display().to_string()))
}

/// Every file lock that we may see, with a process that holds it.
pub struct Held(BTreeSet<(Lock, u32)>);

impl Held {
    pub fn read() -> Self {
        let (mut held, mut hidden) = (BTreeSet::new(), BTreeSet::new());
        for process in task::ids_in("/proc".into()) {
            if fs::read_dir(format!("/proc/{process}/fd")).is_err() {
                hidden.insert(process);
            }
            for descriptor in task::ids_in(format!("/proc/{process}/fdinfo")) {
                let info = text(format!("/proc/{process}/fdinfo/{descriptor}")).unwrap_or_default();
                let lines = info.lines().filter_map(|line| line.strip_prefix("lock:"));
                for mut lock in lines.filter_map(Lock::parse) {
                    // On btrfs and overlayfs, `stat` has other numbers than the lock.
                    if let Ok(file) = fs::metadata(format!("/proc/{process}/fd/{descriptor}")) {
                        lock.file = (file.dev(), file.ino());
                        held.insert((lock, process));
                    }
                }
            }
        }
        // Of another user's processes, only the one that took a lock is known.
        let all = text("/proc/locks").unwrap_or_default();
        held.extend(
            all.lines()
                .filter_map(Lock::parse)
                .filter_map(|lock| Some((lock, lock.process.filter(|id| hidden.contains(id))?))),
        );
        Self(held)
    }

    pub fn object(&self, wanted: &Lock, path: String) -> Object {
        let access = |lock: &Lock| {
            Some(if lock.is_exclusive {
                Access::Write
            } else {
                Access::Read
            })
        };
        let kind = if wanted.is_flock {
            Kind::Flock
        } else {
            Kind::Fcntl
        };
        let mut object = Object::new(kind, path, access(wanted));
        let (mut locks, mut processes) = (BTreeSet::new(), BTreeSet::new());
        for (lock, id) in self.0.iter().filter(|(lock, _)| lock.excludes(wanted)) {
            // Any process that shares a descriptor can unlock it for all.
            object.needs_one |= !locks.insert(lock);
            if processes.insert(id) {
                let who = Who::Process {
                    id: *id,
                    name: task::name(*id),
                    taken_by: lock.process.filter(|taker| taker != id),
                };
                object.holders.push(Holder {
                    access: access(lock),
                    ..Holder::new(who)
                });
            }
        }
        object
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_overlapping_lock_of_the_same_family_and_another_owner_is_in_the_way() {
        let wanted = Lock::parse("1: POSIX ADVISORY READ 7 fe:00:9 10 19").unwrap();
        for (line, excludes) in [
            ("1: POSIX ADVISORY WRITE 8 fe:00:9 19 EOF", true),
            ("1: OFDLCK ADVISORY WRITE -1 fe:00:9 0 10", true),
            ("1: POSIX ADVISORY WRITE 8 fe:00:9 20 EOF", false),
            ("1: POSIX ADVISORY WRITE 7 fe:00:9 0 EOF", false),
            ("1: POSIX ADVISORY READ 8 fe:00:9 0 EOF", false),
            ("1: POSIX ADVISORY WRITE 8 fe:01:9 0 EOF", false),
            ("1: FLOCK ADVISORY WRITE 8 fe:00:9 0 EOF", false),
        ] {
            assert_eq!(
                Lock::parse(line).unwrap().excludes(&wanted),
                excludes,
                "{line}"
            );
        }
        assert_eq!(
            Lock::parse("1: -> POSIX ADVISORY WRITE 8 fe:00:9 0 EOF"),
            None
        );
    }
}
