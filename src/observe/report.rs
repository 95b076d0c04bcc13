//! The contention profile as a value, and as text.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::time::Duration;

use super::tables::{Kind, Pair};
use crate::text::printable;

/// How many waiting lines the text lists, and how many holders under each.
const LISTED: (usize, usize) = (10, 3);

/// Where threads have waited for locks, and for whom. `{}` prints the ten worst lines, and `{:#}` all.
///
/// With the feature `serde` it can be serialised, with a field `version` that is 1.
///
/// ```
/// assert!(futexkit::observe::Profile::default().to_string().starts_with("No thread"));
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Profile {
    /// Longest total first.
    pub rows: Vec<Contention>,
}

/// The waits at one line for locks that were taken at another.
///
/// ```
/// # let profile = futexkit::observe::Profile::default();
/// let waits: u64 = profile.rows.iter().map(|row| row.waits).sum();
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Contention {
    /// The call that waited.
    pub waiter: Site,
    /// The call that had taken the lock.
    pub holder: Site,
    /// What it waited to do, such as "lock a mutex". It is for display, and the wording may change.
    pub action: &'static str,
    /// How often. It is an estimate where waits are short.
    pub waits: u64,
    /// For how long, added up over threads.
    pub time: Duration,
}

/// The place of a call.
///
/// ```
/// assert_eq!(futexkit::observe::Site::Address(0x40).to_string(), "0x40");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Site {
    /// A place in the source.
    Source {
        /// As the compiler was given it.
        file: String,
        /// From 1. The command gives 0, and a function's name for `file`, where it finds no line.
        line: u32,
        /// From 1, or 0 if it is not known.
        column: u32,
    },
    /// A return address in the process.
    Address(u64),
    /// It was not seen, or found no room in the table.
    Unknown,
}

impl Kind {
    /// What a thread that waits in this way is waiting to do.
    pub fn action(self) -> &'static str {
        match self {
            Self::Mutex => "lock a mutex",
            Self::Read => "read an RwLock",
            Self::Upgradable => "take an upgradable read of an RwLock",
            Self::Write => "write an RwLock",
            Self::Upgrade => "upgrade its read of an RwLock",
            Self::Permit => "acquire a semaphore",
        }
    }
}

impl Profile {
    /// `place` is not asked about zero.
    pub(super) fn of(pairs: &[Pair], mut place: impl FnMut(usize) -> Site) -> Self {
        let mut place = |site| {
            if site == 0 {
                Site::Unknown
            } else {
                place(site)
            }
        };
        let rows = pairs
            .iter()
            .filter(|pair| pair.nanos.load(Relaxed) != 0)
            .map(|pair| {
                // Acquire: pairs with the store that fills the pair.
                let waiter = pair.waiter.load(Acquire);
                let kind = Kind::of(pair.kind.load(Relaxed) as usize).filter(|_| waiter != 0);
                Contention {
                    waiter: place(waiter),
                    holder: place(kind.map_or(0, |_| pair.holder.load(Relaxed))),
                    action: kind.map_or("take other locks", Kind::action),
                    waits: pair.waits.load(Relaxed),
                    time: Duration::from_nanos(pair.nanos.load(Relaxed)),
                }
            });
        Self::merged(rows)
    }

    /// Adds up the rows that name the same places, as the copies of an inlined call do.
    #[doc(hidden)]
    pub fn merged(all: impl IntoIterator<Item = Contention>) -> Self {
        let mut rows = BTreeMap::<_, Contention>::new();
        for row in all {
            let add = |sum: &mut Contention| {
                sum.waits = sum.waits.saturating_add(row.waits);
                sum.time = sum.time.saturating_add(row.time);
            };
            rows.entry(row.key())
                .and_modify(add)
                .or_insert_with(|| row.clone());
        }
        let mut rows: Vec<_> = rows.into_values().collect();
        rows.sort_by_key(|row| Reverse(row.time));
        Self { rows }
    }

    /// What has been added since `earlier` was taken.
    ///
    /// ```
    /// # let profile = futexkit::observe::Profile::default();
    /// assert!(profile.since(&profile).rows.is_empty());
    /// ```
    #[must_use]
    pub fn since(&self, earlier: &Self) -> Self {
        let earlier: BTreeMap<_, _> = earlier.rows.iter().map(|row| (row.key(), row)).collect();
        Self::merged(self.rows.iter().cloned().filter_map(|mut row| {
            if let Some(old) = earlier.get(&row.key()) {
                row.waits = row.waits.saturating_sub(old.waits);
                row.time = row.time.saturating_sub(old.time);
            }
            (!row.time.is_zero()).then_some(row)
        }))
    }
}

impl Contention {
    fn key(&self) -> (Site, Site, &'static str) {
        (self.waiter.clone(), self.holder.clone(), self.action)
    }
}

impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Source { file, line: 0, .. } => write!(f, "{}", printable(file)),
            Self::Source {
                file,
                line,
                column: 0,
            } => write!(f, "{}:{line}", printable(file)),
            Self::Source { file, line, column } => write!(f, "{}:{line}:{column}", printable(file)),
            Self::Address(address) => write!(f, "{address:#x}"),
            Self::Unknown => f.write_str("an unknown place"),
        }
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut by_waiter = BTreeMap::<_, Vec<_>>::new();
        for row in &self.rows {
            by_waiter
                .entry((&row.waiter, row.action))
                .or_default()
                .push(row);
        }
        let time = |rows: &[&Contention]| {
            rows.iter()
                .fold(Duration::ZERO, |sum, row| sum.saturating_add(row.time))
        };
        let mut lines: Vec<_> = by_waiter.into_iter().collect();
        lines.sort_by_key(|(_, rows)| Reverse(time(rows)));
        if lines.is_empty() {
            return f.write_str("No thread has waited for a lock.");
        }
        let (most, holders) = if f.alternate() {
            (usize::MAX, usize::MAX)
        } else {
            LISTED
        };
        write!(
            f,
            "Threads waited {:.1?} for locks.",
            time(&Vec::from_iter(&self.rows))
        )?;
        for (((waiter, action), rows), rank) in lines.iter().take(most).zip(1..) {
            let waits = rows
                .iter()
                .fold(0, |sum, row| row.waits.saturating_add(sum));
            let plural = if waits == 1 { "" } else { "s" };
            write!(
                f,
                "\n{rank:3}. {waiter}\n     {:.1?} in {waits} wait{plural} to {action}",
                time(rows)
            )?;
            for row in rows.iter().take(holders) {
                write!(
                    f,
                    "\n     {:>10.1?} while it was held from {}",
                    row.time, row.holder
                )?;
            }
        }
        match lines.len().saturating_sub(most) {
            0 => Ok(()),
            rest => write!(f, "\nOther lines, which waited less: {rest}."),
        }
    }
}

#[cfg(feature = "serde")]
mod serialise {
    use serde::ser::{Serialize, SerializeStruct, Serializer};

    use super::{Contention, Profile, Site};

    impl Serialize for Profile {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let mut fields = serializer.serialize_struct("Profile", 2)?;
            fields.serialize_field("version", &1_u32)?;
            fields.serialize_field("rows", &self.rows[..])?;
            fields.end()
        }
    }

    impl Serialize for Contention {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let mut fields = serializer.serialize_struct("Contention", 5)?;
            fields.serialize_field("waiter", &self.waiter)?;
            fields.serialize_field("holder", &self.holder)?;
            fields.serialize_field("action", self.action)?;
            fields.serialize_field("waits", &self.waits)?;
            fields.serialize_field("seconds", &self.time.as_secs_f64())?;
            fields.end()
        }
    }

    /// A field is `None` where it is not known.
    impl Serialize for Site {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let (source, address) = match self {
                Self::Source { file, line, column } => (Some((file.as_str(), line, column)), None),
                Self::Address(address) => (None, Some(address)),
                Self::Unknown => (None, None),
            };
            let mut fields = serializer.serialize_struct("Site", 4)?;
            fields.serialize_field("file", &source.map(|it| it.0))?;
            fields.serialize_field("line", &source.map(|it| it.1))?;
            fields.serialize_field("column", &source.map(|it| it.2))?;
            fields.serialize_field("address", &address)?;
            fields.end()
        }
    }
}
