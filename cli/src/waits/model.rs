//! Threads, what they wait for, and who holds that. Names are as the program chose them.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::task;

/// A call and then its callers. Empty if it is not known.
pub type Site = Vec<String>;

#[derive(Default)]
pub struct Waits {
    /// The process that was asked about.
    pub process: u32,
    /// Its threads, and those of the processes that they wait for.
    pub threads: BTreeMap<u32, task::Thread>,
    /// By thread.
    pub waits: BTreeMap<u32, Wait>,
    /// The word that a thread was on at first, if it has woken since.
    pub woken: BTreeMap<u32, String>,
    pub objects: Vec<Object>,
    /// Sentences on what would show more.
    pub hints: Vec<String>,
    /// Whether the process has the feature `observe`.
    pub is_observed: bool,
}

#[derive(Clone, Debug)]
pub struct Wait {
    /// An index into the objects.
    pub object: usize,
    pub site: Site,
    pub is_timed: bool,
    /// How long it has lasted.
    pub nanos: Option<u64>,
}

/// A lock or the like, as wanted in one way: readers and writers are kept out by different threads.
#[derive(Clone, Debug, Serialize)]
pub struct Object {
    pub kind: Kind,
    pub name: String,
    pub access: Option<Access>,
    pub holders: Vec<Holder>,
    /// Any one holder can end the wait. Otherwise it takes all.
    #[serde(skip)]
    pub needs_one: bool,
    #[serde(skip)]
    pub waiters: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Mutex,
    PiMutex,
    Rwlock,
    Semaphore,
    Condvar,
    Barrier,
    /// A mutex that one thread unlocks for another.
    Signal,
    Flock,
    Fcntl,
    /// The end of a thread, which is its holder.
    Exit,
    /// A lock of glibc's that records no owner.
    LibcLock,
    /// A word that is in no lock known to us.
    Futex,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Read,
    Write,
    Upgradable,
    Upgrade,
}

#[derive(Clone, Debug, Serialize)]
pub struct Holder {
    #[serde(flatten)]
    pub who: Who,
    pub role: Role,
    pub access: Option<Access>,
    pub site: Site,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "is", rename_all = "snake_case")]
pub enum Who {
    Thread {
        id: u32,
    },
    /// Any of its threads can let go.
    Process {
        id: u32,
        name: String,
        /// The other process that took the lock, through a descriptor that this one has.
        taken_by: Option<u32>,
    },
    /// It has exited, or was left behind by a `fork`.
    Gone {
        id: u32,
        name: Option<String>,
    },
    /// An id in shared memory, of which we cannot tell the PID namespace.
    Unplaced {
        id: u32,
    },
    Readers {
        count: u32,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Holds,
    /// A waiting writer, whom readers do not pass.
    IsAhead,
    /// It has mapped a shared semaphore.
    MayPost,
}

impl Holder {
    pub fn new(who: Who) -> Self {
        Self {
            who,
            role: Role::Holds,
            access: None,
            site: Site::new(),
        }
    }
}

impl Object {
    pub fn new(kind: Kind, name: String, access: Option<Access>) -> Self {
        Self {
            kind,
            name,
            access,
            holders: Vec::new(),
            needs_one: kind == Kind::Semaphore,
            waiters: Vec::new(),
        }
    }

    /// Whether its waiters want a lock, and not work.
    pub fn is_lock(&self) -> bool {
        match self.kind {
            Kind::Mutex | Kind::PiMutex | Kind::Rwlock | Kind::LibcLock => true,
            Kind::Flock | Kind::Fcntl => true,
            Kind::Semaphore => self.holders.iter().any(|it| it.role == Role::Holds),
            Kind::Condvar | Kind::Barrier | Kind::Signal | Kind::Exit | Kind::Futex => false,
        }
    }
}

impl Waits {
    /// The threads of the process that was asked about.
    pub fn own_threads(&self) -> impl Iterator<Item = &task::Thread> {
        self.threads_of(self.process)
    }

    pub fn threads_of(&self, process: u32) -> impl Iterator<Item = &task::Thread> {
        (self.threads.values()).filter(move |thread| thread.process == process)
    }

    pub fn awaited(&self, thread: u32) -> Option<&Object> {
        Some(&self.objects[self.waits.get(&thread)?.object])
    }
}
