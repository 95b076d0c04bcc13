//! The cycles among the waits. Objects are nodes too, so that the edges stay linear in number.

use std::collections::{BTreeMap, BTreeSet};

use futexkit::wait_for::Graph;

use super::model::{Waits, Who};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Thread(u32),
    Process(u32),
    Object(usize),
    /// A holder that will never let go.
    Gone,
    /// A holder that may.
    Unknown,
}

pub struct Cycle {
    pub is_deadlock: bool,
    pub threads: Vec<u32>,
    pub objects: Vec<usize>,
}

/// What one node waits for.
struct Needs {
    nodes: Vec<Node>,
    /// Any one of them will do.
    one: bool,
    is_timed: bool,
}

pub struct Edges {
    needs: BTreeMap<Node, Needs>,
    needed_by: BTreeMap<Node, Vec<Node>>,
}

impl Edges {
    pub fn of(waits: &Waits) -> Self {
        let mut needs = BTreeMap::new();
        let mut add = |node, nodes, one, is_timed| {
            needs.insert(
                node,
                Needs {
                    nodes,
                    one,
                    is_timed,
                },
            );
        };
        for (&id, wait) in &waits.waits {
            add(
                Node::Thread(id),
                vec![Node::Object(wait.object)],
                false,
                wait.is_timed,
            );
        }
        let mut processes = BTreeSet::new();
        for (index, object) in waits.objects.iter().enumerate() {
            let holders = object.holders.iter().map(|holder| match holder.who {
                Who::Thread { id } => Node::Thread(id),
                Who::Process { id, .. } => {
                    processes.insert(id);
                    Node::Process(id)
                }
                Who::Gone { .. } => Node::Gone,
                Who::Unplaced { .. } | Who::Readers { .. } => Node::Unknown,
            });
            add(
                Node::Object(index),
                holders.collect(),
                object.needs_one,
                false,
            );
        }
        for id in processes {
            let live = waits.threads_of(id).filter(|it| !it.has_exited());
            add(
                Node::Process(id),
                live.map(|it| Node::Thread(it.id)).collect(),
                true,
                false,
            );
        }
        let mut needed_by = BTreeMap::<_, Vec<_>>::new();
        for (&node, needs) in &needs {
            for &needed in &needs.nodes {
                needed_by.entry(needed).or_default().push(node);
            }
        }
        Self { needs, needed_by }
    }

    /// The nodes that cannot go on, even if all others do.
    fn blocked(&self, after_timeouts: bool) -> BTreeSet<Node> {
        let mut missing = BTreeMap::from([(Node::Gone, 1)]);
        for (&node, needs) in &self.needs {
            if !(needs.nodes.is_empty() || needs.is_timed && after_timeouts) {
                missing.insert(node, if needs.one { 1 } else { needs.nodes.len() });
            }
        }
        let needed = self.needed_by.keys().copied();
        let mut free: Vec<_> = needed.filter(|it| !missing.contains_key(it)).collect();
        while let Some(node) = free.pop() {
            for waiter in self.needed_by.get(&node).into_iter().flatten() {
                match missing.get_mut(waiter) {
                    Some(1) => free.extend(missing.remove_entry(waiter).map(|(it, _)| it)),
                    Some(count) => *count -= 1,
                    None => {}
                }
            }
        }
        missing.into_keys().collect()
    }

    /// Deadlocks first.
    pub fn cycles(&self) -> Vec<Cycle> {
        let (now, for_good) = (self.blocked(false), self.blocked(true));
        let mut graph = Graph::default();
        for (node, needs) in self.needs.iter().filter(|(node, _)| now.contains(node)) {
            for &needed in &needs.nodes {
                graph.add(*node, needed, !for_good.contains(node));
            }
        }
        let cycles = graph.cycles().into_iter().map(|found| {
            let (mut threads, mut objects) = (Vec::new(), Vec::new());
            for node in found.nodes {
                match node {
                    Node::Thread(id) => threads.push(id),
                    Node::Object(index) => objects.push(index),
                    _ => {}
                }
            }
            Cycle {
                is_deadlock: found.is_deadlock,
                threads,
                objects,
            }
        });
        cycles.collect()
    }

    /// The objects that `threads` wait for, then those that keep the holders waiting, and so on.
    /// Last come those whose holders wait for any of these, as far as `follows` allows.
    pub fn around(&self, threads: &[u32], follows: impl Fn(usize) -> bool) -> Vec<usize> {
        let mut found: Vec<_> = threads.iter().copied().map(Node::Thread).collect();
        let mut seen: BTreeSet<_> = found.iter().copied().collect();
        for backwards in [false, true] {
            let mut next = 0;
            while let Some(node) = found.get(next) {
                let others = match backwards {
                    false => self.needs.get(node).map(|needs| &needs.nodes),
                    true => self.needed_by.get(node),
                };
                found.extend(others.into_iter().flatten().filter(|&&other| match other {
                    Node::Gone | Node::Unknown => false,
                    Node::Object(index) if backwards && !follows(index) => false,
                    _ => seen.insert(other),
                }));
                next += 1;
            }
        }
        let object = |node| match node {
            Node::Object(index) => Some(index),
            _ => None,
        };
        found.into_iter().filter_map(object).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::waits::model::{Holder, Kind, Object, Wait};

    /// Each thread, counted from 0, waits for an object of its own. Returns whether each cycle is
    /// a deadlock.
    fn verdicts(threads: &[(Kind, &[u32], bool)]) -> Vec<bool> {
        let mut waits = Waits::default();
        for (index, &(kind, holders, is_timed)) in threads.iter().enumerate() {
            let mut object = Object::new(kind, String::new(), None);
            (object.holders).extend(holders.iter().map(|&id| Holder::new(Who::Thread { id })));
            waits.objects.push(object);
            let wait = Wait {
                object: index,
                site: Vec::new(),
                is_timed,
                nanos: None,
            };
            waits.waits.insert(index as u32, wait);
        }
        Vec::from_iter(Edges::of(&waits).cycles().iter().map(|it| it.is_deadlock))
    }

    #[test]
    fn a_lock_needs_all_its_holders_and_a_semaphore_one() {
        let back = (Kind::Mutex, &[0][..], false);
        assert_eq!(verdicts(&[(Kind::Rwlock, &[1, 9], false), back]), [true]);
        assert_eq!(
            verdicts(&[(Kind::Semaphore, &[1, 9], false), back]),
            [false; 0]
        );
        let both = (Kind::Semaphore, &[1, 2][..], false);
        assert_eq!(verdicts(&[both, back, back]), [true]);
        assert_eq!(verdicts(&[both, back, (Kind::Mutex, &[0], true)]), [false]);
    }
}
