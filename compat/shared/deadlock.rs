//! Finds deadlocks among the waits that `watch.rs` publishes.

use std::collections::HashSet;
use std::thread::ThreadId;

use backtrace::Backtrace;
use futexkit::MutexGuard;
use futexkit::wait_for::Graph;

use super::request::{Claim, Mode};
use super::watch::{self, Waiter};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    /// An index among the waiters.
    Thread(usize),
    /// All that hold a lock in one way.
    Holders(Claim),
    /// All that wait to write a lock.
    Writers(usize),
}

/// Of the waits that have no timeout and have not been reported.
fn graph(waiters: &[(Claim, MutexGuard<'_, Waiter>)]) -> Graph<Node> {
    let tickets: HashSet<_> = waiters.iter().map(|(_, it)| it.ticket()).collect();
    let mut graph = Graph::default();
    for (index, &((lock, mode), ref waiter)) in waiters.iter().enumerate() {
        if waiter.mark.is_none() {
            continue;
        }
        let thread = Node::Thread(index);
        let excluded_by: &[Mode] = match mode {
            Mode::Read | Mode::Recursive => &[Mode::Write],
            Mode::Upgradable => &[Mode::Write, Mode::Upgradable],
            Mode::Write => &[Mode::Write, Mode::Upgradable, Mode::Read],
        };
        for &mode in excluded_by {
            graph.add(thread, Node::Holders((lock, mode)), false);
        }
        for &hold in &waiter.holds {
            graph.add(Node::Holders(hold), thread, false);
        }
        if mode == Mode::Write {
            graph.add(Node::Writers(lock), thread, false);
        }
        if waiter.witness.is_some_and(|it| tickets.contains(&it)) {
            graph.add(thread, Node::Writers(lock), false);
        }
    }
    graph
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
/// On x86-64 backtraces are captured here. Elsewhere a writer, and a thread that holds another lock,
/// captures one before it waits, which takes some microseconds and a lock of the crate `backtrace`. The
/// child of a `fork` can inherit that lock held.
pub fn check_deadlock() -> Vec<Vec<DeadlockedThread>> {
    let mut deadlocks: Vec<Vec<_>> = watch::with_waiters(|waiters| {
        let cycles = graph(waiters).cycles();
        let mut report = |node| {
            let Node::Thread(index) = node else {
                return None;
            };
            let waiter = &mut waiters[index].1;
            // SAFETY: the marked body ends by withdrawing its wait, which `with_waiters` holds off.
            let backtrace = unsafe { waiter.mark.take()?.backtrace() };
            let thread = waiter.thread;
            Some(DeadlockedThread { thread, backtrace })
        };
        (cycles.into_iter())
            .map(|cycle| cycle.nodes.into_iter().filter_map(&mut report).collect())
            .collect()
    });
    for thread in deadlocks.iter_mut().flatten() {
        thread.backtrace.resolve();
    }
    deadlocks
}
