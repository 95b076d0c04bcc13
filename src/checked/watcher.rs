//! The bookkeeping around every call to a raw lock.
//!
//! A lock call checks first and takes the lock last, so its panic leaves nothing held. An unlock
//! keeps its books first, so the next owner may free the lock, and panics only once it has let go.

use std::panic::{Location, resume_unwind};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::record::{Record, Seated, site_of};
use super::report::Holder;
use super::waits::{self, Wait};
use super::{cycle, fork, registry, thread};
use crate::caller::{self, Call, Site};
use crate::observe::hooks;
use crate::text::printable;
use crate::watch::{Hold, Label, now};

/// A raw mutex or reader-writer lock, watched.
///
/// One that comes from `INIT` and not from a constructor of [`checked`](crate::checked) is named
/// after the place where it is first locked.
///
/// ```
/// use futexkit::{checked, lock_api, raw};
///
/// let mutex = lock_api::Mutex::<checked::raw::Checked<raw::Queue>, _>::new(1);
/// let _guard = mutex.lock();
/// assert_eq!(checked::report().locks[0].holders.len(), 1);
/// ```
#[derive(Debug)]
pub struct Checked<R> {
    pub(super) inner: R,
    name: Option<&'static str>,
    made_at: Option<Site>,
    /// Null before the first use, then one count of an `Arc`.
    record: AtomicPtr<Record>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    Shared,
    Exclusive,
}

impl<R> Checked<R> {
    pub(super) const fn new(inner: R, name: Option<&'static str>, made_at: Option<Site>) -> Self {
        Self {
            inner,
            name,
            made_at,
            record: AtomicPtr::new(ptr::null_mut()),
        }
    }

    pub(super) fn name(&self) -> String {
        let name = self.used().map(|record| record.name).or(self.given_name());
        name.map_or_else(|| "unnamed".into(), |name| name.to_string())
    }

    pub(super) fn holders(&self) -> Vec<Holder> {
        self.used().map_or_else(Vec::new, Holder::all_of)
    }

    pub(super) fn is_held_here(&self) -> bool {
        (self.used()).is_some_and(|record| thread::with(|thread| thread.find(record.id).is_some()))
    }

    #[track_caller]
    pub(super) fn assert_held(&self) {
        if !self.is_held_here() {
            let describe = |holder: &Holder| format!("; it is {holder}");
            let others: String = self.holders().iter().map(describe).collect();
            let name = self.name();
            let name = printable(&name);
            panic!("`{name}` is not held by this thread{others}");
        }
    }

    /// A call that may wait for ever.
    #[inline]
    #[track_caller]
    pub(super) fn acquire<G>(
        &self,
        access: Access,
        attempt: impl FnOnce(&R) -> Option<G>,
        wait: impl FnOnce(&R) -> G,
    ) -> G {
        let (record, call) = self.begin();
        refuse_relock(record, call.site);
        check_order(record, call);
        let _observed = hooks::caller();
        let (guard, asked) = match attempt(&self.inner) {
            Some(guard) => (guard, None),
            None => waiting(record, call.site, access, false, || wait(&self.inner)),
        };
        acquired(record, call.site, access, asked);
        guard
    }

    /// A call that never waits.
    #[inline]
    #[track_caller]
    pub(super) fn try_acquire<G>(
        &self,
        access: Access,
        attempt: impl FnOnce(&R) -> Option<G>,
    ) -> Option<G> {
        let (record, call) = self.begin();
        let _observed = hooks::caller();
        attempt(&self.inner).inspect(|_| acquired(record, call.site, access, None))
    }

    /// A call that gives up when `wait` does.
    #[track_caller]
    pub(super) fn acquire_timed<G>(
        &self,
        access: Access,
        attempt: impl FnOnce(&R) -> Option<G>,
        wait: impl FnOnce(&R) -> Option<G>,
    ) -> Option<G> {
        let (record, call) = self.begin();
        let _observed = hooks::caller();
        let (guard, asked) = match attempt(&self.inner) {
            Some(guard) => (Some(guard), None),
            None => waiting(record, call.site, access, true, || wait(&self.inner)),
        };
        guard.inspect(|_| acquired(record, call.site, access, asked))
    }

    /// Ends a shared hold and begins an exclusive one, if `attempt` or else `wait` succeeds.
    #[track_caller]
    pub(super) fn acquire_upgrade<G, E>(
        &self,
        timed: bool,
        attempt: impl FnOnce() -> Result<G, G>,
        wait: impl FnOnce(G) -> Result<G, E>,
    ) -> Result<G, E> {
        let (record, call) = self.begin();
        let _observed = hooks::caller();
        let (guard, asked) = match attempt() {
            Ok(guard) => (Ok(guard), None),
            Err(guard) => waiting(record, call.site, Access::Exclusive, timed, || wait(guard)),
        };
        guard.inspect(|_| upgraded(record, call.site, asked))
    }

    /// Touches nothing of the lock after `unlock`, for it may be gone.
    #[inline]
    #[track_caller]
    pub(super) fn release(&self, access: Access, unlock: impl FnOnce(&R)) {
        let site = Location::caller();
        let record = self.record(site);
        let postponed = thread::with(|thread| {
            if let Some(taken_at) = end_hold(thread, record, access) {
                let is_unknown = caller::is_in_lock_api(site);
                thread.note_let_go(record.id, if is_unknown { taken_at } else { site });
            }
            thread.postponed.take_if(|(id, _)| *id == record.id)
        });
        unlock(&self.inner);
        if let Some((_, panic)) = postponed
            && !std::thread::panicking()
        {
            resume_unwind(panic);
        }
    }

    /// Before an upgrade that may wait for ever. Returns where this thread took another guard that
    /// it would wait for. It does not unwind: the caller's guard is already taken apart.
    #[track_caller]
    pub(super) fn check_upgrade(&self) -> Option<Site> {
        let (record, mut call) = self.begin();
        call.may_unwind = false;
        check_order(record, call);
        thread::with(|thread| {
            let own = thread.remove(record.id)?;
            let other = thread.find(record.id);
            thread.add(own);
            other.map(|other| site_of(other.take.site))
        })
    }

    /// Call after an upgrade that did not wait.
    #[track_caller]
    pub(super) fn upgraded_at_once(&self) {
        let (record, call) = self.begin();
        upgraded(record, call.site, None);
    }

    /// Call before readers are let in. The hold goes on.
    #[track_caller]
    pub(super) fn downgrading(&self) {
        let record = self.record(Location::caller());
        if let Some(holder) = record.holders().next() {
            record.leave(holder.since);
            let exclusive = false;
            record.sit(Seated {
                exclusive,
                ..holder
            });
        }
    }

    #[inline]
    #[track_caller]
    fn begin(&self) -> (&Record, Call) {
        let site = Location::caller();
        let call = caller::resolve(site).unwrap_or_else(|| Call {
            site: self.let_go_at().unwrap_or(site),
            may_unwind: false,
        });
        (self.record(call.site), call)
    }

    fn let_go_at(&self) -> Option<Site> {
        let id = self.used()?.id;
        thread::with(|thread| thread.let_go_at(id))
    }

    fn given_name(&self) -> Option<Label> {
        (self.name.map(Label::Name)).or(self.made_at.map(Label::Source))
    }

    #[inline]
    fn used(&self) -> Option<&Record> {
        // SAFETY: the pointer is null or keeps its record alive until `self` is dropped.
        // Acquire: pairs with the exchange in `first_use`.
        unsafe { self.record.load(Acquire).as_ref() }
    }

    #[inline]
    fn record(&self, site: Site) -> &Record {
        self.used().unwrap_or_else(|| self.first_use(site))
    }

    /// The record is registered before anyone can use it, so that a held lock is always alive.
    #[cold]
    fn first_use(&self, site: Site) -> &Record {
        let record = Arc::new(Record::new(
            self.given_name().unwrap_or(Label::Source(site)),
        ));
        fork::prepare();
        registry::add(Arc::clone(&record));
        let ours = Arc::into_raw(record).cast_mut();
        // AcqRel and Acquire: pair with this exchange in other threads and the load in `used`.
        let installed = (self.record).compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire);
        if installed.is_err() {
            // SAFETY: `ours` comes from `into_raw` above and was not shared.
            registry::retire(&*unsafe { Arc::from_raw(ours) });
        }
        self.record(site)
    }
}

impl<R> Drop for Checked<R> {
    fn drop(&mut self) {
        let record = *self.record.get_mut();
        if !record.is_null() {
            // SAFETY: `first_use` stored one count of an `Arc`, and only this takes it back.
            let record = unsafe { Arc::from_raw(record) };
            // Guards may have been forgotten.
            while thread::with(|thread| thread.remove(record.id)).is_some() {}
            registry::retire(&record);
        }
    }
}

#[inline]
#[track_caller]
fn refuse_relock(record: &Record, site: Site) {
    if let Some(hold) = thread::with(|thread| thread.find(record.id)) {
        relocked(&record.name.to_string(), site_of(hold.take.site), site);
    }
}

#[cold]
#[track_caller]
pub(super) fn relocked(name: &str, first: Site, second: Site) -> ! {
    let name = printable(name);
    panic!("`{name}` is locked again at {second} by the thread that has held it since {first}");
}

#[inline]
fn check_order(record: &Record, call: Call) {
    let wanted = record.take(call.site);
    let next_cycle = |thread: &mut thread::Thread| match thread.is_in_handler {
        true => None,
        false => {
            thread.drop_abandoned();
            thread.holds.before_waiting(wanted)
        }
    };
    while let Some(steps) = thread::with(next_cycle) {
        cycle::raise(&steps, call.may_unwind);
    }
}

/// Shows this thread as a waiter while `wait` runs. Returns also when that began.
#[cold]
fn waiting<T>(
    record: &Record,
    site: Site,
    access: Access,
    timed: bool,
    wait: impl FnOnce() -> T,
) -> (T, Option<u64>) {
    let call = Seated {
        site,
        thread: thread::with(thread::Thread::number),
        since: now(),
        exclusive: access == Access::Exclusive,
    };
    let lock = record.id;
    let _listed = waits::list(Wait { lock, call, timed });
    (wait(), Some(call.since))
}

fn upgraded(record: &Record, site: Site, asked: Option<u64>) {
    thread::with(|thread| end_hold(thread, record, Access::Shared));
    acquired(record, site, Access::Exclusive, asked);
}

#[inline]
fn acquired(record: &Record, site: Site, access: Access, asked: Option<u64>) {
    let (take, since, exclusive) = (record.take(site), now(), access == Access::Exclusive);
    let wait = asked.map(|asked| since.saturating_sub(asked));
    record.counters.acquired(take.site, wait, exclusive);
    let thread = thread::with(|thread| {
        thread.add(Hold { take, since });
        thread.number()
    });
    record.sit(Seated {
        site,
        thread,
        since,
        exclusive,
    });
}

/// Returns where the hold began.
#[inline]
fn end_hold(thread: &mut thread::Thread, record: &Record, access: Access) -> Option<Site> {
    let Hold { take, since } = thread.remove(record.id)?;
    let length = now().saturating_sub(since);
    (record.counters).releasing(take.site, length, access == Access::Exclusive);
    record.leave(since);
    Some(site_of(take.site))
}
