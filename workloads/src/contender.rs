//! A lock, with the workloads compiled for it.

use crate::affinity::on_one_cpu;
use crate::{Cell, Contention, Error, Exchange, Lock, Mix, Plan, ReadWrite};
use crate::{Sample, Scene, Wait, Workload, condvar, mutex, rwlock};

/// Whose lock it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// futexkit's.
    Ours,
    /// Somebody else's.
    Peer,
}

type Runner<W> = fn(&W, &Plan) -> Result<Sample, Error>;

/// A lock that can be measured, or a library's several kinds of lock under one name.
#[derive(Clone, Copy, Debug)]
pub struct Contender {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// Whose it is.
    pub role: Role,
    /// Whether its waiters never sleep.
    pub spins: bool,
    mutex: Option<Runner<Contention>>,
    condvar: Option<Runner<Exchange>>,
    rwlock: Option<Runner<Mix>>,
    family: [Option<Runner<Contention>>; Scene::COUNT],
}

impl Contender {
    /// One that runs nothing yet.
    pub fn named(name: &'static str, role: Role) -> Self {
        Self {
            name,
            role,
            spins: false,
            mutex: None,
            condvar: None,
            rwlock: None,
            family: [None; Scene::COUNT],
        }
    }

    /// A mutex that has no condition variable.
    pub fn mutex<L: Lock>(name: &'static str, role: Role) -> Self {
        Self {
            mutex: Some(mutex::run::<mutex::Plain<L>>),
            ..Self::named(name, role)
        }
    }

    /// A mutex and its condition variable.
    pub fn with_condvar<L: Wait>(name: &'static str, role: Role) -> Self {
        Self {
            condvar: Some(condvar::run::<L>),
            ..Self::mutex::<L>(name, role)
        }
    }

    /// Adds a reader-writer lock.
    pub fn and_rwlock<L: ReadWrite>(mut self) -> Self {
        self.rwlock = Some(rwlock::run::<L>);
        self
    }

    pub(crate) fn spinning(mut self) -> Self {
        self.spins = true;
        self
    }

    pub(crate) fn and(mut self, scene: Scene, runner: Runner<Contention>) -> Self {
        self.family[scene as usize] = Some(runner);
        self
    }

    /// Whether this is the kind of primitive that `cell` measures.
    pub fn supports(&self, cell: &Cell) -> bool {
        match cell.workload {
            Workload::Mutex(_) => self.mutex.is_some(),
            Workload::Condvar(_) => self.condvar.is_some(),
            Workload::RwLock(_) => self.rwlock.is_some(),
            Workload::Family(scene, _) => self.family[scene as usize].is_some(),
        }
    }

    /// Runs `cell` once, on a new lock and new threads, and checks that nothing was lost.
    pub fn run(&self, cell: &Cell, plan: &Plan) -> Result<Sample, Error> {
        let plan = &Plan {
            queued_start: cell.queued_start,
            hurry: self.spins,
            ..*plan
        };
        let run = || match &cell.workload {
            Workload::Mutex(load) => self.mutex.ok_or(Error::Unsupported)?(load, plan),
            Workload::Condvar(load) => self.condvar.ok_or(Error::Unsupported)?(load, plan),
            Workload::RwLock(mix) => self.rwlock.ok_or(Error::Unsupported)?(mix, plan),
            Workload::Family(scene, load) => {
                self.family[*scene as usize].ok_or(Error::Unsupported)?(load, plan)
            }
        };
        if cell.one_cpu { on_one_cpu(run) } else { run() }
    }
}
