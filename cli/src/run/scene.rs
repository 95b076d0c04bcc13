//! What the board of one process shows: who waits for what, and who holds that.

use std::collections::{BTreeMap, HashMap};

use futexkit_wire::{Call, Entry, Kind};

use super::names::Names;
use crate::waits::notes::{self, Access, Board, Note, Notes};

#[derive(Default)]
pub struct Scene {
    entries: Vec<Entry>,
    /// For each thread that is in a wait, the index of its entry.
    waiting: BTreeMap<u32, usize>,
    /// For each object that is held: whether to wait for it is to join a live thread.
    held: HashMap<u64, bool>,
}

fn last_name(entry: &Entry) -> Option<String> {
    let bytes = entry.last_name.map(u64::to_ne_bytes).concat();
    let name = bytes.split(|&byte| byte == 0).next()?;
    (!name.is_empty()).then(|| String::from_utf8_lossy(name).into())
}

fn holds(entry: &Entry) -> impl Iterator<Item = Call> {
    let calls = (entry.holds.iter().take(entry.used as usize)).map(|hold| hold.call);
    calls.filter(|call| match call.kind() {
        // Workers that have each taken a unit and come back for more are merely idle.
        Some(Kind::Semaphore | Kind::Life) => entry.wait.object != call.object,
        kind => kind.is_some(),
    })
}

impl Scene {
    pub fn new(entries: Vec<Entry>) -> Self {
        let (mut waiting, mut held) = (BTreeMap::new(), HashMap::new());
        for (index, entry) in entries.iter().enumerate() {
            waiting.extend(entry.wait.kind().map(|_| (entry.thread as u32, index)));
            for call in holds(entry) {
                let is_join = call.kind() == Some(Kind::Life) && last_name(entry).is_none();
                *held.entry(call.object).or_default() |= is_join;
            }
        }
        Self {
            entries,
            waiting,
            held,
        }
    }

    /// The thread's entry, if it is in a wait.
    pub fn wait(&self, thread: u32) -> Option<&Entry> {
        Some(&self.entries[*self.waiting.get(&thread)?])
    }

    /// Whether the thread waits for a lock, and not for work.
    pub fn wants_a_lock(&self, entry: &Entry) -> bool {
        match entry.wait.kind() {
            Some(Kind::Mutex | Kind::Read | Kind::Write) => true,
            Some(Kind::Semaphore) => self.held.get(&entry.wait.object) == Some(&false),
            _ => false,
        }
    }

    /// For the wait-for graph, with names for the objects and the calls.
    pub fn notes(&self, now: u64, names: &mut Names<'_>) -> Board {
        let mut board = Board::default();
        for &index in self.waiting.values() {
            let name = board.names.entry(self.entries[index].wait.object);
            name.or_insert_with_key(|&it| names.variable(it).unwrap_or_else(|| format!("{it:#x}")));
        }
        let mut sites = HashMap::new();
        let mut note = |call: Call| {
            let (kind, access) = match call.kind()? {
                Kind::Mutex => (notes::Kind::Mutex, None),
                Kind::Signal => (notes::Kind::Signal, None),
                Kind::Read => (notes::Kind::Rwlock, Some(Access::Read)),
                Kind::Write => (notes::Kind::Rwlock, Some(Access::Write)),
                Kind::Semaphore | Kind::Life => (notes::Kind::Semaphore, None),
                Kind::Condvar => (notes::Kind::Condvar, None),
                Kind::Barrier => (notes::Kind::Barrier, None),
            };
            let site = sites
                .entry(call.site)
                .or_insert_with(|| names.frames(call.site));
            Some(Note {
                address: call.object,
                kind,
                access,
                site: site.clone(),
            })
        };
        board.threads.extend(self.entries.iter().map(|entry| Notes {
            id: entry.thread as u32,
            has_exited: last_name(entry).is_some(),
            last_name: last_name(entry),
            holds: holds(entry).filter_map(&mut note).collect(),
            wait: note(entry.wait),
            is_timed: entry.is_timed != 0,
            nanos: Some(now.saturating_sub(entry.since)),
        }));
        board
    }
}
