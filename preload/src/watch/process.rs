//! The watched mutexes of one process.
//!
//! Nothing is locked across `fork`: an allocator's fork handler may run after ours and wait for
//! a thread that is waiting for us. A child abandons its parent's state and starts afresh.

use std::cell::UnsafeCell;
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64, AtomicUsize};

use futexkit::watch::{self, Id, Lock, Step};
use futexkit_sys::stamp;
use futexkit_wire as wire;

use super::aside::aside;
use super::board::Board;
use super::channel::{self, Channel};
use super::profile::{self, Profile, Rows};
use super::sites::Sites;
use crate::fork::Reset;
use crate::{environment, heap, mode};

/// How many mutexes are watched at once. Each takes 100 bytes, or 600 in a profile.
const SLOTS: usize = 1 << 17;
/// How many findings with the same call sites are reported. One mistake can involve every
/// object of a type.
const REPEATS: u32 = 10;

/// Spare bytes of a mutex: zero when new, and then an [`Id`] whose low bits are its record's
/// slot. It counts only if the record agrees, so stale or copied bytes do no harm.
#[derive(Debug)]
#[repr(transparent)]
pub(crate) struct Stamp(AtomicU64);

impl Stamp {
    /// Where in a mutex it is, in bytes.
    pub(crate) const OFFSET: usize = 32;
    const NO_ROOM: u64 = u64::MAX;

    /// Where the mutex starts.
    pub(super) fn mutex(&self) -> usize {
        ptr::from_ref(self).addr() - Self::OFFSET
    }
}

/// Never freed, but reused once its mutex has ended. Relaxed where the mutex orders its users.
#[derive(Default)]
pub(super) struct Record {
    id: AtomicU64,
    pub(super) mutex: AtomicUsize,
    /// The holder's token, or zero.
    pub(super) holder: AtomicUsize,
    /// One thread has unlocked it for another, so it is a signal and has no place in an order.
    pub(super) is_signal: AtomicBool,
    profile: Option<Box<UnsafeCell<Profile>>>,
}

impl Record {
    pub(super) fn profile(&self) -> Option<&Profile> {
        // SAFETY: only `retire` writes it, with the index locked and the mutex out of use.
        self.profile
            .as_ref()
            .map(|profile| unsafe { &*profile.get() })
    }
}

pub(super) struct Process {
    pub(super) stamp: u32,
    pub(super) channel: Channel,
    pub(super) sites: Sites,
    /// Only in a check.
    pub(super) board: Option<Board>,
    rows: Rows,
    profiles: bool,
    directory: &'static [u8],
    /// Empty if there was no memory for it.
    records: &'static [AtomicPtr<Record>],
    has_stopped: AtomicBool,
    index: Lock<Index>,
    findings: Lock<BTreeMap<Vec<u64>, u32>>,
}

#[derive(Default)]
struct Index {
    by_address: BTreeMap<usize, Id>,
    free: Vec<usize>,
}

fn slot(id: Id) -> usize {
    id.0.get() as usize % SLOTS
}

impl Process {
    #[inline]
    pub(super) fn current() -> &'static Self {
        static CURRENT: AtomicPtr<Process> = AtomicPtr::new(ptr::null_mut());
        static RESET: Reset = Reset::new();
        // SAFETY: it is null or leaked, and `RESET` publishes it. While it is replaced, this process's
        // other threads wait in the loop.
        unsafe {
            let start = || {
                watch::start_afresh();
                let new = Self::new(stamp::now(), CURRENT.load(Relaxed).as_ref());
                CURRENT.store(Box::into_raw(new), Release);
            };
            while !RESET.is_done() {
                // The claim is made aside too, or a signal could stop the thread that the rest wait for.
                if !aside(|| RESET.ensure(start)) {
                    heap::nap();
                }
            }
            &*CURRENT.load(Relaxed)
        }
    }

    #[cold]
    fn new(stamp: u32, parent: Option<&Self>) -> Box<Self> {
        watch::on_limit(|text| Self::current().channel.notice(text));
        let (directory, profiles) = match parent {
            Some(parent) => (parent.directory, parent.profiles),
            None => {
                let directory = environment::destination(wire::DIRECTORY).unwrap_or(b"/dev/null");
                let profiles = environment::variable(wire::PROFILE).is_some();
                (&*directory.to_vec().leak(), profiles)
            }
        };
        let channel = Channel::open(directory);
        type Records = [AtomicPtr<Record>; SLOTS];
        let records = heap::new_pages(size_of::<Records>());
        Box::new(Self {
            stamp,
            sites: Sites::new(),
            board: mode::is_checked().then(|| Board::open(&channel)),
            rows: profile::rows(),
            channel,
            profiles,
            directory,
            // SAFETY: the mapping stays, and zero is the null pointer.
            records: unsafe { records.cast::<Records>().as_ref() }.map_or(&[], |all| all),
            has_stopped: AtomicBool::new(false),
            index: Lock::default(),
            findings: Lock::default(),
        })
    }

    /// False for good once memory has run out. The user is told.
    #[inline]
    pub(super) fn is_watching(&self) -> bool {
        let is_short = heap::is_short();
        if is_short && !self.has_stopped.swap(true, Relaxed) {
            self.channel
                .notice("out of memory: mutexes are no longer watched");
        }
        !is_short
    }

    /// `None` if the mutex has ended.
    #[inline]
    pub(super) fn record(&self, id: Id) -> Option<&Record> {
        // SAFETY: it is null or leaked. Acquire: both pair with the stores in `enrol`.
        let record = unsafe { self.records.get(slot(id))?.load(Acquire).as_ref() }?;
        (record.id.load(Acquire) == id.0.get()).then_some(record)
    }

    #[inline]
    pub(super) fn find(&self, stamp: &Stamp) -> Option<(Id, &Record)> {
        let id = Id(NonZeroU64::new(stamp.0.load(Relaxed))?);
        let record = self.record(id)?;
        (record.mutex.load(Relaxed) == stamp.mutex()).then_some((id, record))
    }

    #[inline]
    pub(super) fn find_or_enrol(&self, stamp: &Stamp) -> Option<(Id, &Record)> {
        let may_fit = || stamp.0.load(Relaxed) != Stamp::NO_ROOM;
        self.find(stamp)
            .or_else(|| may_fit().then(|| aside(|| self.enrol(stamp)))?)
    }

    #[cold]
    fn enrol(&self, stamp: &Stamp) -> Option<(Id, &Record)> {
        let index = &mut *self.index.lock();
        if let found @ Some(_) = self.find(stamp) {
            return found;
        }
        // The last mutex here was never destroyed, as is usual in C++.
        self.retire(index, stamp.mutex());
        let slot = index.free.pop().unwrap_or(index.by_address.len());
        let Some(place) = self.records.get(slot) else {
            stamp.0.store(Stamp::NO_ROOM, Relaxed);
            self.channel
                .notice("more than 131072 mutexes at once: the rest are not watched");
            return None;
        };
        if place.load(Relaxed).is_null() {
            if slot == 0 {
                self.channel.send(wire::LOCKED, "");
            }
            let record = Record {
                profile: self.profiles.then(Box::default),
                ..Record::default()
            };
            place.store(Box::into_raw(Box::new(record)), Release);
        }
        // SAFETY: it is leaked.
        let record = unsafe { &*place.load(Relaxed) };
        let id = Id(NonZeroU64::new(
            Id::unique().0.get() * SLOTS as u64 + slot as u64,
        )?);
        record.mutex.store(stamp.mutex(), Relaxed);
        record.id.store(id.0.get(), Release);
        index.by_address.insert(stamp.mutex(), id);
        stamp.0.store(id.0.get(), Relaxed);
        Some((id, record))
    }

    pub(super) fn end(&self, stamp: &Stamp) {
        if self.find(stamp).is_some() {
            aside(|| self.retire(&mut self.index.lock(), stamp.mutex()));
        }
    }

    fn retire(&self, index: &mut Index, mutex: usize) -> Option<()> {
        let id = index.by_address.remove(&mutex)?;
        let record = self.record(id)?;
        self.refresh(record);
        watch::forget(id);
        record.id.store(0, Relaxed);
        if let (1.., Some(board)) = (record.holder.swap(0, Relaxed), &self.board) {
            board.forget(mutex as u64);
        }
        record.is_signal.store(false, Relaxed);
        index.free.push(slot(id));
        // SAFETY: the mutex has ended, so no thread holds it, and the index is locked.
        unsafe { record.profile.as_ref()?.get().write(Profile::default()) };
        Some(())
    }

    /// Writes the figures of a contended mutex where the command will find them.
    #[cold]
    pub(super) fn publish(&self, record: &Record) {
        if let Some(profile) = record.profile() {
            profile.publish(record.mutex.load(Relaxed), &self.rows, &self.channel);
        }
    }

    fn refresh(&self, record: &Record) {
        if record.profile().is_some_and(Profile::is_published) {
            self.publish(record);
        }
    }

    pub(super) fn refresh_all(&self) {
        let index = self.index.lock();
        let records = index.by_address.values().filter_map(|&id| self.record(id));
        records.for_each(|record| self.refresh(record));
    }

    #[cold]
    pub(super) fn report(&self, kind: &str, steps: &[Step]) {
        let sites = steps
            .iter()
            .flat_map(|step| [step.held.site, step.wanted.site]);
        let sites: Vec<_> = sites.map(channel::address).collect();
        let takes = steps.iter().flat_map(|step| [step.held, step.wanted]);
        let labels = takes.flat_map(|take| [take.lock, take.site]);
        let words: Vec<_> = labels.map(channel::address).collect();
        self.report_words(kind, &sites, &words);
    }

    /// Sends a finding, unless too many have had these sites.
    #[cold]
    pub(super) fn report_words(&self, kind: &str, sites: &[u64], words: &[u64]) {
        let mut findings = self.findings.lock();
        let seen = findings.entry(sites.to_vec()).or_default();
        if *seen < REPEATS {
            *seen += 1;
            self.channel.finding(kind, words);
        } else {
            self.channel
                .notice("further findings with the same call sites are left out");
        }
    }
}
