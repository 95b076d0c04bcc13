//! The locks that one thread holds.

use super::graph::{self, Step};
use super::{Id, Take};

/// A lock that a thread holds.
#[derive(Clone, Copy, Debug)]
pub struct Hold {
    /// The call that took it.
    pub take: Take,
    /// When, by [`now`](super::now), or zero if holds are not timed.
    pub since: u64,
}

/// One thread's locks. It has no destructor, so it can serve to the very end of the thread.
#[derive(Debug)]
pub struct Holds {
    /// Oldest first. The first `len` are filled.
    holds: [Option<Hold>; Self::CAPACITY],
    len: usize,
    /// Edges that the graph is known to have, by hash. They spare most calls its lock.
    learnt: [Option<(Id, Id)>; 64],
}

impl Holds {
    /// How many locks of one thread are followed.
    pub const CAPACITY: usize = 64;

    /// A thread that holds nothing.
    pub const fn new() -> Self {
        Self {
            holds: [None; _],
            len: 0,
            learnt: [None; _],
        }
    }

    /// Call before a lock call that may wait for ever. Returns a cycle that it closes.
    ///
    /// Every held lock gets an edge, not only the newest: that one may have been taken by a
    /// try-lock, which has no edge leading to it, or may be dropped later. If several edges close
    /// cycles, each further call returns the next.
    #[inline]
    pub fn before_waiting(&mut self, wanted: Take) -> Option<Vec<Step>> {
        for held in self.holds[..self.len].iter().rev().flatten() {
            let edge = (held.take.id, wanted.id);
            let known = &mut self.learnt[self.place(edge)];
            if edge.0 != edge.1 && known.replace(edge) != Some(edge) {
                let held = held.take;
                if let Some(cycle) = graph::learn(Step { held, wanted }) {
                    return Some(cycle);
                }
            }
        }
        None
    }

    /// Whether [`Self::before_waiting`] would have nothing to tell the graph.
    #[inline]
    pub fn has_learnt(&self, wanted: Id) -> bool {
        let is_known = |edge| self.learnt[self.place(edge)] == Some(edge);
        self.ids()
            .all(|held| held == wanted || is_known((held, wanted)))
    }

    #[inline]
    fn place(&self, (from, to): (Id, Id)) -> usize {
        from.0.get().wrapping_mul(31).wrapping_add(to.0.get()) as usize % self.learnt.len()
    }

    /// Call if the graph may have been emptied, so that its edges are learnt again.
    pub fn unlearn(&mut self) {
        self.learnt.fill(None);
    }

    /// Returns false if there is no room, and the hold is not followed.
    #[inline]
    pub fn acquired(&mut self, hold: Hold) -> bool {
        let Some(slot) = self.holds.get_mut(self.len) else {
            return false;
        };
        *slot = Some(hold);
        self.len += 1;
        true
    }

    /// Ends the newest hold of the lock, if it is followed.
    #[inline]
    pub fn released(&mut self, id: Id) -> Option<Hold> {
        let index = self.position(id)?;
        let hold = self.holds[index];
        self.len -= 1;
        if index != self.len {
            self.holds.copy_within(index + 1..=self.len, index);
        }
        hold
    }

    /// The locks held, oldest first.
    #[inline]
    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.holds[..self.len].iter().flatten().map(|h| h.take.id)
    }

    /// Ends the holds of every lock that `keep` refuses.
    pub fn retain(&mut self, mut keep: impl FnMut(Id) -> bool) {
        for index in 0..std::mem::take(&mut self.len) {
            if let Some(hold) = self.holds[index].filter(|hold| keep(hold.take.id)) {
                self.acquired(hold);
            }
        }
    }

    /// The newest hold of the lock.
    #[inline]
    pub fn find(&self, id: Id) -> Option<Hold> {
        self.holds[self.position(id)?]
    }

    #[inline]
    fn position(&self, id: Id) -> Option<usize> {
        let is_it = |hold: &Option<Hold>| hold.is_some_and(|hold| hold.take.id == id);
        self.holds[..self.len].iter().rposition(is_it)
    }
}

impl Default for Holds {
    fn default() -> Self {
        Self::new()
    }
}
