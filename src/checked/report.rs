//! The contention report, as data and as a table.

use std::cmp::Reverse;
use std::fmt;
use std::time::Duration;

use super::record::{Record, site_of};
use super::waits::Wait;
use crate::caller::Site;
use crate::text::printable;
use crate::watch::{self, SiteTotals, Totals};

/// How many call sites are kept for the locks of one name.
const FOLDED_SITES: usize = 8;

/// What [`report`](super::report()) returns. `Display` makes a table of it.
///
/// With the feature `serde` it can be serialised, with a field `version` that is 1. The other fields
/// have the names that they have here. Times are in seconds, and a site is a `file`, `line` and `column`.
///
/// ```
/// let cache = futexkit::checked::Mutex::named("cache", ());
/// let _guard = cache.lock();
/// let report = futexkit::checked::report();
/// let lock = &report.locks[0];
/// assert_eq!((&*lock.name, lock.acquisitions, lock.sites.len()), ("cache", 1, 0));
/// assert_eq!(lock.holders[0].site.file(), file!());
/// println!("{report}");
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// Longest total wait first, counting the waits that are still going on.
    pub locks: Vec<LockReport>,
}

/// The living locks of one name, or the dropped ones. See [`Report`] for an example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LockReport {
    /// The name that it was given, or where it was made.
    pub name: String,
    /// How many living locks are added up here. Zero for dropped ones.
    pub alive: u64,
    /// How many dropped locks are added up here. Zero for living ones.
    pub dropped: u64,
    /// Who holds it now: of each lock, the owner or up to eight readers.
    pub holders: Vec<Holder>,
    /// Who waits for it now, longest first. The figures below count a wait once it has got the lock.
    pub waiters: Vec<Waiter>,
    /// How often it was taken. An upgrade counts, and so does the end of a condvar wait.
    pub acquisitions: u64,
    /// How many of those had to wait.
    pub contended: u64,
    /// Those waits together. One that timed out or is still going on is left out.
    pub total_wait: Duration,
    /// The longest of them.
    pub longest_wait: Duration,
    /// The finished holds together. Each reader's counts.
    pub total_hold: Duration,
    /// The longest of them.
    pub longest_hold: Duration,
    /// Where that one began.
    pub longest_hold_site: Option<Site>,
    /// Up to eight calls that waited, worst first.
    pub sites: Vec<SiteReport>,
}

/// The waits of one call, since it last entered its lock's list. See [`Report`] for an example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SiteReport {
    /// Where the call is.
    pub site: Site,
    /// How often it had to wait.
    pub contended: u64,
    /// Those waits together.
    pub total_wait: Duration,
}

/// A thread that holds a lock. See [`Report`] for an example.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Holder {
    /// Tells the locks of one name apart. No other lock in the process has had it.
    pub lock_id: u64,
    /// The kernel's ID of the thread when it took the lock, as `gdb` and `top -H` show it.
    pub thread_id: u32,
    /// The kernel's name for it, at most 15 bytes. `None` if it has exited or there is no `/proc`.
    pub thread_name: Option<String>,
    /// Where it took the lock.
    pub site: Site,
    /// How long ago.
    pub held_for: Duration,
    /// False for a reader.
    pub exclusive: bool,
}

/// A thread that waits for a lock.
///
/// ```
/// use futexkit::checked::{self, Mutex};
///
/// static CACHE: Mutex<()> = Mutex::named("cache", ());
/// let _guard = CACHE.lock();
/// std::thread::spawn(|| drop(CACHE.lock()));
/// while checked::report().locks[0].waiters.is_empty() {
///     std::thread::yield_now();
/// }
/// let cache = &checked::report().locks[0];
/// assert_eq!(cache.waiters[0].lock_id, cache.holders[0].lock_id);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Waiter {
    /// The [`Holder::lock_id`] of those that it waits for.
    pub lock_id: u64,
    /// The kernel's ID of the thread, as `gdb` and `top -H` show it.
    pub thread_id: u32,
    /// The kernel's name for it, at most 15 bytes. `None` if there is no `/proc`.
    pub thread_name: Option<String>,
    /// Where it waits.
    pub site: Site,
    /// For how long so far.
    pub waited_for: Duration,
    /// False for a reader.
    pub exclusive: bool,
    /// Whether a timeout will end the wait.
    pub timed: bool,
}

impl Waiter {
    pub(super) fn of(Wait { lock, call, timed }: Wait) -> Self {
        Self {
            lock_id: lock.0.get(),
            thread_id: call.thread,
            thread_name: thread_name(call.thread),
            site: call.site,
            waited_for: Duration::from_nanos(watch::now().saturating_sub(call.since)),
            exclusive: call.exclusive,
            timed,
        }
    }
}

impl Holder {
    pub(super) fn all_of(record: &Record) -> Vec<Self> {
        let holders = record.holders().map(|holder| Self {
            lock_id: record.id.0.get(),
            thread_id: holder.thread,
            thread_name: thread_name(holder.thread),
            site: holder.site,
            held_for: Duration::from_nanos(watch::now().saturating_sub(holder.since)),
            exclusive: holder.exclusive,
        });
        holders.collect()
    }
}

fn thread_name(id: u32) -> Option<String> {
    let line = std::fs::read(format!("/proc/self/task/{id}/comm")).ok()?;
    Some(String::from_utf8_lossy(line.strip_suffix(b"\n")?).into_owned())
}

impl LockReport {
    pub(super) fn of_dropped(record: &Record, totals: Totals) -> Self {
        let public = |site: &SiteTotals| SiteReport {
            site: site_of(site.site),
            contended: site.contended,
            total_wait: Duration::from_nanos(site.total_wait),
        };
        Self {
            name: record.name.to_string(),
            alive: 0,
            dropped: 1,
            holders: Vec::new(),
            waiters: Vec::new(),
            acquisitions: totals.acquisitions,
            contended: totals.contended,
            total_wait: Duration::from_nanos(totals.total_wait),
            longest_wait: Duration::from_nanos(totals.longest_wait),
            total_hold: Duration::from_nanos(totals.total_hold),
            longest_hold: Duration::from_nanos(totals.longest_hold),
            longest_hold_site: totals.longest_hold_site.map(site_of),
            sites: totals.sites.iter().map(public).collect(),
        }
    }

    pub(super) fn absorb(&mut self, other: Self) {
        self.alive += other.alive;
        self.dropped += other.dropped;
        self.holders.extend(other.holders);
        self.waiters.extend(other.waiters);
        self.acquisitions += other.acquisitions;
        self.contended += other.contended;
        self.total_wait += other.total_wait;
        self.longest_wait = self.longest_wait.max(other.longest_wait);
        self.total_hold += other.total_hold;
        if other.longest_hold > self.longest_hold {
            self.longest_hold = other.longest_hold;
            self.longest_hold_site = other.longest_hold_site;
        }
        for site in other.sites {
            match self.sites.iter_mut().find(|known| known.site == site.site) {
                Some(known) => {
                    known.contended += site.contended;
                    known.total_wait += site.total_wait;
                }
                None => self.sites.push(site),
            }
        }
        self.sites.sort_by_key(|site| Reverse(site.total_wait));
        self.sites.truncate(FOLDED_SITES);
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verb = if self.exclusive { "held" } else { "read" };
        write!(f, "{verb} by thread {}", self.thread_id)?;
        if let Some(name) = &self.thread_name {
            write!(f, " ({})", printable(name))?;
        }
        write!(f, " for {:.1?}, since {}", self.held_for, self.site)
    }
}

impl fmt::Display for Waiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let purpose = if self.exclusive { "" } else { " for reading" };
        write!(f, "wanted{purpose} by thread {}", self.thread_id)?;
        if let Some(name) = &self.thread_name {
            write!(f, " ({})", printable(name))?;
        }
        let limit = if self.timed { ", with a timeout" } else { "" };
        write!(f, " for {:.1?}, at {}{limit}", self.waited_for, self.site)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for title in [
            "acquired",
            "contended",
            "waited",
            "max wait",
            "held",
            "max hold",
            "waiting",
        ] {
            write!(f, "{title:>10} ")?;
        }
        write!(f, " lock")?;
        for lock in &self.locks {
            write!(f, "\n{:>10} {:>10} ", lock.acquisitions, lock.contended)?;
            for time in [
                lock.total_wait,
                lock.longest_wait,
                lock.total_hold,
                lock.longest_hold,
            ] {
                write!(f, "{time:>10.1?} ")?;
            }
            write!(f, "{:>10}  {}", lock.waiters.len(), printable(&lock.name))?;
            if lock.alive > 1 {
                write!(f, " ({} locks)", lock.alive)?;
            }
            if lock.dropped > 0 {
                write!(f, " ({} dropped)", lock.dropped)?;
            }
            let holders = (lock.holders.iter()).map(|it| (it.lock_id, it as &dyn fmt::Display));
            let waiters = lock.waiters.iter().map(|it| (it.lock_id, it as _));
            let mut threads: Vec<_> = holders.chain(waiters).collect();
            threads.sort_by_key(|&(id, _)| id);
            for (id, thread) in threads {
                write!(f, "\n{:12}", "")?;
                if lock.alive > 1 {
                    write!(f, "#{id} ")?;
                }
                write!(f, "{thread}")?;
            }
            for site in &lock.sites {
                let (count, wait) = (site.contended, site.total_wait);
                write!(f, "\n{count:>21} {wait:>10.1?}  waiting at {}", site.site)?;
            }
            if let Some(site) = lock.longest_hold_site.filter(|_| lock.contended > 0) {
                write!(f, "\n{:34}longest hold from {site}", "")?;
            }
        }
        Ok(())
    }
}
