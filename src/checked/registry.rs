//! Every lock that has been used, and what is left of the contended ones that were dropped.
//!
//! `fork.rs` says why no allocator is called under [`ALIVE`].

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::record::Record;
use super::report::{Holder, LockReport, Report, Waiter};
use super::waits;
use crate::watch::{self, Id, Lock};
use crate::{Mutex, MutexGuard};

/// How many names of dropped locks are kept. A newcomer replaces the one that has waited least.
const DROPPED_NAMES: usize = 1024;

pub(super) type Alive = HashMap<Id, Arc<Record>, BuildHasherDefault<DefaultHasher>>;

/// Never held around a call of the allocator.
pub(super) static ALIVE: Mutex<Alive> = Mutex::new(HashMap::with_hasher(BuildHasherDefault::new()));
pub(super) static DROPPED: Lock<BTreeMap<String, LockReport>> = Lock::new(BTreeMap::new());

static ABANDONED: AtomicU64 = AtomicU64::new(0);

pub(super) fn add(record: Arc<Record>) {
    loop {
        let mut alive = ALIVE.lock();
        if alive.len() < alive.capacity() {
            alive.insert(record.id, record);
            return;
        }
        refit(alive);
    }
}

/// Moves the living to a table of twice their number, unless they outgrow it meanwhile.
#[cold]
fn refit(alive: MutexGuard<'_, Alive>) {
    let room = 2 * alive.len() + 8;
    drop(alive);
    let mut table = Alive::with_capacity_and_hasher(room, BuildHasherDefault::new());
    let mut alive = ALIVE.lock();
    if alive.len() < room {
        table.extend(alive.drain());
        std::mem::swap(&mut table, &mut alive);
    }
    drop(alive);
}

/// Call when the lock has ended.
pub(super) fn retire(record: &Record) {
    watch::forget(record.id);
    let totals = record.counters.totals();
    let last = (totals.contended > 0).then(|| LockReport::of_dropped(record, totals));
    let mut alive = ALIVE.lock();
    let _freed_after_unlock = alive.remove(&record.id);
    if alive.capacity() > 8 * (alive.len() + 8) {
        refit(alive);
    } else {
        drop(alive);
    }
    if record.holders().next().is_some() {
        ABANDONED.fetch_add(1, Relaxed);
    }
    let Some(last) = last else { return };
    let dropped = &mut *DROPPED.lock();
    if let Some(namesakes) = dropped.get_mut(&last.name) {
        return namesakes.absorb(last);
    }
    dropped.insert(last.name.clone(), last);
    if dropped.len() > DROPPED_NAMES
        && let Some(least) = dropped.values().min_by_key(|lock| lock.total_wait)
    {
        dropped.remove(&least.name.clone());
    }
}

/// How many locks have been dropped while held.
#[inline]
pub(super) fn abandoned() -> u64 {
    ABANDONED.load(Relaxed)
}

pub(super) fn is_alive(id: Id) -> bool {
    ALIVE.lock().contains_key(&id)
}

pub(super) fn report() -> Report {
    // The dropped come first, so that a lock that ends meanwhile is not counted twice.
    let mut locks: Vec<_> = DROPPED.lock().values().cloned().collect();
    let mut records = Vec::new();
    loop {
        let alive = ALIVE.lock();
        let count = alive.len();
        if count <= records.capacity() {
            records.extend(alive.values().cloned());
            break;
        }
        drop(alive);
        records.reserve(2 * count);
    }
    records.sort_by_key(|record| record.id);
    let mut waiters = BTreeMap::<_, Vec<_>>::new();
    for wait in waits::all() {
        waiters.entry(wait.lock).or_default().push(Waiter::of(wait));
    }
    let mut living = BTreeMap::<String, LockReport>::new();
    for record in &records {
        let lock = LockReport {
            alive: 1,
            dropped: 0,
            holders: Holder::all_of(record),
            waiters: waiters.remove(&record.id).unwrap_or_default(),
            ..LockReport::of_dropped(record, record.counters.totals())
        };
        match living.get_mut(&lock.name) {
            Some(namesakes) => namesakes.absorb(lock),
            None => _ = living.insert(lock.name.clone(), lock),
        }
    }
    locks.extend(living.into_values());
    for lock in &mut locks {
        lock.waiters.sort_by_key(|it| Reverse(it.waited_for));
    }
    locks.sort_by_cached_key(|lock| {
        let going_on: Duration = lock.waiters.iter().map(|it| it.waited_for).sum();
        Reverse((lock.total_wait + going_on, lock.total_hold))
    });
    Report { locks }
}
