//! What the waits add up to: cycles, abandoned locks, and hangs that are worth a report.

use std::collections::BTreeSet;
use std::fmt;

use futexkit::text::printable;
use serde::Serialize;

use super::graph::{Cycle, Edges};
use super::model::{Holder, Kind, Object, Role, Waits, Who};
use super::text::{SCREEN, at_site, title};
use crate::stacks::{self, Stack};
use crate::units::count;

/// One thread's wait, for JSON.
#[derive(Serialize)]
pub struct Waiting<'a> {
    #[serde(flatten)]
    object: &'a Object,
    timed: bool,
    site: &'a [String],
}

/// As text, it is escaped and ends with a newline.
#[derive(Serialize)]
pub struct Findings<'a> {
    cycles: Vec<Ring<'a>>,
    abandoned: Vec<&'a Object>,
    hints: &'a [String],
    #[serde(skip)]
    waits: &'a Waits,
}

#[derive(Serialize)]
struct Ring<'a> {
    /// Otherwise a timeout will end it.
    deadlock: bool,
    threads: Vec<Step<'a>>,
    #[serde(skip)]
    cycle: Cycle,
}

#[derive(Serialize)]
struct Step<'a> {
    id: u32,
    process: Option<u32>,
    wait: Option<Waiting<'a>>,
}

/// The waits around some that have lasted too long.
pub struct Hang {
    /// Whether the cycle among them, if there is one, is a deadlock.
    pub is_deadlock: Option<bool>,
    /// Empty if all has been told before.
    pub lines: Vec<String>,
    /// Every thread that it accounts for.
    pub threads: Vec<u32>,
}

impl Waits {
    pub fn waiting(&self, thread: u32) -> Option<Waiting<'_>> {
        self.waits.get(&thread).map(|wait| Waiting {
            object: &self.objects[wait.object],
            timed: wait.is_timed,
            site: &wait.site,
        })
    }

    pub fn findings(&self) -> Findings<'_> {
        let step = |&id: &u32| Step {
            id,
            process: self.threads.get(&id).map(|it| it.process),
            wait: self.waiting(id),
        };
        let ring = |cycle: Cycle| Ring {
            deadlock: cycle.is_deadlock,
            threads: cycle.threads.iter().map(step).collect(),
            cycle,
        };
        let is_gone = |holder: &Holder| matches!(holder.who, Who::Gone { .. });
        let is_abandoned = |object: &&Object| match object.needs_one {
            true => !object.holders.is_empty() && object.holders.iter().all(is_gone),
            false => object.holders.iter().any(is_gone),
        };
        Findings {
            cycles: Edges::of(self).cycles().into_iter().map(ring).collect(),
            abandoned: self.objects.iter().filter(is_abandoned).collect(),
            hints: &self.hints,
            waits: self,
        }
    }

    /// Adds to the hints what the `stacks` of the process's threads suggest.
    pub fn hint_from(&mut self, stacks: &[Stack]) {
        let is_ours = |stack: &Stack| {
            let has_no_owner =
                |id: &u32| self.awaited(*id).is_some_and(|it| it.kind == Kind::Futex);
            stack.kind == stacks::Kind::Lock
                && stack.is_in_futexkit()
                && stack.threads.iter().any(has_no_owner)
        };
        if !self.is_observed && stacks.iter().any(is_ours) {
            self.hints.push("Threads wait for futexkit's locks: build with its cargo feature `observe` to see who holds them.".into());
        }
    }

    /// Those of `threads` that want a lock or are in a deadlock, and so are not merely idle.
    pub fn not_idle(&self, threads: &[u32]) -> Vec<u32> {
        let cycles = Edges::of(self).cycles().into_iter();
        let deadlocks = cycles.filter(|it| it.is_deadlock);
        let deadlocked: BTreeSet<_> = deadlocks.flat_map(|it| it.threads).collect();
        let is_stuck =
            |id: &u32| deadlocked.contains(id) || self.awaited(*id).is_some_and(Object::is_lock);
        threads.iter().copied().filter(is_stuck).collect()
    }

    /// Explains the waits of `threads`. A lock is left out if one of its waiters `is_told`, unless
    /// it is in a cycle that has closed since.
    pub fn hang(&self, threads: &[u32], is_told: impl Fn(u32) -> bool) -> Hang {
        let edges = Edges::of(self);
        let around = edges.around(threads, |index| self.objects[index].is_lock());
        let waiters = |&index: &usize| self.objects[index].waiters.iter().copied();
        let near: BTreeSet<_> = around.iter().copied().collect();
        let mut cycles = edges.cycles();
        cycles.retain(|it| {
            near.contains(&it.objects[0]) && !it.threads.iter().all(|&id| is_told(id))
        });
        let in_cycles = cycles.iter().flat_map(|it| it.objects.iter().copied());
        let asked: BTreeSet<_> = threads.iter().copied().collect();
        let is_news = |index: &usize| {
            (self.objects[*index].is_lock() || waiters(index).any(|id| asked.contains(&id)))
                && !waiters(index).any(&is_told)
        };
        let mut seen = BTreeSet::new();
        // A chain that is too long to show whole is told from its cause outwards.
        let is_cause =
            |index: &&usize| around.len() > SCREEN / 4 && self.is_root(&self.objects[**index]);
        let nearest = Vec::from_iter(around.iter().filter(is_cause).flat_map(waiters));
        let outwards = edges.around(&nearest, |index| self.objects[index].is_lock());
        let others = outwards.into_iter().chain(around.iter().copied());
        let news: Vec<_> = (in_cycles.chain(others.filter(is_news)))
            .filter(|&index| seen.insert(index))
            .collect();
        let is_accounted = |index: &&usize| seen.contains(index) || self.objects[**index].is_lock();
        let accounted = around.iter().filter(is_accounted).flat_map(waiters);
        Hang {
            is_deadlock: cycles.first().map(|it| it.is_deadlock),
            lines: self.explain(&news, None),
            threads: accounted.chain(asked.iter().copied()).collect(),
        }
    }
}

/// A permit counts as its taker's, though programs often hand it to a worker.
const UNLESS: &str = "unless another thread releases the semaphore";

fn has_permits_out(object: &Object) -> bool {
    object.kind == Kind::Semaphore && object.is_lock()
}

impl Findings<'_> {
    fn paragraphs(&self) -> Vec<Vec<String>> {
        let waits = self.waits;
        let cycles = self.cycles.iter().map(|Ring { cycle, .. }| {
            let objects = || cycle.objects.iter().map(|&index| &waits.objects[index]);
            let headline = match cycle.is_deadlock {
                true if objects().any(has_permits_out) => format!("Deadlock, {UNLESS}:"),
                true => "Deadlock:".into(),
                false => "Cycle, until a timeout ends it:".into(),
            };
            let among = cycle.threads.iter().copied().collect();
            [vec![headline], waits.explain(&cycle.objects, Some(&among))].concat()
        });
        let abandoned = self.abandoned.iter().map(|object| {
            let gone = object.holders.iter().find_map(|holder| match holder.who {
                Who::Gone { id, .. } => Some((id, &holder.site)),
                _ => None,
            });
            let title = title(object, object.access);
            let mut lines = vec![match has_permits_out(object) {
                true => format!("Abandoned, {UNLESS}: {title}"),
                false => format!("Abandoned: {title}"),
            }];
            if let Some((id, site)) = gone {
                lines.push(format!(
                    "  thread {id} exited without unlocking it, \
                     or held it when this process was forked"
                ));
                if !site.is_empty() {
                    lines.extend(at_site("  it took the lock".into(), site));
                }
            }
            lines
        });
        let (mut paragraphs, mut length) = (Vec::new(), 0);
        for paragraph in cycles.chain(abandoned) {
            length += paragraph.len() + 1;
            paragraphs.push(paragraph);
            if length >= SCREEN {
                break;
            }
        }
        match self.cycles.len() + self.abandoned.len() - paragraphs.len() {
            0 if paragraphs.is_empty() => {
                paragraphs.extend(self.held());
                paragraphs.push(vec![
                    "No cycle among the waits whose owner is known.".into(),
                ]);
            }
            0 => {}
            more => paragraphs.push(vec![format!("And {}.", count(more, "more such finding"))]),
        }
        paragraphs.extend((!self.hints.is_empty()).then(|| self.hints.to_vec()));
        paragraphs
    }

    /// What a line for each thread cannot show: where holders took their locks, and what they
    /// wait for in other processes.
    fn held(&self) -> Option<Vec<String>> {
        let Waits {
            objects,
            threads,
            process,
            ..
        } = self.waits;
        let is_outside = |id| threads.get(id).is_some_and(|it| it.process != *process);
        let has_site = |it: &Holder| it.role == Role::Holds && !it.site.is_empty();
        let shown: Vec<_> = (0..objects.len())
            .filter(|&index| {
                let object = &objects[index];
                object.kind != Kind::Exit && object.holders.iter().any(has_site)
                    || object.is_lock() && object.waiters.iter().any(is_outside)
            })
            .collect();
        let lines = self.waits.explain(&shown, None);
        (!lines.is_empty()).then(|| [vec!["Waits for locks:".into()], lines].concat())
    }
}

impl fmt::Display for Findings<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = self.paragraphs().join(&String::new()).into_iter();
        lines.try_for_each(|line| writeln!(f, "{}", printable(&line)))
    }
}
