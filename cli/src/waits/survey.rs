//! Finds what each thread waits for, and whose move it is.
//!
//! The processes run on meanwhile, so threads read one after another could show a cycle that never
//! was. Therefore the threads are read before and after all locks, and an owner is named only to a
//! thread that slept throughout. If all threads of a cycle did, they were in it together. The
//! preload's board needs no such care, since it shows how long a wait has lasted.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Result, ensure};

use super::file_locks;
use super::lock::{self, Held, Lock};
use super::memory::{Memory, Shared, Sharers};
use super::model::{Access, Holder, Kind, Object, Role, Wait, Waits, Who};
use super::notes::{self, Board, Note, Notes};
use super::observe;
use crate::task::{self, Call, Thread};

/// How many processes are read. The rest are taken to be able to go on.
const MOST_PROCESSES: usize = 64;

/// An object, however a process has mapped it.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Place {
    Private { process: u32, address: u64 },
    Shared(Shared),
    File(file_locks::Lock),
    Exit(u32),
}

/// A wait that is yet to be confirmed.
struct Seen {
    place: Place,
    object: Object,
    wait: Wait,
    /// It counts even if the thread has woken meanwhile.
    is_lasting: bool,
}

#[derive(Default)]
struct Survey {
    waits: Waits,
    /// Those that have been read, and then those that will be.
    processes: Vec<u32>,
    seen: BTreeMap<u32, Seen>,
    holds: HashMap<Place, Vec<Holder>>,
    file_locks: Option<file_locks::Held>,
    sharers: Option<Sharers>,
}

/// One process while it is read.
struct Process {
    id: u32,
    memory: Option<Memory>,
    /// From the id that a live thread knows itself by to the one that we know it by.
    ids: HashMap<u32, u32>,
    contained: bool,
}

/// Surveys the process of `any`, a live thread, from outside alone.
pub fn take(any: &Thread) -> Result<Waits> {
    Memory::open(any.id)?;
    let waits = with_boards(any.process, |_| None);
    let live = || waits.own_threads().filter(|it| !it.has_exited());
    ensure!(
        live().next().is_some(),
        "process {} ended while it was being read",
        any.process
    );
    ensure!(
        live().any(|thread| thread.call != Call::Hidden),
        "this kernel or sandbox does not show system calls in /proc/{}/syscall: \
         start the program under `futexkit run --check` instead",
        any.process
    );
    Ok(waits)
}

/// Surveys a process. `board` has the preload's notes for each one that has them.
pub fn with_boards(process: u32, mut board: impl FnMut(u32) -> Option<Board>) -> Waits {
    let mut survey = Survey::new(process);
    let mut read = 0;
    while let Some(&id) = survey.processes.get(read) {
        survey.read(id, &mut board);
        read += 1;
    }
    let after = survey.processes.iter().flat_map(|&id| task::threads(id));
    let after: BTreeMap<_, _> = after.map(|thread| (thread.id, thread)).collect();
    let Waits { threads, woken, .. } = &mut survey.waits;
    survey.seen.retain(|id, seen| {
        let slept = seen.is_lasting || after.get(id) == threads.get(id);
        if !slept && !matches!(seen.place, Place::File(_) | Place::Exit(_)) {
            woken.insert(*id, seen.object.name.clone());
        }
        slept
    });
    for (id, thread) in after {
        threads.entry(id).or_insert(thread);
    }
    survey.finish()
}

/// For a process that may be dead: `threads` are some that were seen while it lived.
pub fn from_memory(process: u32, threads: Vec<Thread>, board: Board) -> Waits {
    let mut survey = Survey::new(process);
    let mut process = Process::new(process, None, &threads);
    (process.ids).extend(board.threads.iter().map(|notes| (notes.id, notes.id)));
    survey
        .waits
        .threads
        .extend(threads.iter().map(|it| (it.id, it.clone())));
    survey.note(&mut process, board, true);
    for thread in threads {
        if let Some(other) = thread.joins {
            survey.joins(&thread, other);
        }
    }
    survey.finish()
}

impl Process {
    fn new(id: u32, memory: Option<Memory>, threads: &[Thread]) -> Self {
        let live = threads.iter().filter(|it| !it.has_exited());
        Self {
            id,
            memory,
            ids: live.map(|thread| (thread.own_id, thread.id)).collect(),
            contained: threads.iter().any(|it| it.contained),
        }
    }

    fn place(&self, address: u64) -> Place {
        let shared = self.memory.as_ref().and_then(|it| it.shared(address));
        shared.map_or(
            Place::Private {
                process: self.id,
                address,
            },
            Place::Shared,
        )
    }

    fn name(&mut self, address: u64) -> String {
        (self.memory.as_mut()).map_or_else(|| format!("{address:#x}"), |it| it.name(address))
    }

    fn lock_of(&mut self, call: task::Futex) -> Option<Lock> {
        let memory = self.memory.as_mut()?;
        let by_glibc = memory.is_glibc(call.caller);
        lock::recognise(call, by_glibc, |address| memory.words(address))
    }

    /// From inside a container, an id that another container wrote to shared memory cannot be told
    /// from one of ours.
    fn owner(&self, id: u32, place: &Place) -> Who {
        match (place, self.ids.get(&id)) {
            // Containers that share memory have the same small ids.
            (Place::Shared(_), _) if self.contained => Who::Unplaced { id },
            (_, Some(&id)) => Who::Thread { id },
            (Place::Shared(shared), None) => Thread::read(id, id)
                .filter(|thread| !thread.contained && shared.is_mapped_by(id))
                .map_or(Who::Unplaced { id }, |_| Who::Thread { id }),
            // It may have started since the threads were listed.
            _ if !self.contained
                && Thread::read(self.id, id).is_some_and(|it| !it.has_exited()) =>
            {
                Who::Thread { id }
            }
            _ => Who::Gone { id, name: None },
        }
    }
}

impl Survey {
    fn new(process: u32) -> Self {
        let mut survey = Self::default();
        survey.waits.process = process;
        survey.follow(process);
        survey
    }

    fn follow(&mut self, process: u32) {
        if self.processes.len() < MOST_PROCESSES && !self.processes.contains(&process) {
            self.processes.push(process);
        }
    }

    fn read(&mut self, id: u32, board: &mut impl FnMut(u32) -> Option<Board>) {
        let threads = task::threads(id);
        let Some(any) = threads.iter().find(|it| !it.has_exited()) else {
            return;
        };
        let mut process = Process::new(id, Memory::open(any.id).ok(), &threads);
        (self.waits.threads).extend(threads.iter().map(|it| (it.id, it.clone())));
        self.note(&mut process, board(id).unwrap_or_default(), true);
        if let Some(memory) = &mut process.memory {
            self.waits.hints.extend(memory.runtime_hint(id));
            if let Some(threads) = observe::read(any.id, memory) {
                self.waits.is_observed |= id == self.waits.process;
                self.note(
                    &mut process,
                    Board {
                        threads,
                        ..Board::default()
                    },
                    false,
                );
            }
        }
        for thread in &threads {
            match (thread.call, thread.joins) {
                (_, Some(other)) => self.joins(thread, other),
                (Call::Futex(call), _) => self.sleeps(&mut process, thread.id, call),
                _ => self.wants_a_file(&process, thread),
            }
            self.follow_sharers(thread);
        }
    }

    fn see(&mut self, thread: u32, place: Place, object: Object, is_timed: bool) -> &mut Seen {
        let wait = Wait {
            object: 0,
            site: Vec::new(),
            is_timed,
            nanos: None,
        };
        self.seen.entry(thread).or_insert(Seen {
            place,
            object,
            wait,
            is_lasting: false,
        })
    }

    fn note(&mut self, process: &mut Process, board: Board, is_lasting: bool) {
        for Notes {
            id,
            has_exited,
            last_name,
            holds,
            wait,
            is_timed,
            nanos,
        } in board.threads
        {
            let live = process.ids.get(&id).copied().filter(|_| !has_exited);
            let who = match live {
                Some(id) => Who::Thread { id },
                None if has_exited => Who::Gone {
                    id,
                    name: last_name,
                },
                None => process.owner(id, &process.place(0)),
            };
            for Note {
                address,
                access,
                site,
                ..
            } in holds
            {
                let hold = Holder {
                    access,
                    site,
                    ..Holder::new(who.clone())
                };
                self.holds
                    .entry(process.place(address))
                    .or_default()
                    .push(hold);
            }
            let Some((
                id,
                Note {
                    address,
                    kind,
                    access,
                    site,
                },
            )) = live.zip(wait)
            else {
                continue;
            };
            // Notes go on showing a wait that a signal handler has jumped out of.
            if !self.seen.contains_key(&id)
                && self
                    .waits
                    .threads
                    .get(&id)
                    .is_none_or(Thread::may_be_in_futex)
            {
                let place = process.place(address);
                let name = board
                    .names
                    .get(&address)
                    .filter(|_| !matches!(place, Place::Shared(_)));
                let name = name.cloned().unwrap_or_else(|| process.name(address));
                let seen = self.see(id, place, Object::new(kind, name, access), is_timed);
                (seen.wait.site, seen.wait.nanos, seen.is_lasting) = (site, nanos, is_lasting);
            }
        }
    }

    fn joins(&mut self, thread: &Thread, other: u32) {
        let name = self.waits.threads.get(&other).map_or("", |it| &it.name);
        let mut object = Object::new(Kind::Exit, format!("{other} ({name})"), None);
        object.holders.push(Holder::new(Who::Thread { id: other }));
        let is_timed = matches!(thread.call, Call::Futex(call) if call.timed);
        self.see(thread.id, Place::Exit(other), object, is_timed);
    }

    fn sleeps(&mut self, process: &mut Process, thread: u32, call: task::Futex) {
        // Notes know more, unless the holder may be in a process that keeps none.
        if (self.seen.get(&thread)).is_some_and(|it| !matches!(it.place, Place::Shared(_))) {
            return;
        }
        let lock = process.lock_of(call);
        let address = lock.map_or(call.address, |it| it.address);
        let place = process.place(address);
        let who = lock.and_then(|lock| match lock.held {
            Held::By(id) => Some(process.owner(id, &place)),
            Held::ByReaders(count) => Some(Who::Readers { count }),
            Held::Unknown => None,
        });
        // Read once more, so that an owner who unlocked and then exited is not accused.
        let lock = lock.filter(|&lock| process.lock_of(call) == Some(lock));
        let who = who.filter(|_| lock.is_some());
        if let Some(Who::Thread { id }) = who
            && !self.waits.threads.contains_key(&id)
            && let Some(owner) = Thread::read(id, id)
        {
            self.follow(owner.process);
        }
        let kind = lock.map_or(Kind::Futex, |it| it.kind);
        let object = Object::new(kind, process.name(address), None);
        let seen = self.see(thread, place, object, call.timed);
        seen.object.holders.extend(who.map(Holder::new));
    }

    fn wants_a_file(&mut self, process: &Process, thread: &Thread) {
        let Some((lock, path)) = file_locks::wanted(thread, process.memory.as_ref()) else {
            return;
        };
        let held = self.file_locks.get_or_insert_with(file_locks::Held::read);
        let object = held.object(&lock, path);
        for holder in &object.holders {
            if let Who::Process { id, .. } = holder.who {
                self.follow(id);
            }
        }
        self.see(thread.id, Place::File(lock), object, false);
    }

    /// Where an object in shared memory names no owner, any process that has it may end the wait.
    fn follow_sharers(&mut self, thread: &Thread) {
        let Some(Seen {
            place: Place::Shared(shared),
            object,
            ..
        }) = self.seen.get_mut(&thread.id)
        else {
            return;
        };
        let has_owner = object
            .holders
            .iter()
            .any(|it| !matches!(it.who, Who::Readers { .. }));
        if has_owner || !matches!(object.kind, Kind::Semaphore | Kind::Mutex | Kind::Rwlock) {
            return;
        }
        let sharers = self.sharers.get_or_insert_with(Sharers::read).of(shared);
        if object.kind == Kind::Semaphore {
            object
                .holders
                .extend(sharers.iter().map(|(id, name)| Holder {
                    role: Role::MayPost,
                    ..Holder::new(Who::Process {
                        id: *id,
                        name: name.clone(),
                        taken_by: None,
                    })
                }));
        }
        sharers.into_iter().for_each(|(id, _)| self.follow(id));
    }

    /// Makes one object of all waits for the same thing, and gives it its holders.
    fn finish(self) -> Waits {
        let (mut waits, mut indices, mut places) = (self.waits, HashMap::new(), Vec::new());
        let mut writers = HashMap::<_, Vec<_>>::new();
        for (
            id,
            Seen {
                place,
                object,
                mut wait,
                ..
            },
        ) in self.seen
        {
            if let access @ Some(Access::Write | Access::Upgrade) = object.access {
                let (who, site) = (Who::Thread { id }, wait.site.clone());
                let writer = Holder {
                    who,
                    role: Role::IsAhead,
                    access,
                    site,
                };
                writers.entry(place.clone()).or_default().push(writer);
            }
            let key = (place.clone(), object.kind, object.access);
            wait.object = *indices.entry(key).or_insert_with(|| {
                places.push(place);
                waits.objects.push(object);
                waits.objects.len() - 1
            });
            waits.objects[wait.object].waiters.push(id);
            waits.waits.insert(id, wait);
        }
        for (object, place) in waits.objects.iter_mut().zip(&places) {
            let holds = self.holds.get(place).into_iter().flatten();
            let holds = holds.filter(|hold| notes::excludes(hold.access, object.access));
            let mut holds: Vec<_> = holds.cloned().collect();
            if object.kind != Kind::Rwlock {
                holds.iter_mut().for_each(|hold| hold.access = None);
            }
            let is_reader = matches!(object.access, Some(Access::Read | Access::Upgradable));
            match (object.kind, place) {
                (Kind::Semaphore, Place::Shared(shared)) => {
                    // Processes that all wait on a semaphore which others can open are idle.
                    let waiting = object.waiters.iter().filter_map(|id| waits.threads.get(id));
                    let waiting: Vec<_> = waiting.map(|it| it.process).collect();
                    let is_idle = |it: &Holder| matches!(it.who, Who::Process { id, .. } if waiting.contains(&id));
                    if shared.has_name && object.holders.iter().all(is_idle) {
                        object.holders.clear();
                    }
                }
                (Kind::Futex | Kind::LibcLock | Kind::Condvar | Kind::Barrier, _) => {}
                _ if !holds.is_empty() => object.holders = holds,
                (Kind::Rwlock, _)
                    if is_reader
                        && !matches!(
                            object.holders[..],
                            [Holder {
                                who: Who::Thread { .. },
                                ..
                            }]
                        ) =>
                {
                    object.holders = writers.get(place).cloned().unwrap_or_default();
                }
                _ => {}
            }
        }
        waits
    }
}
