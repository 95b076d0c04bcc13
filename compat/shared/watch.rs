//! The deadlock detector.
//!
//! A thread lists its holds privately. Before it waits it publishes that list, what it wants and
//! its backtrace. It releases nothing until it has withdrawn them. So a thread that wants what a
//! published list excludes does not have it yet, and a cycle of such threads is a deadlock.
//!
//! A reader can also be stuck behind a writer that only waits. The lists cannot show that, since
//! the reader may have got in first. So the reader itself looks at the lock, every `RECHECK`. If
//! it is closed while a published thread reads it, then a writer waits for that *witness*, and the
//! reader is stuck for as long as the witness is.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, ThreadId};
use std::time::Duration;

use backtrace::Backtrace;
use petgraph::{Graph, algo::kosaraju_scc};

use super::request::{Mode, Wait};

/// Trades a waiting reader's wake-ups against how soon its deadlock can be seen.
const RECHECK: Duration = Duration::from_millis(20);

/// A lock's address, and a way to hold it.
type Claim = (usize, Mode);

struct Waiter {
    thread: ThreadId,
    holds: Vec<Claim>,
    wants: Claim,
    timed: bool,
    /// None for a timed wait, and once the thread has been reported.
    backtrace: Option<Backtrace>,
    witness: Option<Ticket>,
}

/// Names one wait. It is never reused.
type Ticket = u64;
type Waiters = BTreeMap<Ticket, Waiter>;

static WAITERS: futexkit::Mutex<Waiters> = futexkit::Mutex::new(BTreeMap::new());

thread_local! {
    /// Locks that are taken after its destructor has run go unseen.
    static HOLDS: RefCell<Vec<Claim>> = const { RefCell::new(Vec::new()) };
}

fn address<L>(lock: &L) -> usize {
    std::ptr::from_ref(lock).addr()
}

/// Takes `lock` by way of `attempt`, and records the hold.
pub fn acquire<L>(
    lock: &L,
    mode: Mode,
    wait: Wait,
    attempt: impl Fn(Wait) -> bool,
    is_closed: impl Fn() -> bool,
) -> bool {
    let acquired = attempt(Wait::No)
        || wait != Wait::No && {
            let published = Published::new((address(lock), mode), wait != Wait::Forever);
            if wait == Wait::Forever && matches!(mode, Mode::Read | Mode::Upgradable) {
                published.look_for_witness(&is_closed);
                while !attempt(Wait::For(RECHECK)) {
                    published.look_for_witness(&is_closed);
                }
                true
            } else {
                attempt(wait)
            }
        };
    if acquired {
        hold(lock, mode);
    }
    acquired
}

/// Records a hold.
pub fn hold<L>(lock: &L, mode: Mode) {
    let mode = match mode {
        Mode::Recursive => Mode::Read,
        other => other,
    };
    _ = HOLDS.try_with(|holds| holds.borrow_mut().push((address(lock), mode)));
}

/// Forgets a hold. A recursive read is released as a plain one.
pub fn release<L>(lock: &L, mode: Mode) {
    _ = HOLDS.try_with(|holds| {
        let mut holds = holds.borrow_mut();
        if let Some(index) = holds.iter().rposition(|&it| it == (address(lock), mode)) {
            holds.remove(index);
        }
    });
}

/// This thread's entry in `WAITERS`.
struct Published(Ticket);

impl Published {
    fn new(wants: Claim, timed: bool) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let waiter = Waiter {
            thread: thread::current().id(),
            holds: (HOLDS.try_with(|holds| holds.borrow().clone())).unwrap_or_default(),
            wants,
            timed,
            backtrace: (!timed).then(Backtrace::new_unresolved),
            witness: None,
        };
        let ticket = NEXT.fetch_add(1, Relaxed);
        WAITERS.lock().insert(ticket, waiter);
        Self(ticket)
    }

    fn look_for_witness(&self, is_closed: impl Fn() -> bool) {
        let mut waiters = WAITERS.lock();
        let (lock, _) = waiters[&self.0].wants;
        // A writer that will give up opens the lock again.
        let may_open = (waiters.values()).any(|it| it.timed && it.wants == (lock, Mode::Write));
        let witness = (waiters.iter())
            .find(|(_, it)| !it.timed && it.holds.contains(&(lock, Mode::Read)))
            .map(|(&ticket, _)| ticket)
            .filter(|_| !may_open && is_closed());
        waiters.entry(self.0).and_modify(|it| it.witness = witness);
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        WAITERS.lock().remove(&self.0);
    }
}

impl Waiter {
    fn waits_for(&self, other: &Self, waiters: &Waiters) -> bool {
        let (lock, mode) = self.wants;
        let excluded_by: &[Mode] = match mode {
            Mode::Read | Mode::Recursive => &[Mode::Write],
            Mode::Upgradable => &[Mode::Write, Mode::Upgradable],
            Mode::Write => &[Mode::Write, Mode::Upgradable, Mode::Read],
        };
        let behind_writer = || self.witness.is_some_and(|it| waiters.contains_key(&it));
        (excluded_by.iter()).any(|&mode| other.holds.contains(&(lock, mode)))
            || other.wants == (lock, Mode::Write) && behind_writer()
    }
}

/// One thread of a deadlock.
pub struct DeadlockedThread {
    thread: ThreadId,
    backtrace: Backtrace,
}

impl DeadlockedThread {
    /// Which thread it is.
    pub fn thread_id(&self) -> ThreadId {
        self.thread
    }

    /// Where it waits.
    pub fn backtrace(&self) -> &Backtrace {
        &self.backtrace
    }
}

/// The groups of threads that wait for each other, with no timeout, on this crate's locks.
///
/// Each group is reported once, and its threads stay blocked. A reader that is stuck behind a
/// waiting writer goes unseen while another writer waits for that lock with a timeout.
///
/// With this feature every lock call that has to wait captures a backtrace first, which takes
/// some microseconds.
pub fn check_deadlock() -> Vec<Vec<DeadlockedThread>> {
    let mut waiters = WAITERS.lock();
    let mut graph = Graph::new();
    let nodes: Vec<_> = (waiters.iter())
        .filter(|(_, waiter)| waiter.backtrace.is_some())
        .map(|(&ticket, waiter)| (graph.add_node(ticket), waiter))
        .collect();
    for &(from, waiter) in &nodes {
        for &(to, other) in &nodes {
            if waiter.waits_for(other, &waiters) {
                graph.add_edge(from, to, ());
            }
        }
    }
    let mut report = |node| {
        let waiter = waiters.get_mut(&graph[node])?;
        Some(DeadlockedThread {
            thread: waiter.thread,
            backtrace: waiter.backtrace.take()?,
        })
    };
    let mut deadlocks: Vec<Vec<_>> = (kosaraju_scc(&graph).into_iter())
        .filter(|group| group.len() > 1 || graph.contains_edge(group[0], group[0]))
        .map(|group| group.into_iter().filter_map(&mut report).collect())
        .collect();
    drop(waiters);
    for thread in deadlocks.iter_mut().flatten() {
        thread.backtrace.resolve();
    }
    deadlocks
}
