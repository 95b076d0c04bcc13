//! The wait-for graph, in which the `futexkit` command and the stand-ins for parking_lot look for
//! deadlocks. Not a stable interface.
//!
//! A node is a thread, or anything that stands between two, such as a lock. The time is linear but for
//! the maps, and no chain is too long for the stack.

use std::collections::BTreeMap;

/// Who waits for whom.
#[derive(Clone, Debug)]
pub struct Graph<N> {
    indices: BTreeMap<N, usize>,
    nodes: Vec<N>,
    /// For each node, those that it waits for, and whether a timeout will end that.
    edges: Vec<Vec<(usize, bool)>>,
}

/// Nodes that all wait for each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cycle<N> {
    /// If they form one ring, each waits for the next.
    pub nodes: Vec<N>,
    /// Otherwise a timeout will end it.
    pub is_deadlock: bool,
}

impl<N> Default for Graph<N> {
    fn default() -> Self {
        Self {
            indices: BTreeMap::new(),
            nodes: Vec::new(),
            edges: Vec::new(),
        }
    }
}

impl<N: Ord + Clone> Graph<N> {
    /// `waiter` cannot go on until `awaited` does, or its time is up if `timed`.
    pub fn add(&mut self, waiter: N, awaited: N, timed: bool) {
        let [from, to] = [waiter, awaited].map(|node| {
            *self.indices.entry(node).or_insert_with_key(|node| {
                self.nodes.push(node.clone());
                self.edges.push(Vec::new());
                self.nodes.len() - 1
            })
        });
        self.edges[from].push((to, timed));
    }

    /// The deadlocks, and then the other cycles that contain none.
    pub fn cycles(&self) -> Vec<Cycle<N>> {
        let deadlocks = self.components(false);
        let mut is_deadlocked = vec![false; self.nodes.len()];
        deadlocks
            .iter()
            .flatten()
            .for_each(|&node| is_deadlocked[node] = true);
        let mut others = self.components(true);
        others.retain(|nodes| !nodes.iter().any(|&node| is_deadlocked[node]));
        let cycle = |nodes: Vec<usize>| Cycle {
            is_deadlock: is_deadlocked[nodes[0]],
            nodes: nodes.iter().map(|&node| self.nodes[node].clone()).collect(),
        };
        deadlocks.into_iter().chain(others).map(cycle).collect()
    }

    /// The strongly connected components that have an edge, by Tarjan's algorithm.
    fn components(&self, with_timed: bool) -> Vec<Vec<usize>> {
        const DONE: usize = usize::MAX;
        let awaited = |node: usize| {
            let edges = self.edges[node].iter();
            edges
                .filter(move |&&(_, timed)| with_timed || !timed)
                .map(|&(to, _)| to)
        };
        // For each node that has been reached, the lowest place in `open` that it leads to.
        let mut lowest = vec![None; self.nodes.len()];
        let (mut open, mut path, mut found) = (Vec::new(), Vec::new(), Vec::new());
        for root in 0..self.nodes.len() {
            let mut next = Some(root);
            loop {
                match next.map(|node| (node, lowest[node])) {
                    Some((node, None)) => {
                        lowest[node] = Some(open.len());
                        path.push((node, open.len(), awaited(node)));
                        open.push(node);
                    }
                    Some((_, reached)) => {
                        let Some(&(node, ..)) = path.last() else {
                            break;
                        };
                        lowest[node] = lowest[node].min(reached);
                    }
                    None => {
                        let Some((node, place, _)) = path.pop() else {
                            break;
                        };
                        if lowest[node] == Some(place) {
                            let nodes = open.split_off(place);
                            nodes.iter().for_each(|&node| lowest[node] = Some(DONE));
                            if nodes.len() > 1 || awaited(node).any(|to| to == node) {
                                found.push(nodes);
                            }
                        }
                        next = Some(node);
                        continue;
                    }
                }
                next = path.last_mut().and_then(|(.., rest)| rest.next());
            }
        }
        found
    }
}

#[cfg(all(test, not(futexkit_loom)))]
mod tests {
    use super::*;

    fn cycles(edges: impl IntoIterator<Item = (u32, u32, bool)>) -> Vec<(Vec<u32>, bool)> {
        let mut graph = Graph::default();
        edges
            .into_iter()
            .for_each(|(from, to, timed)| graph.add(from, to, timed));
        graph
            .cycles()
            .into_iter()
            .map(|it| (it.nodes, it.is_deadlock))
            .collect()
    }

    #[test]
    fn ring_is_listed_in_order_without_those_that_only_wait_for_it() {
        let edges = [(9, 1), (1, 2), (2, 3), (3, 1), (3, 8), (7, 7)].map(|(a, b)| (a, b, false));
        assert_eq!(cycles(edges), [(vec![1, 2, 3], true), (vec![7], true)]);
    }

    #[test]
    fn timed_wait_makes_no_deadlock_and_hides_none() {
        assert_eq!(cycles([(1, 2, false), (2, 1, true)]), [(vec![1, 2], false)]);
        let around_a_deadlock = [(1, 2, false), (2, 1, false), (2, 3, false), (3, 1, true)];
        assert_eq!(cycles(around_a_deadlock), [(vec![1, 2], true)]);
    }

    #[test]
    fn long_chain_has_no_cycle_until_it_is_closed() {
        let chain = || (0..50_000).map(|node| (node, node + 1, false));
        assert_eq!(cycles(chain()), []);
        assert_eq!(
            cycles(chain().chain([(50_000, 0, false)]))[0].0.len(),
            50_001
        );
    }
}
