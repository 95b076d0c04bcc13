//! The order in which the whole process has taken its locks.
//!
//! An edge from A to B says that some thread was ready to wait for B while it held A. A cycle
//! means that those threads could have waited for each other. Each cycle is found when its last
//! edge is added, and an edge is added once, so nothing is reported twice.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use lock_api::RawMutex;

use super::{Id, Take};
use crate::Mutex;

static GRAPH: Mutex<Graph> = Mutex::new(Graph(BTreeMap::new()));

/// An edge, with the calls that first made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// How the thread came to hold the first lock.
    pub held: Take,
    /// How it went on to ask for the second.
    pub wanted: Take,
}

/// Only locks with an edge have a node.
struct Graph(BTreeMap<Id, Node>);

#[derive(Default)]
struct Node {
    after: BTreeMap<Id, Step>,
    before: BTreeSet<Id>,
}

/// Learns `step`. Returns the shortest cycle that it closes, starting with it, if it is new.
pub(super) fn learn(step: Step) -> Option<Vec<Step>> {
    let (from, to) = (step.held.id, step.wanted.id);
    let mut graph = GRAPH.lock();
    let source = graph.0.entry(from).or_default();
    let Entry::Vacant(edge) = source.after.entry(to) else {
        return None;
    };
    edge.insert(step);
    let is_reachable = !source.before.is_empty();
    graph.0.entry(to).or_default().before.insert(from);
    let way_back = is_reachable.then(|| graph.path(to, from))??;
    Some([step].into_iter().chain(way_back).collect())
}

/// Removes a lock that has ended. No deadlock can pass through it any more.
pub fn forget(id: Id) {
    let mut graph = GRAPH.lock();
    let Some(node) = graph.0.remove(&id) else {
        return;
    };
    for &neighbour in node.after.keys().chain(&node.before) {
        if let Entry::Occupied(mut entry) = graph.0.entry(neighbour) {
            let other = entry.get_mut();
            other.after.remove(&id);
            other.before.remove(&id);
            if other.after.is_empty() && other.before.is_empty() {
                entry.remove();
            }
        }
    }
}

/// Keeps other threads out of the graph and of all counters' locks until the result is dropped,
/// as a `fork` needs. The caller must not use them meanwhile.
pub fn freeze() -> impl Sized {
    (GRAPH.lock(), super::counters::freeze())
}

impl Graph {
    /// Searches breadth first.
    fn path(&self, from: Id, to: Id) -> Option<Vec<Step>> {
        let mut reached_by = BTreeMap::<Id, &Step>::new();
        let mut frontier = VecDeque::from([from]);
        while !reached_by.contains_key(&to) {
            for (&next, step) in &self.0[&frontier.pop_front()?].after {
                if next != from
                    && let Entry::Vacant(entry) = reached_by.entry(next)
                {
                    entry.insert(step);
                    frontier.push_back(next);
                }
            }
        }
        let last = reached_by.get(&to);
        let backwards = std::iter::successors(last, |step| reached_by.get(&step.held.id));
        let mut path: Vec<Step> = backwards.map(|&&step| step).collect();
        path.reverse();
        Some(path)
    }
}

/// Empties the graph in a forked child, for a caller that could not [`freeze`] it.
///
/// # Safety
///
/// No thread of this process is using the graph.
pub unsafe fn start_afresh() {
    // SAFETY: the caller's promise. Whoever held the lock stayed in the parent, and may have
    // left the contents half changed, so they are not dropped.
    unsafe {
        GRAPH.data_ptr().write(Graph(BTreeMap::new()));
        if GRAPH.is_locked() {
            GRAPH.raw().unlock(lock_api::GuardNoSend::new());
        }
    }
}
