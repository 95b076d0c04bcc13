//! The order in which the whole process has taken its locks.
//!
//! An edge from A to B says that some thread was ready to wait for B while it held A. A cycle
//! means that those threads could have waited for each other. Each cycle is found when its last
//! edge is added, and an edge is added once, so nothing is reported twice.
//!
//! Locks are ranked so that edges lead upwards, as in Pearce and Kelly's dynamic topological
//! sort. A new edge that agrees with the ranks then needs no search.
//!
//! An edge that closes a cycle cannot agree, and the ranks say nothing of a way back over it. So the
//! locks that lead to such an edge are marked, as are those that it leads to, and only an edge from
//! the second kind to the first needs a search.

use std::cell::Cell;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Write};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::sync::OnceLock;

use super::counters::GATES;
use super::{Id, Lock, Take};

/// Trades memory, at under 400 bytes each, against the pairs that go unchecked.
const MOST_EDGES: usize = 1 << 18;
/// In edges visited, while there is a cycle: what each new pair adds to the allowance for
/// searches, and the most that is saved up. They trade time against further cycles.
const WORK_PER_PAIR: u64 = 8;
const MOST_SAVED: u64 = 1 << 20;

const FULL: &str = "more than 262144 pairs of locks: the order of further pairs is not checked";
const TANGLED: &str = "the lock-order cycles are too costly to search: further ones may be missed";

static GRAPH: Lock<Graph> = Lock::new(Graph::new());
static ON_LIMIT: OnceLock<fn(&'static str)> = OnceLock::new();

/// An edge, with the calls that first made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// How the thread came to hold the first lock.
    pub held: Take,
    /// How it went on to ask for the second.
    pub wanted: Take,
}

struct Graph {
    /// Only locks with an edge have a node.
    nodes: BTreeMap<Id, Node>,
    /// Boxed, since a tree's nodes are half empty.
    edges: BTreeMap<(Id, Id), Box<Step>>,
    reversed: BTreeSet<(Id, Id)>,
    /// The edges that could not be ranked. Every other leads to a higher rank.
    closing: BTreeSet<(Id, Id)>,
    /// No rank is further from zero.
    extent: i64,
    /// The value of a mark. It changes when the last closing edge goes, which clears them all.
    era: u64,
    /// How many edges have been visited, and the count at which searching stops.
    work: Cell<u64>,
    allowance: u64,
    limits_reached: Vec<&'static str>,
}

struct Node {
    /// No two nodes have the same.
    rank: i64,
    /// By [`Way`]: a walk that way from a closing edge gets here, or once did.
    marks: [u64; 2],
}

#[derive(Clone, Copy)]
enum Way {
    Forwards,
    Backwards,
}

/// Has `tell` called, in place of a line on standard error, when a limit is first reached.
pub fn on_limit(tell: fn(&'static str)) {
    _ = ON_LIMIT.set(tell);
}

/// Learns `step`. Returns the shortest cycle that it closes, starting with it, if it is new.
pub(super) fn learn(step: Step) -> Option<Vec<Step>> {
    let mut graph = GRAPH.lock();
    let limit = match graph.learn(step) {
        Ok(cycle) => return cycle,
        Err(limit) if graph.limits_reached.contains(&limit) => return None,
        Err(limit) => limit,
    };
    graph.limits_reached.push(limit);
    drop(graph);
    match ON_LIMIT.get() {
        Some(tell) => tell(limit),
        None => _ = writeln!(io::stderr(), "futexkit: warning: {limit}"),
    }
    None
}

/// Removes a lock that has ended. No deadlock can pass through it any more.
pub fn forget(id: Id) {
    GRAPH.lock().forget(id);
}

/// Empties the graph in a forked child, if the fork caught another thread in it.
///
/// # Safety
///
/// No thread of this process is using the graph.
pub unsafe fn recover_from_fork() {
    // SAFETY: the caller's promise.
    unsafe { GRAPH.reset_if_held(Graph::new()) };
}

fn starting_at(id: Id) -> RangeInclusive<(Id, Id)> {
    (id, Id(NonZeroU64::MIN))..=(id, Id(NonZeroU64::MAX))
}

impl Graph {
    const fn new() -> Self {
        Self {
            nodes: BTreeMap::new(),
            edges: BTreeMap::new(),
            reversed: BTreeSet::new(),
            closing: BTreeSet::new(),
            extent: 0,
            era: 1,
            work: Cell::new(0),
            allowance: 0,
            limits_reached: Vec::new(),
        }
    }

    /// The error is the limit that kept the edge out.
    fn learn(&mut self, step: Step) -> Result<Option<Vec<Step>>, &'static str> {
        let (from, to) = (step.held.id, step.wanted.id);
        if self.edges.contains_key(&(from, to)) {
            return Ok(None);
        }
        if self.edges.len() >= MOST_EDGES {
            return Err(FULL);
        }
        let most = self.work.get() + MOST_SAVED;
        self.allowance = match self.closing.is_empty() {
            true => most,
            false => most.min(self.allowance + WORK_PER_PAIR),
        };
        let marked = [(from, Way::Forwards), (to, Way::Backwards)];
        let [is_after, is_before] = marked.map(|(id, way)| self.is_marked(id, way));
        let may_return = is_after && is_before;
        let descends = || Some(self.nodes.get(&from)?.rank > self.nodes.get(&to)?.rank);
        if self.work.get() > self.allowance && (may_return || descends() == Some(true)) {
            return Err(TANGLED);
        }
        self.add_node(from, -1);
        self.add_node(to, 1);
        self.edges.insert((from, to), Box::new(step));
        self.reversed.insert((to, from));
        let closes = !self.rank_upwards(from, to);
        if closes {
            self.closing.insert((from, to));
        }
        if closes || is_after {
            self.mark(to, Way::Forwards);
        }
        if closes || is_before {
            self.mark(from, Way::Backwards);
        }
        let way_back = (closes || may_return)
            .then(|| self.path(to, from))
            .flatten();
        Ok(way_back.map(|steps| [step].into_iter().chain(steps).collect()))
    }

    fn forget(&mut self, id: Id) {
        if self.nodes.remove(&id).is_none() {
            return;
        }
        for neighbour in self.all_neighbours(id).collect::<Vec<_>>() {
            for (from, to) in [(id, neighbour), (neighbour, id)] {
                self.edges.remove(&(from, to));
                self.reversed.remove(&(to, from));
                self.era += u64::from(self.closing.remove(&(from, to)) && self.closing.is_empty());
            }
            if self.all_neighbours(neighbour).next().is_none() {
                self.nodes.remove(&neighbour);
            }
        }
    }

    fn all_neighbours(&self, id: Id) -> impl Iterator<Item = Id> {
        let after = self.edges.range(starting_at(id)).map(|(edge, _)| edge);
        (after.chain(self.reversed.range(starting_at(id)))).map(|edge| edge.1)
    }

    /// Counts them as work.
    fn neighbours(&self, id: Id, way: Way) -> impl Iterator<Item = Id> {
        let (after, before) = match way {
            Way::Forwards => (self.edges.range(starting_at(id)), Default::default()),
            Way::Backwards => (Default::default(), self.reversed.range(starting_at(id))),
        };
        (after.map(|(edge, _)| edge).chain(before).map(|edge| edge.1))
            .inspect(|_| self.work.set(self.work.get() + 1))
    }

    /// A new node ranks below all others if `side` is -1, and above them if it is 1.
    fn add_node(&mut self, id: Id, side: i64) {
        self.nodes.entry(id).or_insert_with(|| {
            self.extent += 1;
            let (rank, marks) = (side * self.extent, [0; 2]);
            Node { rank, marks }
        });
    }

    fn is_marked(&self, id: Id, way: Way) -> bool {
        !self.closing.is_empty()
            && (self.nodes.get(&id)).is_some_and(|node| node.marks[way as usize] == self.era)
    }

    /// Marks `start` and all that it reaches. An era's marking visits each edge once a way.
    fn mark(&mut self, start: Id, way: Way) {
        let mut pending = vec![start];
        while let Some(id) = pending.pop() {
            if let Some(node) = self.nodes.get_mut(&id)
                && std::mem::replace(&mut node.marks[way as usize], self.era) != self.era
            {
                pending.extend(self.neighbours(id, way));
            }
        }
    }

    /// Ranks `from` below `to`, and keeps every upward edge so. Returns false, with nothing
    /// changed, if upward edges lead from `to` to `from`.
    fn rank_upwards(&mut self, from: Id, to: Id) -> bool {
        let (low, high) = (self.nodes[&to].rank, self.nodes[&from].rank);
        if high < low {
            return true;
        }
        let later = self.reach(to, high, Way::Forwards);
        if later.contains_key(&high) {
            return false;
        }
        let earlier = self.reach(from, low, Way::Backwards);
        let ranks: BTreeSet<i64> = earlier.keys().chain(later.keys()).copied().collect();
        for (id, rank) in earlier.values().chain(later.values()).zip(ranks) {
            self.nodes.entry(*id).and_modify(|node| node.rank = rank);
        }
        true
    }

    /// By rank: `start`, and all that it reaches in steps towards the rank `limit`, not past it.
    fn reach(&self, start: Id, limit: i64, way: Way) -> BTreeMap<i64, Id> {
        let mut pending = vec![(self.nodes[&start].rank, start)];
        let mut found = BTreeMap::from([pending[0]]);
        while let Some((rank, id)) = pending.pop() {
            let between = rank.min(limit)..=rank.max(limit);
            for next in self.neighbours(id, way) {
                let rank = self.nodes[&next].rank;
                if between.contains(&rank) && found.insert(rank, next).is_none() {
                    pending.push((rank, next));
                }
            }
        }
        found
    }

    /// Searches breadth first.
    fn path(&self, from: Id, to: Id) -> Option<Vec<Step>> {
        let mut reached_from = BTreeMap::new();
        let mut frontier = VecDeque::from([from]);
        while !reached_from.contains_key(&to) {
            let id = frontier.pop_front()?;
            for next in self.neighbours(id, Way::Forwards) {
                if next != from
                    && let Entry::Vacant(entry) = reached_from.entry(next)
                {
                    entry.insert(id);
                    frontier.push_back(next);
                }
            }
        }
        let step_to = |id| Some(*self.edges[&(*reached_from.get(&id)?, id)]);
        let backwards = std::iter::successors(step_to(to), |step| step_to(step.held.id));
        let mut path: Vec<Step> = backwards.collect();
        path.reverse();
        Some(path)
    }
}

/// Empties the graph and frees its lock and the counters' shared ones in a forked child, for a
/// caller that could not [`freeze`](super::freeze) them. Inherited counters must not be used again.
///
/// # Safety
///
/// No thread of this process is using the graph or any counters.
pub unsafe fn start_afresh() {
    // SAFETY: the caller's promise.
    unsafe {
        GRAPH.reset(Graph::new());
        GATES.iter().for_each(|gate| gate.reset(()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::watch::Label;

    fn id(lock: u64) -> Id {
        Id(NonZeroU64::MIN.saturating_add(lock))
    }

    /// Whether the pair closes a cycle.
    fn pair(graph: &mut Graph, from: u64, to: u64) -> Result<bool, &'static str> {
        let (lock, site) = (Label::Name("lock"), Label::Name("site"));
        let [held, wanted] = [from, to].map(id).map(|id| Take { id, lock, site });
        Ok(graph.learn(Step { held, wanted })?.is_some())
    }

    fn ordered_pairs(locks: u64) -> impl Iterator<Item = (u64, u64)> {
        (0..locks).flat_map(|to| (0..to).map(move |from| (from, to)))
    }

    #[test]
    #[cfg_attr(miri, ignore = "too slow")]
    fn a_cycle_adds_little_work_to_pairs_that_close_none() {
        for (a, b) in [(1000, 1001), (0, 1), (50, 51), (0, 1000)] {
            let mut graph = Graph::new();
            assert_eq!(pair(&mut graph, a, b), Ok(false));
            assert_eq!(pair(&mut graph, b, a), Ok(true));
            for (from, to) in ordered_pairs(100) {
                assert_eq!(pair(&mut graph, from, to), Ok(false));
            }
            assert!(graph.work.get() < 3 * graph.edges.len() as u64, "{a} {b}");
        }
    }

    #[test]
    #[cfg_attr(miri, ignore = "too slow")]
    fn searches_among_many_cycles_keep_to_their_allowance() {
        let (mut graph, mut refused) = (Graph::new(), 0);
        for (a, b) in ordered_pairs(120) {
            for (from, to) in [(a, b), (b, a)] {
                refused += u64::from(pair(&mut graph, from, to) == Err(TANGLED));
            }
        }
        // The last search may overdraw it, by a few visits to each edge.
        assert!(refused > 0 && graph.work.get() < MOST_SAVED + (WORK_PER_PAIR + 5) * 120 * 120);
    }

    #[test]
    #[cfg_attr(miri, ignore = "too slow")]
    fn a_full_graph_takes_no_pair_until_a_lock_ends() {
        let mut graph = Graph::new();
        for to in 1..=MOST_EDGES as u64 {
            assert_eq!(pair(&mut graph, 0, to), Ok(false));
        }
        assert_eq!(pair(&mut graph, 1, 0), Err(FULL));
        assert!(FULL.contains(&MOST_EDGES.to_string()));
        graph.forget(id(2));
        assert_eq!(pair(&mut graph, 1, 0), Ok(true));
    }

    #[test]
    #[cfg_attr(miri, ignore = "too slow")]
    fn a_pair_closes_a_cycle_exactly_if_there_is_a_way_back() {
        let (mut graph, mut seed) = (Graph::new(), 1u64);
        for _ in 0..20_000 {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let (from, to) = ((seed >> 32) % 12, (seed >> 48) % 12);
            if from == to || seed >> 62 == 0 {
                graph.forget(id(from));
            } else if !graph.edges.contains_key(&(id(from), id(to))) {
                let returns = graph.path(id(to), id(from)).is_some();
                assert_eq!(pair(&mut graph, from, to), Ok(returns));
            }
        }
    }
}
