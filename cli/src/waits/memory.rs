//! Another process's memory: what is at an address, and what it is called.

use std::collections::HashMap;
use std::env;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::maps::{Mapping, map_lines, mapped_range};
use crate::symbols::{Frame, Place, Symbols};
use crate::{program, task};

/// Parts of the names of the functions in which a statically linked glibc sleeps on a lock.
/// They start with underscores, unlike those of a library that stands in for them.
const GLIBC_SLEEPS: [&str; 4] = [
    "__lll_lock_wait",
    "__futex_abstimed_wait",
    "pthread_mutex_",
    "pthread_rwlock_",
];

/// A line of `/proc/PID/maps` that maps a file, or anonymous shared memory.
struct Region {
    range: Range<u64>,
    shared: bool,
    /// The device and the inode.
    file: (String, u64),
    mapping: Mapping,
}

impl Region {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(line);
        let fields: Vec<_> = text.split(' ').collect();
        Some(Self {
            range: mapped_range(line)?,
            mapping: Mapping::parse(line)?,
            shared: fields[1].ends_with('s'),
            file: (fields[3].into(), fields[4].parse().ok()?),
        })
    }

    fn all(thread: u32) -> Vec<Self> {
        let maps = fs::read(format!("/proc/{thread}/maps")).unwrap_or_default();
        map_lines(&maps).filter_map(Self::parse).collect()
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

/// A byte that processes share, wherever they have it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Shared {
    file: (String, u64),
    offset: u64,
    /// Whether a process that has yet to start could open it.
    pub has_name: bool,
}

impl Shared {
    pub fn is_mapped_by(&self, thread: u32) -> bool {
        Region::all(thread).iter().any(|it| it.file == self.file)
    }
}

/// The shared regions of every process that we may see, with its id and name.
pub struct Sharers(Vec<(u32, String, Vec<Region>)>);

impl Sharers {
    pub fn read() -> Self {
        let processes = task::ids_in("/proc".into()).map(|id| {
            let mut regions = Region::all(id);
            regions.retain(|region| region.shared);
            (id, task::name(id), regions)
        });
        Self(processes.collect())
    }

    pub fn of(&self, shared: &Shared) -> Vec<(u32, String)> {
        let sharers = self.0.iter();
        let sharers = sharers.filter(|(.., all)| all.iter().any(|it| it.file == shared.file));
        sharers.map(|(id, name, _)| (*id, name.clone())).collect()
    }
}

/// `function at file:line`, as far as these are known.
pub fn describe(frame: &Frame, place: Place<'_>) -> String {
    let location = match &frame.source {
        Some((file, line)) => {
            let (file, here) = (Path::new(file), env::current_dir().unwrap_or_default());
            format!(
                "{}:{line}",
                file.strip_prefix(here).unwrap_or(file).display()
            )
        }
        None => place.to_string(),
    };
    match &frame.function {
        Some(function) => format!("{function} at {location}"),
        None => location,
    }
}

/// Whether the frame is in a lock, and not in the code that uses it.
fn is_library(frame: &Frame) -> bool {
    let name = frame.function.as_deref().unwrap_or_default();
    let crates = [
        "futexkit::",
        "futexkit_sys::",
        "lock_api::",
        "parking_lot::",
        "core::",
        "std::",
    ];
    let is_in = |file: &str| file.contains("/lock_api-") || file.starts_with("/rustc/");
    let name = name.trim_start_matches(['<', '&']);
    crates.iter().any(|it| name.starts_with(it))
        || name.contains(" as futexkit::")
        || frame.source.as_ref().is_some_and(|(file, _)| is_in(file))
}

pub struct Memory {
    contents: File,
    regions: Vec<Region>,
    /// The regions again, each with the path by which we can read its file, or an empty one.
    sources: Vec<Mapping>,
    symbols: Symbols,
    /// The answers of `is_glibc`.
    callers: HashMap<u64, bool>,
}

impl Memory {
    pub fn open(thread: u32) -> Result<Self> {
        let class = |path: &str| program::head(Path::new(path))?.get(4).copied();
        let classes = class(&format!("/proc/{thread}/exe")).zip(class("/proc/self/exe"));
        ensure!(
            classes.is_none_or(|(theirs, ours)| theirs == ours),
            "process {thread} is not a {}-bit program: use a futexkit built for its architecture",
            usize::BITS
        );
        let contents = File::open(format!("/proc/{thread}/mem"))
            .with_context(|| format!("cannot read the memory of process {thread}"))?;
        let regions = Region::all(thread);
        let mut paths = HashMap::new();
        let sources = regions.iter().map(|region| {
            let path = paths.entry(&region.file);
            let path = path.or_insert_with(|| region.source(thread).unwrap_or_default());
            Mapping {
                path: path.clone(),
                ..region.mapping
            }
        });
        Ok(Self {
            contents,
            sources: sources.collect(),
            regions,
            symbols: Symbols::default(),
            callers: HashMap::new(),
        })
    }

    /// Enough words for any of glibc's locks, or fewer where the memory ends.
    pub fn words(&self, address: u64) -> Vec<u32> {
        let mut bytes = [0; 56];
        let length = self.contents.read_at(&mut bytes, address).unwrap_or(0);
        let (words, _) = bytes[..length].as_chunks();
        words.iter().copied().map(u32::from_ne_bytes).collect()
    }

    pub fn bytes<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.contents.read_exact_at(&mut bytes, address).ok()?;
        Some(bytes)
    }

    /// `name (0x1000)` for a static or a shared file, and otherwise just the address.
    pub fn name(&mut self, address: u64) -> String {
        let shared = self.region(address).filter(|region| region.shared);
        if let Some(path) = shared.and_then(|region| self.shared_path(region)) {
            return format!("{} ({address:#x})", path.display());
        }
        let place = self.symbols.locate(&self.sources, address);
        match place.and_then(|place| self.symbols.variable(place)) {
            Some(name) => format!("{name} ({address:#x})"),
            None => format!("{address:#x}"),
        }
    }

    /// Whether the code at `address` makes system calls for glibc itself. Its `syscall`
    /// function makes them for anyone.
    pub fn is_glibc(&mut self, address: u64) -> bool {
        let known = self.callers.get(&address).copied();
        let answer = known.unwrap_or_else(|| self.look_up_glibc(address));
        *self.callers.entry(address).or_insert(answer)
    }

    fn look_up_glibc(&mut self, address: u64) -> bool {
        let place = self.symbols.locate(&self.sources, address);
        let file = (self.region(address)).and_then(|it| it.mapping.path.file_name()?.to_str());
        let libraries = ["libc.so.6", "libc-2.", "libpthread"];
        if file.is_some_and(|file| libraries.iter().any(|name| file.starts_with(name))) {
            let function = place.and_then(|place| self.symbols.function(place));
            return function.as_deref() != Some("syscall");
        }
        let frame = place.and_then(|place| self.symbols.frames(place).pop());
        let function = frame.and_then(|frame| frame.function).unwrap_or_default();
        function.starts_with("__") && GLIBC_SLEEPS.iter().any(|it| function.contains(it))
    }

    /// `Some` if other processes may have the memory at `address` too.
    pub fn shared(&self, address: u64) -> Option<Shared> {
        let region = self.region(address).filter(|region| region.shared)?;
        Some(Shared {
            file: region.file.clone(),
            offset: region.mapping.offset + (address - region.range.start),
            has_name: self.shared_path(region).is_some(),
        })
    }

    /// The line of the program's own that the call which returns to `address` is on.
    pub fn caller(&mut self, address: u64) -> String {
        let call = address.saturating_sub(1);
        let Some(place) = self.symbols.locate(&self.sources, call) else {
            return format!("{address:#x}");
        };
        let frames = self.symbols.frames(place);
        let own = frames.iter().find(|frame| !is_library(frame));
        let path = self.region(call).map_or(place.path, |it| &it.mapping.path);
        let place = Place { path, ..place };
        own.or(frames.last())
            .map_or_else(|| place.to_string(), |frame| describe(frame, place))
    }

    /// The file and line of that call, if there is debug information.
    pub fn line(&mut self, address: u64) -> Option<(String, u32)> {
        let place = (self.symbols).locate(&self.sources, address.checked_sub(1)?)?;
        let frames = self.symbols.frames(place);
        frames.into_iter().find(|it| !is_library(it))?.source
    }

    /// Names the tool that shows the locks and stacks of the process's runtime, if it has one.
    pub fn runtime_hint(&self, process: u32) -> Option<String> {
        let mut names =
            (self.regions.iter()).filter_map(|it| it.mapping.path.file_name()?.to_str());
        names.find_map(|name| match name {
            "libjvm.so" => Some(format!(
                "Process {process} is a JVM: `jcmd {process} Thread.print` shows Java's own locks and stacks."
            )),
            _ if name.trim_start_matches("lib").starts_with("python3") => Some(format!(
                "Process {process} is CPython: its module faulthandler, or `py-spy dump --pid {process}`, shows Python's own stacks."
            )),
            _ => None,
        })
    }

    /// The path by which another process could open a shared region.
    fn shared_path(&self, region: &Region) -> Option<PathBuf> {
        let path = &region.mapping.path;
        if !path.as_os_str().as_encoded_bytes().ends_with(b" (deleted)") {
            return Some(path.clone());
        }
        // `sem_open` maps a new semaphore under a temporary name.
        let directory = path.parent().filter(|it| *it == Path::new("/dev/shm"))?;
        let mut entries = fs::read_dir(directory).ok()?.flatten();
        Some(entries.find(|it| it.ino() == region.file.1)?.path())
    }

    fn region(&self, address: u64) -> Option<&Region> {
        self.regions.iter().find(|it| it.range.contains(&address))
    }
}
