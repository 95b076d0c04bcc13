//! What a process notes of its own locks, through the preload or the feature `observe`.

use std::collections::HashMap;

pub use super::model::{Access, Kind, Site};

/// What the preload shows of one process.
#[derive(Default)]
pub struct Board {
    pub threads: Vec<Notes>,
    /// For the objects that are waited for, by address.
    pub names: HashMap<u64, String>,
}

/// Of one thread.
pub struct Notes {
    /// In its own PID namespace.
    pub id: u32,
    pub has_exited: bool,
    /// What it was called then.
    pub last_name: Option<String>,
    pub holds: Vec<Note>,
    pub wait: Option<Note>,
    pub is_timed: bool,
    /// How long the wait has lasted.
    pub nanos: Option<u64>,
}

/// A call that has taken an object, or waits for it.
#[derive(Clone)]
pub struct Note {
    pub address: u64,
    pub kind: Kind,
    pub access: Option<Access>,
    pub site: Site,
}

/// Whether a hold keeps a waiter out. `None` is the only way to have a mutex or a permit.
pub(super) fn excludes(held: Option<Access>, wanted: Option<Access>) -> bool {
    use Access::*;
    !matches!(
        (held, wanted),
        (Some(Read), Some(Read | Upgradable)) | (Some(Upgradable), Some(Read | Upgrade))
    )
}
