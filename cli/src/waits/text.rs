//! The words for waits. Escape what comes from here before it reaches a terminal, unless a
//! function says that it has.

use std::collections::{BTreeMap, BTreeSet};

use futexkit::text::printable;

use super::model::{Access, Holder, Kind, Object, Role, Wait, Waits, Who};
use crate::units::{count, nanos};

/// How many threads, holders or calls are named for one object.
const NAMED: usize = 3;
/// In lines: where an explanation is cut short, so that it fits a screen.
pub const SCREEN: usize = 32;

/// `a, b, c and 2 more`.
fn some(names: impl ExactSizeIterator<Item = String>) -> String {
    let more = names.len().saturating_sub(NAMED);
    let named = Vec::from_iter(names.take(NAMED)).join(", ");
    match more {
        0 => named,
        _ => format!("{named} and {more} more"),
    }
}

/// `lead` and the call, and then a line for each of its callers.
pub fn with_callers(lead: &str, site: &[String]) -> Vec<String> {
    let indent = lead.len() - lead.trim_start().len() + 4;
    let mut frames = site.iter();
    let first = format!("{lead} {}", frames.next().map_or("", String::as_str));
    let callers = frames.map(|frame| format!("{:indent$}called from {frame}", ""));
    [first].into_iter().chain(callers).collect()
}

/// `lead`, and where the call is if that is known.
pub fn at_site(lead: String, site: &[String]) -> Vec<String> {
    match site {
        [] => vec![lead],
        _ => with_callers(&(lead + " in"), site),
    }
}

/// `mutex ledger`, or `rwlock 0x55d0 for writing`.
pub fn title(object: &Object, access: Option<Access>) -> String {
    let kind = match object.kind {
        Kind::Mutex | Kind::Signal => "mutex",
        Kind::PiMutex => "PI mutex",
        Kind::Rwlock => "rwlock",
        Kind::Semaphore => "semaphore",
        Kind::Condvar => "condition variable",
        Kind::Barrier => "barrier",
        Kind::Flock => "the flock on",
        Kind::Fcntl => "the fcntl lock on",
        Kind::Exit => "the end of thread",
        Kind::LibcLock => "libc's lock",
        Kind::Futex => "futex",
    };
    let access = access.map_or("", |access| match access {
        Access::Read => " for reading",
        Access::Write => " for writing",
        Access::Upgradable => " for upgradable reading",
        Access::Upgrade => " for an upgrade",
    });
    format!("{kind} {}{access}", object.name)
}

impl Waits {
    /// A few words that can follow the thread's name, escaped.
    pub fn doing(&self, id: u32) -> String {
        let text = match (self.waits.get(&id), self.woken.get(&id)) {
            (Some(wait), _) => format!("waiting {}", self.aim(&[id], wait, |_| true)),
            (None, Some(word)) => format!("just woken from futex {word}"),
            (None, None) => self
                .threads
                .get(&id)
                .map(|it| it.doing())
                .unwrap_or_default(),
        };
        printable(&text).to_string()
    }

    /// `7 (name)`, with its process if that is another.
    fn thread(&self, id: u32) -> String {
        match self.threads.get(&id) {
            Some(it) if it.process == self.process => format!("{id} ({})", it.name),
            Some(it) => format!("{id} ({}) of process {}", it.name, it.process),
            None => id.to_string(),
        }
    }

    /// `thread 7 (a) is`, or `threads 7 (a), 8 (b), 9 (c) and 2 more are`.
    fn subject(&self, ids: &[u32], [one, many]: [&str; 2]) -> String {
        let named = some(ids.iter().map(|&id| self.thread(id)));
        match ids.len() {
            1 => format!("thread {named} {one}"),
            _ => format!("threads {named} {many}"),
        }
    }

    /// What a thread does, without the holders of what it waits for.
    fn briefly(&self, id: u32) -> Option<String> {
        Some(match self.awaited(id) {
            Some(it) if it.kind == Kind::Exit => {
                format!("in pthread_join, waiting for thread {}", it.name)
            }
            Some(it) if it.kind != Kind::Futex => format!("waiting for {}", title(it, it.access)),
            _ => self.threads.get(&id)?.doing(),
        })
    }

    fn holder(&self, holder: &Holder, waiters: &[u32]) -> String {
        let doing = |id| {
            self.briefly(id)
                .map(|it| format!(", {it}"))
                .unwrap_or_default()
        };
        let is_outside = |id| (self.threads.get(&id)).is_some_and(|it| it.process != self.process);
        match &holder.who {
            Who::Thread { id } if waiters == [*id] => "itself".into(),
            Who::Thread { id } if is_outside(*id) && !self.waits.contains_key(id) => {
                format!("thread {}{}", self.thread(*id), doing(*id))
            }
            Who::Thread { id } => format!("thread {}", self.thread(*id)),
            Who::Process { id, name, taken_by } => {
                let mut text = format!("process {id} ({name})");
                if let Some(taker) = taken_by {
                    text += &format!(", which inherited it from process {taker}");
                }
                let mut threads = self.threads_of(*id);
                match (threads.next(), threads.next()) {
                    (Some(only), None) if !self.waits.contains_key(&only.id) => {
                        text + &doing(only.id)
                    }
                    _ => text,
                }
            }
            Who::Gone { id, .. } => format!("thread {id}, which is gone"),
            Who::Unplaced { id } => {
                format!("a thread with id {id} in its own PID namespace, which may have exited")
            }
            Who::Readers { count: readers } => count(*readers as usize, "reader"),
        }
    }

    /// What follows "waiting": the object, and those of its holders that are `shown`.
    fn aim(&self, waiters: &[u32], wait: &Wait, shown: impl Fn(&Holder) -> bool) -> String {
        let object = &self.objects[wait.object];
        let name = title(object, object.access);
        // A lock with thousands of readers may have as many waiters.
        let first = object.holders.first();
        let holders = some(object.holders.iter().map(|it| self.holder(it, waiters)));
        let mut text = match (object.kind, first.filter(|it| shown(it)).map(|it| it.role)) {
            (Kind::Futex, _) => format!("on {name}, no owner known"),
            (Kind::Exit, _) => format!("for {holders} to exit"),
            (_, None) => format!("for {name}"),
            (_, Some(Role::Holds)) => format!("for {name}, held by {holders}"),
            (_, Some(Role::IsAhead)) => format!("for {name}, behind {holders}"),
            (_, Some(Role::MayPost)) => format!("for {name}, shared with {holders}"),
        };
        if wait.is_timed {
            text += ", with a timeout";
        }
        let thread = self.threads.get(&waiters[0]);
        if let Some(stopped) = thread.filter(|it| matches!(it.state, 'T' | 't')) {
            text += &format!("; {}", stopped.doing());
        }
        text
    }

    /// Where a holder took the object, and what it is doing instead of letting it go.
    fn hold(&self, object: &Object, holder: &Holder) -> Vec<String> {
        let (name, then) = match &holder.who {
            Who::Gone { id, name } => (
                format!(
                    "{id}{}",
                    name.as_ref()
                        .map(|it| format!(" ({it})"))
                        .unwrap_or_default()
                ),
                vec!["    and has exited without releasing it".into()],
            ),
            &Who::Thread { id } => (
                self.thread(id),
                match self
                    .waits
                    .get(&id)
                    .map(|wait| (wait, &self.objects[wait.object]))
                {
                    _ if holder.role == Role::IsAhead => Vec::new(),
                    Some((wait, next)) if !matches!(next.kind, Kind::Exit | Kind::Futex) => {
                        let lead = format!("    and now waits for {}", title(next, next.access));
                        // A lock gets lines of its own.
                        at_site(lead, if next.is_lock() { &[] } else { &wait.site })
                    }
                    _ => Vec::from_iter(self.briefly(id).map(|it| format!("    and is now {it}"))),
                },
            ),
            _ => return Vec::new(),
        };
        let verb = match holder.role {
            Role::IsAhead => "is ahead in the queue, and wants",
            _ => "took",
        };
        let lead = format!("  thread {name} {verb} {}", title(object, holder.access));
        [at_site(lead, &holder.site), then].concat()
    }

    /// Who waits for the object, and who holds it. With `among`, only those threads' waits.
    fn block(&self, object: &Object, among: Option<&BTreeSet<u32>>) -> Vec<String> {
        let is_among = |id: &u32| among.is_none_or(|among| among.contains(id));
        let mut by_call = BTreeMap::<_, Vec<u32>>::new();
        for id in object.waiters.iter().copied().filter(is_among) {
            let wait = &self.waits[&id];
            by_call
                .entry((&wait.site, wait.is_timed))
                .or_default()
                .push(id);
        }
        // Holders whose calls are known get lines of their own.
        let has_sites = object.holders.iter().any(|it| !it.site.is_empty());
        let mut lines = Vec::new();
        for ids in by_call.values().take(NAMED) {
            let wait = &self.waits[&ids[0]];
            let subject = match ids.iter().filter_map(|id| self.waits[id].nanos).max() {
                Some(time) => {
                    let subject = self.subject(ids, ["has waited", "have waited up to"]);
                    format!("{subject} {}", nanos(time as f64))
                }
                None => self.subject(ids, ["is waiting", "are waiting"]),
            };
            let aim = self.aim(ids, wait, |_| !has_sites);
            let comma = if aim.contains(", ") && !wait.site.is_empty() {
                ","
            } else {
                ""
            };
            lines.extend(at_site(format!("  {subject} {aim}{comma}"), &wait.site));
        }
        let elsewhere: usize = by_call.values().skip(NAMED).map(Vec::len).sum();
        if elsewhere > 0 {
            lines.push(format!(
                "  and {} in other calls",
                count(elsewhere, "thread")
            ));
        }
        let mut holders = Vec::from_iter(object.holders.iter().filter(|_| has_sites));
        holders.sort_by_key(|it| !matches!(it.who, Who::Thread { id } if is_among(&id)));
        lines.extend(
            holders
                .iter()
                .take(NAMED)
                .flat_map(|it| self.hold(object, it)),
        );
        if holders.len() > NAMED {
            lines.push(format!(
                "  and {}",
                count(holders.len() - NAMED, "more holder")
            ));
        }
        if object.holders.is_empty() && matches!(object.kind, Kind::Mutex | Kind::Rwlock) {
            let causes = "it may be in another process, or have taken the lock before a fork";
            lines.push(format!("  no holder is known: {causes}"));
        }
        lines
    }

    /// Whether a chain of waits ends at the object, which makes it the cause of the rest.
    pub(super) fn is_root(&self, object: &Object) -> bool {
        let waits = |holder: &Holder| match holder.who {
            Who::Thread { id } => self.awaited(id).is_some_and(Object::is_lock),
            _ => false,
        };
        !object.holders.iter().any(waits)
    }

    /// The lines for `objects`, or for as many of the causes and then the first as fit a screen.
    pub(super) fn explain(&self, objects: &[usize], among: Option<&BTreeSet<u32>>) -> Vec<String> {
        let object = |place: usize| &self.objects[objects[place]];
        let mut places = Vec::from_iter(0..objects.len());
        places.sort_by_cached_key(|&place| among.is_some() || !self.is_root(object(place)));
        let (mut blocks, mut length) = (BTreeMap::new(), 0);
        for &place in &places {
            let block = self.block(object(place), among);
            length += block.len();
            if length > SCREEN && !blocks.is_empty() {
                break;
            }
            blocks.insert(place, block);
        }
        let rest = places[blocks.len()..].iter();
        let rest: usize = rest.map(|&place| object(place).waiters.len()).sum();
        let mut lines = Vec::from_iter(blocks.into_values().flatten());
        if rest > 0 {
            lines.push(format!(
                "  and {}, not shown",
                count(rest, "more waiting thread")
            ));
        }
        lines
    }

    /// Every blocked thread of the process, those that want a lock first.
    pub fn everything(&self) -> Vec<String> {
        let is_own = |id: &u32| (self.threads.get(id)).is_none_or(|it| it.process == self.process);
        let is_plain = |id: &u32| self.waits[id].site.is_empty();
        let (locks, others): (Vec<_>, Vec<_>) = (0..self.objects.len())
            .filter(|&index| {
                let Object { kind, waiters, .. } = &self.objects[index];
                let is_bare =
                    matches!(kind, Kind::Exit | Kind::Futex) && waiters.iter().all(is_plain);
                !is_bare && waiters.iter().any(is_own)
            })
            .partition(|&index| self.objects[index].is_lock());
        let mut told = BTreeSet::<u32>::new();
        for object in locks.iter().chain(&others).map(|&it| &self.objects[it]) {
            told.extend(&object.waiters);
            told.extend(object.holders.iter().filter_map(|it| match &it.who {
                Who::Thread { id } if !it.site.is_empty() => Some(id),
                _ => None,
            }));
        }
        let mut rest = BTreeMap::<_, Vec<_>>::new();
        for thread in self.own_threads() {
            if thread.state != 'R' && !thread.has_exited() && !told.contains(&thread.id) {
                let doing = self.briefly(thread.id).unwrap_or_default();
                rest.entry(doing).or_default().push(thread.id);
            }
        }
        let mut lines = [self.explain(&locks, None), self.explain(&others, None)].concat();
        let line =
            |(doing, ids): (_, &Vec<_>)| format!("  {} {doing}", self.subject(ids, ["is", "are"]));
        lines.extend(rest.iter().take(SCREEN).map(line));
        let unlisted: usize = rest.values().skip(SCREEN).map(Vec::len).sum();
        if unlisted > 0 {
            lines.push(format!(
                "  and {}, not shown",
                count(unlisted, "more thread")
            ));
        }
        lines
    }
}
