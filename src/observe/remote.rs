//! Reads the tables of another process of this word size, for the `futexkit` command. Nothing that it
//! finds there is trusted. Not a stable interface.

use std::mem::offset_of;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::report::{Profile, Site};
use super::tables::{EXITED, Header, Note, PAIRS, Pair, Record, THREADS, TIMED, Tables, as_code};
pub use super::tables::{Kind, NOTE_TYPE};

/// In bytes: Linux's limit on a path, and more than any `Location`.
const LONGEST: (usize, usize) = (4096, 64);

/// The tables of one copy of the crate.
#[derive(Debug)]
pub struct Remote<R> {
    /// Fills a buffer from an address in the process, or returns false.
    read: R,
    tables: u64,
}

/// A call that has taken a lock, or waits for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    /// The lock's address.
    pub lock: u64,
    /// How it is held or wanted.
    pub kind: Kind,
    /// Where the call is.
    pub site: Site,
}

/// What one thread has noted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Thread {
    /// In its own PID namespace.
    pub id: u32,
    /// Or it was left behind by a `fork`.
    pub has_exited: bool,
    /// The locks that it holds.
    pub holds: Vec<Call>,
    /// The lock that it waits for.
    pub wait: Option<Call>,
    /// Whether that wait has a deadline.
    pub is_timed: bool,
}

/// # Safety
///
/// Any bytes are one.
unsafe trait Atomics {}
// SAFETY: it is an atomic.
unsafe impl Atomics for AtomicU32 {}
// SAFETY: it holds only atomics.
unsafe impl Atomics for Header {}
// SAFETY: as above.
unsafe impl Atomics for Record {}
// SAFETY: as above.
unsafe impl Atomics for Pair {}

impl<R: Fn(u64, &mut [u8]) -> bool> Remote<R> {
    /// `data` is where the process has the data of an ELF note named "futexkit", of [`NOTE_TYPE`].
    pub fn at_note(data: u64, read: R) -> Option<Self> {
        let (mut distance, mut pointer) = ([0; 4], [0; size_of::<usize>()]);
        read(data, &mut distance).then_some(())?;
        let place = data.wrapping_add_signed(i32::from_ne_bytes(distance).into());
        read(place, &mut pointer).then_some(())?;
        let tables = usize::from_ne_bytes(pointer) as u64;
        Some(Self { read, tables })
    }

    fn load<T: Atomics>(&self, offset: usize, count: usize) -> Option<Vec<T>> {
        let mut bytes = vec![0; count * size_of::<T>()];
        (self.read)(self.tables.checked_add(offset as u64)?, &mut bytes).then_some(())?;
        // SAFETY: each chunk is as long as a `T`, and any bytes are one.
        let value = |chunk: &[u8]| unsafe { chunk.as_ptr().cast::<T>().read_unaligned() };
        Some(bytes.chunks_exact(size_of::<T>()).map(value).collect())
    }

    fn header(&self) -> Option<Header> {
        self.load(offset_of!(Tables, header), 1)?.pop()
    }

    fn site(&self, header: &Header, site: usize) -> Site {
        let source = || {
            let field = |index: usize, size: usize| {
                let offset = header.location[index].load(Relaxed) as usize;
                let mut bytes = [0; 8];
                let part = if cfg!(target_endian = "little") {
                    0..size
                } else {
                    8 - size..8
                };
                let address = site.checked_add(offset).filter(|_| offset < LONGEST.1)?;
                (self.read)(address as u64, &mut bytes[part]).then(|| u64::from_ne_bytes(bytes))
            };
            let length =
                field(1, size_of::<usize>())?.checked_sub(header.excess.load(Relaxed).into())?;
            let mut file = vec![0; Some(length as usize).filter(|&it| it <= LONGEST.0)?];
            (self.read)(field(0, size_of::<usize>())?, &mut file).then_some(())?;
            let (line, column) = (field(2, 4)? as u32, field(3, 4)? as u32);
            let file = String::from_utf8_lossy(&file).into();
            Some(Site::Source { file, line, column })
        };
        as_code(site)
            .map(Site::Address)
            .or_else(source)
            .unwrap_or(Site::Unknown)
    }

    /// The threads that hold or wait for a lock. They run on meanwhile, so trust only those that slept
    /// throughout.
    pub fn threads(&self) -> Option<Vec<Thread>> {
        let header = self.header()?;
        let used = header.used.load(Relaxed).min(THREADS);
        let owners = self.load::<AtomicU32>(offset_of!(Tables, owners), used)?;
        let records = self.load::<Record>(offset_of!(Tables, records), used)?;
        let mut sites = std::collections::HashMap::new();
        let mut call = |note: &Note, kind: Option<Kind>| {
            let lock = Some(note.lock.load(Relaxed) & !Kind::HELD).filter(|&it| it != 0)? as u64;
            let site = sites.entry(note.site.load(Relaxed));
            let site = site
                .or_insert_with_key(|&site| self.site(&header, site))
                .clone();
            Some(Call {
                lock,
                kind: kind?,
                site,
            })
        };
        let threads = owners.iter().zip(&records).map(|(owner, record)| {
            let (owner, wait) = (owner.load(Relaxed), record.wait_kind.load(Relaxed));
            let held = |note: &Note| Kind::of(note.lock.load(Relaxed) & Kind::HELD);
            let has_exited = owner & EXITED != 0;
            Thread {
                id: owner & !EXITED,
                has_exited,
                holds: record
                    .holds
                    .iter()
                    .filter_map(|it| call(it, held(it)))
                    .collect(),
                wait: call(&record.wait, Kind::of((wait & !TIMED) as usize))
                    .filter(|_| !has_exited),
                is_timed: wait & TIMED != 0,
            }
        });
        Some(
            threads
                .filter(|it| it.wait.is_some() || !it.holds.is_empty())
                .collect(),
        )
    }

    /// The waits since the process started, and whether they are being recorded now.
    pub fn profile(&self) -> Option<(Profile, bool)> {
        let (header, pairs) = (
            self.header()?,
            self.load(offset_of!(Tables, pairs), PAIRS + 1)?,
        );
        let profile = Profile::of(&pairs, |site| self.site(&header, site));
        Some((profile, header.is_paused.load(Relaxed) == 0))
    }
}
