//! A lock, with the workloads compiled for it.

use crate::affinity::on_one_cpu;
use crate::{Cell, Contention, Error, Exchange, Lock, Plan, Sample, Wait, Workload};
use crate::{condvar, mutex};

/// Whose lock it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// futexkit's.
    Ours,
    /// Somebody else's.
    Peer,
}

type Runner<W> = Option<fn(&W, &Plan) -> Result<Sample, Error>>;

/// A lock that can be measured.
#[derive(Clone, Copy, Debug)]
pub struct Contender {
    /// Its name on the command line and in reports.
    pub name: &'static str,
    /// Whose it is.
    pub role: Role,
    mutex: Runner<Contention>,
    condvar: Runner<Exchange>,
}

impl Contender {
    /// A mutex that has no condition variable.
    pub fn mutex<L: Lock>(name: &'static str, role: Role) -> Self {
        Self {
            name,
            role,
            mutex: Some(mutex::run::<L>),
            condvar: None,
        }
    }

    /// A mutex and its condition variable.
    pub fn with_condvar<L: Wait>(name: &'static str, role: Role) -> Self {
        Self {
            condvar: Some(condvar::run::<L>),
            ..Self::mutex::<L>(name, role)
        }
    }

    /// Whether this is the kind of primitive that `cell` measures.
    pub fn supports(&self, cell: &Cell) -> bool {
        match cell.workload {
            Workload::Mutex(_) => self.mutex.is_some(),
            Workload::Condvar(_) => self.condvar.is_some(),
        }
    }

    /// Runs `cell` once, on a new lock and new threads, and checks that nothing was lost.
    pub fn run(&self, cell: &Cell, plan: &Plan) -> Result<Sample, Error> {
        let run = || match &cell.workload {
            Workload::Mutex(load) => self.mutex.ok_or(Error::Unsupported)?(load, plan),
            Workload::Condvar(load) => self.condvar.ok_or(Error::Unsupported)?(load, plan),
        };
        if cell.one_cpu { on_one_cpu(run) } else { run() }
    }
}
