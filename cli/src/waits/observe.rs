//! The notes of the feature `observe`.

use std::collections::HashMap;

use futexkit::observe::Site;
use futexkit::observe::remote::{self, Call};

use super::memory::Memory;
use super::notes::{Access, Kind, Note, Notes};
use crate::observed;

/// `None` if the process of `thread` has no tables.
pub fn read(thread: u32, memory: &mut Memory) -> Option<Vec<Notes>> {
    let tables = observed::tables(thread).ok().filter(|it| !it.is_empty())?;
    let mut lines = HashMap::new();
    let mut note = |call: Call| {
        let (kind, access) = match call.kind {
            remote::Kind::Mutex => (Kind::Mutex, None),
            remote::Kind::Permit => (Kind::Semaphore, None),
            remote::Kind::Read => (Kind::Rwlock, Some(Access::Read)),
            remote::Kind::Write => (Kind::Rwlock, Some(Access::Write)),
            remote::Kind::Upgradable => (Kind::Rwlock, Some(Access::Upgradable)),
            remote::Kind::Upgrade => (Kind::Rwlock, Some(Access::Upgrade)),
        };
        let line = lines
            .entry(call.site)
            .or_insert_with_key(|site| match site {
                Site::Source { file, line, .. } => format!("{file}:{line}"),
                Site::Address(address) => memory.caller(*address),
                _ => "an unknown place".into(),
            });
        Note {
            address: call.lock,
            kind,
            access,
            site: vec![line.clone()],
        }
    };
    let threads = tables.iter().filter_map(remote::Remote::threads).flatten();
    let notes = threads.map(|thread| Notes {
        id: thread.id,
        has_exited: thread.has_exited,
        last_name: None,
        holds: thread.holds.into_iter().map(&mut note).collect(),
        wait: thread.wait.map(&mut note),
        is_timed: thread.is_timed,
        nanos: None,
    });
    Some(notes.collect())
}
