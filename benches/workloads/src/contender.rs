//! A lock, with the workloads compiled for it.

use crate::affinity::{move_to_cpu, on_one_cpu};
use crate::channel::{self, Channel};
use crate::child::in_child;
use crate::erased::{self, NewGate, NewHold, NewQueue};
use crate::locks::{PRELOAD, SPIN_OFF, linkage};
use crate::{Cell, Contention, Error, Exchange, Lock, Mix, Plan, ReadWrite};
use crate::{Primitive, Server, Tasks, Traffic, server, tail};
use crate::{Process, Reads, TimedWait, calls, read_mostly, service};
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
    read_mostly: Option<Runner<Reads>>,
    family: [Option<Runner<Contention>>; Scene::COUNT],
    queue: Option<NewQueue>,
    gate: Option<NewGate>,
    holds: [Option<NewHold>; Primitive::COUNT],
    channel: Option<Runner<Traffic>>,
    many_receivers: bool,
    channel_queue: Option<NewQueue>,
    task_locks: Option<Runner<Tasks>>,
    task_channel: Option<Runner<Traffic>>,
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
            read_mostly: None,
            family: [None; Scene::COUNT],
            queue: None,
            gate: None,
            holds: [None; Primitive::COUNT],
            channel: None,
            many_receivers: false,
            channel_queue: None,
            task_locks: None,
            task_channel: None,
        }
    }

    /// A mutex that has no condition variable.
    pub fn mutex<L: Lock>(name: &'static str, role: Role) -> Self {
        Self {
            mutex: Some(mutex::run::<mutex::Plain<L>>),
            ..Self::named(name, role)
        }
        .and(Scene::BusyOwner, mutex::run::<mutex::Plain<L>>)
        .and_hold(Primitive::Mutex, erased::mutex::<L>)
    }

    /// A mutex and its condition variable.
    pub fn with_condvar<L: Wait>(name: &'static str, role: Role) -> Self {
        Self {
            condvar: Some(condvar::run::<L>),
            queue: Some(erased::queue::<L>),
            gate: Some(erased::gate::<L>),
            ..Self::mutex::<L>(name, role)
        }
        .and(Scene::WakeAll, service::wake_all::<L>)
        .and(Scene::Paced, service::paced::<L>)
        .and_hold(Primitive::Condvar, erased::token::<L>)
    }

    /// A mutex and its condition variable, which can time out.
    pub fn with_timeouts<L: TimedWait>(name: &'static str, role: Role) -> Self {
        Self::with_condvar::<L>(name, role).and(Scene::TimeOut, service::time_out::<L>)
    }

    /// Adds a reader-writer lock.
    pub fn and_rwlock<L: ReadWrite>(mut self) -> Self {
        self.rwlock = Some(rwlock::run::<L>);
        self.and(Scene::Writers, service::writers::<L>)
            .and_hold(Primitive::RwLock, erased::rwlock::<L>)
            .and_read_mostly::<L>()
    }

    /// Adds a reader-writer lock for the read-mostly cells alone.
    pub fn and_read_mostly<L: ReadWrite>(mut self) -> Self {
        self.read_mostly = Some(read_mostly::run::<L>);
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

    pub(crate) fn and_hold(mut self, primitive: Primitive, new: NewHold) -> Self {
        self.holds[primitive as usize] = Some(new);
        self
    }

    /// Adds a channel, and the way to use it as a server's queue.
    pub(crate) fn and_channel<C: Channel>(mut self, queue: NewQueue) -> Self {
        self.channel = Some(channel::run::<C>);
        self.many_receivers = C::MANY_RECEIVERS;
        self.channel_queue = Some(queue);
        self
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn and_task_locks<L: crate::tasks::run::Locks>(mut self) -> Self {
        self.task_locks = Some(crate::tasks::run::locks::<L>);
        self
    }

    #[cfg(feature = "tokio")]
    pub(crate) fn and_task_channel<C: crate::tasks::run::Channel>(mut self) -> Self {
        self.task_channel = Some(crate::tasks::run::channel::<C>);
        self
    }

    fn queue_for(&self, server: Server) -> Option<NewQueue> {
        if server.channels {
            self.channel_queue
        } else {
            self.queue
        }
    }

    /// Takes from `other` the workloads that this one lacks.
    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            mutex: self.mutex.or(other.mutex),
            condvar: self.condvar.or(other.condvar),
            rwlock: self.rwlock.or(other.rwlock),
            read_mostly: self.read_mostly.or(other.read_mostly),
            family: std::array::from_fn(|i| self.family[i].or(other.family[i])),
            queue: self.queue.or(other.queue),
            gate: self.gate.or(other.gate),
            holds: std::array::from_fn(|i| self.holds[i].or(other.holds[i])),
            channel: self.channel.or(other.channel),
            many_receivers: self
                .channel
                .map_or(other.many_receivers, |_| self.many_receivers),
            channel_queue: self.channel_queue.or(other.channel_queue),
            task_locks: self.task_locks.or(other.task_locks),
            task_channel: self.task_channel.or(other.task_channel),
            ..self
        }
    }

    /// Whether this is the kind of primitive that `cell` measures.
    pub fn supports(&self, cell: &Cell) -> bool {
        match cell.workload {
            Workload::Mutex(_) => self.mutex.is_some(),
            Workload::Condvar(_) => self.condvar.is_some(),
            Workload::RwLock(_) => self.rwlock.is_some(),
            Workload::ReadMostly(_) => self.read_mostly.is_some(),
            Workload::Family(scene, _) => self.family[scene as usize].is_some(),
            Workload::Server(server) => self.queue_for(server).is_some(),
            Workload::Tail(primitive, _) => self.holds[primitive as usize].is_some(),
            Workload::Channel(load) => {
                self.channel.is_some() && (load.receivers == 1 || self.many_receivers)
            }
            Workload::Async(Tasks::Channel(_)) => self.task_channel.is_some(),
            Workload::Async(_) => self.task_locks.is_some(),
        }
    }

    /// Runs `cell` once, on a new lock and new threads, and checks that nothing was lost.
    pub fn run(&self, cell: &Cell, plan: &Plan) -> Result<Sample, Error> {
        let plan = &Plan {
            queued_start: cell.queued_start,
            duration: plan.duration * cell.stretch,
            process: cell.process,
            hurry: self.spins,
            ..*plan
        };
        let run = || match &cell.workload {
            Workload::Mutex(load) => self.mutex.ok_or(Error::Unsupported)?(load, plan),
            Workload::Condvar(load) => self.condvar.ok_or(Error::Unsupported)?(load, plan),
            Workload::RwLock(mix) => self.rwlock.ok_or(Error::Unsupported)?(mix, plan),
            Workload::ReadMostly(load) => self.read_mostly.ok_or(Error::Unsupported)?(load, plan),
            Workload::Family(scene, load) => {
                self.family[*scene as usize].ok_or(Error::Unsupported)?(load, plan)
            }
            Workload::Server(shape) => server::run(
                self.queue_for(*shape).ok_or(Error::Unsupported)?,
                *shape,
                plan,
            ),
            Workload::Tail(primitive, tail) => {
                let hold = self.holds[*primitive as usize].ok_or(Error::Unsupported)?;
                tail::run(*tail, hold, self.gate, plan)
            }
            Workload::Channel(load) => self.channel.ok_or(Error::Unsupported)?(load, plan),
            Workload::Async(Tasks::Channel(load)) => {
                self.task_channel.ok_or(Error::Unsupported)?(load, plan)
            }
            Workload::Async(tasks) => self.task_locks.ok_or(Error::Unsupported)?(tasks, plan),
        };
        let run = || if cell.one_cpu { on_one_cpu(run) } else { run() };
        let spin_off = self.name == SPIN_OFF;
        if cell.process == Process::Same
            && !plan.count_calls
            && !spin_off
            && !linkage::is_preloaded()
        {
            return run();
        }
        in_child(plan, || {
            linkage::bind(self.name == PRELOAD);
            if spin_off {
                futexkit::disable_spinning();
            }
            prepare_process(plan).and_then(|()| run())
        })
    }
}

fn prepare_process(plan: &Plan) -> Result<(), Error> {
    match plan.process {
        Process::Same | Process::Own | Process::MainWorks { pinned: false } => {}
        // The threads pin themselves later, when a refusal could no longer be reported.
        Process::MainWorks { pinned: true } => move_to_cpu(0)?,
        Process::Sleepers { count, hash_slots } => {
            if let Some(slots) = hash_slots {
                futexkit::futex::set_hash_slots(slots).map_err(Error::Hash)?;
            }
            service::add_sleepers(count)?;
        }
    }
    if plan.count_calls {
        calls::count_from_now().map_err(|error| Error::Create("a seccomp filter", error))?;
    }
    Ok(())
}
