//! The text of `/proc/PID/maps`: what a process has at which address.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A file in a process's memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub start: u64,
    /// Where in the file `start` is.
    pub offset: u64,
    pub path: PathBuf,
}

impl Mapping {
    /// Reads a line of `/proc/PID/maps`. `None` unless it maps a file.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.splitn(6, |&byte| byte == b' ').collect();
        let path = Path::new(OsStr::from_bytes(fields.get(5)?.trim_ascii_start()));
        Some(Self {
            start: mapped_range(line)?.start,
            offset: hex(fields[2])?,
            path: path.is_absolute().then(|| path.into())?,
        })
    }
}

/// A line of `/proc/PID/maps` that maps a file, or anonymous shared memory.
pub struct Region {
    pub range: Range<u64>,
    /// The device and the inode.
    pub file: (String, u64),
    pub mapping: Mapping,
}

impl Region {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(line);
        let fields: Vec<_> = text.split(' ').collect();
        Some(Self {
            range: mapped_range(line)?,
            mapping: Mapping::parse(line)?,
            file: (fields[3].into(), fields[4].parse().ok()?),
        })
    }

    pub fn all(thread: u32) -> Vec<Self> {
        let maps = fs::read(format!("/proc/{thread}/maps")).unwrap_or_default();
        map_lines(&maps).filter_map(Self::parse).collect()
    }

    /// The mappings of `regions`, each with the path by which we can read its file, or an empty one.
    pub fn sources(regions: &[Self], thread: u32) -> Vec<Mapping> {
        let mut paths = HashMap::new();
        let sources = regions.iter().map(|region| {
            let path = paths.entry(&region.file);
            let path = path.or_insert_with(|| region.source(thread).unwrap_or_default());
            Mapping {
                path: path.clone(),
                ..region.mapping
            }
        });
        sources.collect()
    }

    /// A way to the very file that is mapped. Its path may now lead to another, after an upgrade
    /// or from outside a container, and that would give wrong names.
    fn source(&self, thread: u32) -> Option<PathBuf> {
        let (path, Range { start, end }) = (&self.mapping.path, &self.range);
        let directory = PathBuf::from(format!("/proc/{thread}"));
        let executable = directory.join("exe");
        if fs::read_link(&executable).is_ok_and(|target| target == *path) {
            return Some(executable);
        }
        let inside = directory.join("root").join(path.strip_prefix("/").ok()?);
        // Only root may follow this one.
        let mapped = directory.join(format!("map_files/{start:x}-{end:x}"));
        let is_same = |path: &PathBuf| fs::metadata(path).is_ok_and(|it| it.ino() == self.file.1);
        ([inside, path.clone()].into_iter().find(is_same)).or(mapped.exists().then_some(mapped))
    }
}

fn hex(text: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text).ok()?, 16).ok()
}

/// The lines of `/proc/PID/maps`, whose paths need not be UTF-8.
pub fn map_lines(maps: &[u8]) -> impl Iterator<Item = &[u8]> {
    maps.split(|&byte| byte == b'\n')
}

/// The addresses on one such line.
pub fn mapped_range(line: &[u8]) -> Option<Range<u64>> {
    let mut fields = line.split(|byte| b"- ".contains(byte));
    Some(hex(fields.next()?)?..hex(fields.next()?)?)
}
