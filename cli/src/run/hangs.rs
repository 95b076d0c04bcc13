//! Looks at the checked processes from outside, and decides when a wait has become a hang.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::child;
use super::files::Files;
use super::names::Names;
use super::retakes::Retakes;
use super::scene::Scene;
use crate::symbols::Symbols;
use crate::task::{self, Call};
use crate::waits::notes::{Board, Kind};
use crate::waits::{Waits, survey};
use crate::{proc, stacks};

/// In nanoseconds: how long a wait lasts before it is reported. Less would report slow holders.
const PATIENCE: u64 = 3_000_000_000;
/// In nanoseconds. After a longer gap between calls, as from Ctrl-Z, waits are timed afresh.
const LONGEST_GAP: u64 = 2_000_000_000;
/// Looking takes at most one part in this many of a CPU, unless that would make a report late.
const THRIFT: u64 = 50;
/// In nanoseconds: the longest pause between looks, and so what a report can be late by.
const LONGEST_PAUSE: u64 = 2_000_000_000;
/// Even so, looking takes at most one part in this many.
const LEAST_THRIFT: u64 = 4;
/// In lines: how much of the threads' stacks a report shows.
const STACK_LINES: usize = 20;

#[derive(Default)]
pub struct Hangs {
    processes: Vec<Process>,
    last_call: u64,
    awake_since: u64,
    next_look: u64,
    /// The waits that have been reported and go on: a thread, and when it began.
    told: HashMap<u32, u64>,
    /// How many have been reported.
    pub count: usize,
}

struct Process {
    key: String,
    pid: u32,
    title: String,
    files: Files,
    /// As last seen alive. Ctrl-C kills a program before it can be looked at.
    threads: BTreeMap<u32, task::Thread>,
    /// When each was first seen as it is now.
    unchanged_since: HashMap<u32, u64>,
    scene: Scene,
    /// For its stacks. They name files by paths in /proc, which an `exec` gives to others.
    symbols: Symbols,
    retakes: Retakes,
    has_ended: bool,
    /// When a thread was last seen to have run, or to be able to wake by itself.
    still_since: u64,
    was_at_a_standstill: bool,
    /// The suspects that have turned out to wait for work.
    idle: HashSet<(u32, u64)>,
}

/// A wait that is a hang if it lasts, or may be.
struct Suspect {
    thread: u32,
    since: u64,
    /// `None` if the board shows that it is for a lock. Otherwise it takes a closer look, whose
    /// verdict holds for as long as this stays the same.
    doubt: Option<u64>,
}

fn read(clock: ClockId) -> u64 {
    clock_gettime(clock).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

fn now() -> u64 {
    read(ClockId::CLOCK_MONOTONIC)
}

impl Hangs {
    pub fn follow(&mut self, key: &str, pid: u32, title: &str, files: Files) {
        // After an `exec`, the new image takes the place of the old.
        (self.processes).retain(|old| old.pid != pid || !old.look().is_empty());
        self.processes.push(Process {
            key: key.into(),
            pid,
            title: title.into(),
            files,
            threads: BTreeMap::new(),
            unchanged_since: HashMap::new(),
            scene: Scene::default(),
            symbols: Symbols::default(),
            retakes: Retakes::default(),
            has_ended: false,
            still_since: now(),
            was_at_a_standstill: false,
            idle: HashSet::new(),
        });
    }

    /// Call often. Returns the report of any new hangs.
    pub fn poll(&mut self, symbols: &mut Symbols) -> Vec<String> {
        let began = now();
        if began - self.last_call > LONGEST_GAP {
            self.awake_since = began;
        }
        let lines = (began >= self.next_look).then(|| self.look(began, symbols));
        self.last_call = now();
        lines.unwrap_or_default()
    }

    fn look(&mut self, now: u64, symbols: &mut Symbols) -> Vec<String> {
        let before = read(ClockId::CLOCK_THREAD_CPUTIME_ID);
        (self.processes).retain(|process| !process.has_ended || process.is_our_dying_child());
        for process in &mut self.processes {
            let (board, threads) = (process.files.board(), process.look());
            // What was just seen may be the program's death.
            if child::is_interrupted() {
                return Vec::new();
            }
            process.remember(threads);
            process.set_scene(board);
        }
        let cost = read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before;
        let starts: HashMap<_, _> = self.processes.iter().flat_map(Process::starts).collect();
        self.told.retain(|id, since| starts.get(id) == Some(since));

        let mut next = now + (cost * THRIFT).min(LONGEST_PAUSE);
        let mut lines = Vec::new();
        for index in 0..self.processes.len() {
            let due = |since: u64| since.max(self.awake_since) + PATIENCE;
            let process = &self.processes[index];
            let mut suspects = process.suspects();
            // A wait for a lock gets its own report, even if that is not quite due.
            let has_cause =
                !suspects.is_empty() || process.threads.keys().any(|id| self.told.contains_key(id));
            let is_at_a_standstill =
                !process.has_ended && !has_cause && due(process.still_since) <= now;
            suspects.retain(|it| !self.told.contains_key(&it.thread));
            let dues = suspects.iter().map(|it| due(it.since));
            next = dues.filter(|&due| due > now).fold(next, u64::min);
            suspects.retain(|it| due(it.since) <= now);
            let report = match is_at_a_standstill {
                true => self.standstill(index, symbols),
                false => self.hang(index, &suspects, &starts, symbols),
            };
            self.count += usize::from(report.is_some());
            lines.extend(report.into_iter().flatten());
        }
        self.next_look = next.max(now + cost * LEAST_THRIFT);
        lines
    }

    fn survey(&self, pid: u32, symbols: &mut Symbols) -> Waits {
        survey::with_boards(pid, |pid| {
            let process = self
                .processes
                .iter()
                .rfind(|it| it.pid == pid && !it.has_ended)?;
            Some(process.notes(symbols))
        })
    }

    /// Reports those of `suspects` that are not idle, with all that they wait for.
    fn hang(
        &mut self,
        index: usize,
        suspects: &[Suspect],
        starts: &HashMap<u32, u64>,
        symbols: &mut Symbols,
    ) -> Option<Vec<String>> {
        suspects.first()?;
        let pid = self.processes[index].pid;
        let mut waits = self.survey(pid, symbols);
        for (id, wait) in &mut waits.waits {
            wait.nanos = wait
                .nanos
                .or(starts.get(id).map(|since| now().saturating_sub(*since)));
        }
        let process = &mut self.processes[index];
        let waiting = Vec::from_iter(
            suspects
                .iter()
                .map(|it| it.thread)
                .filter(|id| waits.waits.contains_key(id)),
        );
        let mut stuck = HashSet::<u32>::from_iter(waits.not_idle(&waiting));
        // Only its stack tells whether a wait on a bare futex is for a lock or for work.
        let needs_a_stack = |id: &u32| {
            let is_bare = waits.awaited(*id).is_some_and(|it| it.kind == Kind::Futex);
            waits.waits[id].site.is_empty() && (is_bare || stuck.contains(id))
        };
        let unnoted = Vec::from_iter(waiting.iter().copied().filter(needs_a_stack));
        let mut stacks = stacks::take(pid, &unnoted, &mut process.symbols);
        let on_locks = stacks.iter().filter(|it| it.kind == stacks::Kind::Lock);
        stuck.extend(on_locks.flat_map(|it| &it.threads));
        let idle = suspects.iter().filter(|it| !stuck.contains(&it.thread));
        (process.idle).extend(idle.filter_map(|it| Some((it.thread, it.doubt?))));

        let threads = Vec::from_iter(waiting.into_iter().filter(|id| stuck.contains(id)));
        let hang = waits.hang(&threads, |id| self.told.contains_key(&id));
        (self.told).extend(
            hang.threads
                .iter()
                .filter_map(|id| Some((*id, *starts.get(id)?))),
        );
        hang.lines.first()?;
        let title = &process.title;
        let headline = match hang.is_deadlock {
            Some(true) => format!("futexkit: deadlock in {title}: these waits form a cycle"),
            Some(false) => format!(
                "futexkit: a thread of {title} is stuck in a cycle, until a timeout ends it"
            ),
            None => format!("futexkit: a thread of {title} is stuck"),
        };
        stacks.retain(|it| it.threads.iter().any(|id| stuck.contains(id)));
        Some([vec![headline], hang.lines, closing(waits, &stacks)].concat())
    }

    /// Reports, once, a process in which no thread is left to wake the others.
    fn standstill(&mut self, index: usize, symbols: &mut Symbols) -> Option<Vec<String>> {
        if std::mem::replace(&mut self.processes[index].was_at_a_standstill, true) {
            return None;
        }
        let Process {
            pid,
            title,
            scene,
            threads,
            ..
        } = &self.processes[index];
        let cause = "all are asleep, and none is left to wake the others";
        let headline = format!("futexkit: the threads of {title} are stuck: {cause}");
        let waits = self.survey(*pid, symbols);
        let unnoted = threads
            .values()
            .filter(|it| it.joins.is_none() && scene.wait(it.id).is_none());
        let stacks = stacks::take(
            *pid,
            &Vec::from_iter(unnoted.map(|it| it.id)),
            &mut Symbols::default(),
        );
        Some([vec![headline], waits.everything(), closing(waits, &stacks)].concat())
    }

    /// Lists every blocked thread. If `is_ending`, the program may be dying or dead already.
    pub fn everything(&mut self, is_ending: bool, symbols: &mut Symbols) -> Vec<String> {
        for process in &mut self.processes {
            let (board, mut threads) = (process.files.board(), process.look());
            if is_ending {
                threads.retain(|_, thread| thread.state == 'S' && thread.call != Call::None);
                process.threads.append(&mut threads);
            } else {
                process.remember(threads);
            }
            process.set_scene(board);
        }
        let mut all = Vec::new();
        for process in self
            .processes
            .iter()
            .filter(|it| is_ending || !it.has_ended)
        {
            let threads = process.threads.values().cloned();
            let waits = match is_ending {
                true => survey::from_memory(process.pid, threads.collect(), process.notes(symbols)),
                false => self.survey(process.pid, symbols),
            };
            let lines = waits.everything();
            if !lines.is_empty() {
                all.push(format!("futexkit: blocked threads of {}:", process.title));
                all.extend(lines);
            }
        }
        all
    }
}

/// The end of a report: the stacks of waits outside pthread's calls, and what would show more.
fn closing(mut waits: Waits, stacks: &[stacks::Stack]) -> Vec<String> {
    waits.hint_from(stacks);
    let name = |id| {
        waits
            .threads
            .get(&id)
            .map(|it| it.name.clone())
            .unwrap_or_default()
    };
    let mut lines = stacks::text(stacks, name);
    if lines.len() > STACK_LINES {
        lines.truncate(STACK_LINES);
        lines.push(format!(
            "(`futexkit stuck {}` shows the rest)",
            waits.process
        ));
    }
    lines.extend(waits.hints);
    lines.iter().map(|line| format!("  {line}")).collect()
}

impl Process {
    /// Empty unless the pid is still this process's, which it is not after an `exec`, nor in
    /// another PID namespace. Only the process that has the key maps a board of that name.
    fn look(&self) -> BTreeMap<u32, task::Thread> {
        let threads = task::threads(self.pid);
        let is_it = |thread: &task::Thread| {
            match fs::read(format!("/proc/{}/task/{}/maps", self.pid, thread.id)) {
                Ok(maps) => memchr::memmem::find(&maps, self.key.as_bytes()).is_some(),
                // It has forbidden dumps, and its name will have to do.
                Err(error) => {
                    error.kind() == ErrorKind::PermissionDenied
                        && self.title.starts_with(&thread.name)
                }
            }
        };
        // The first live thread answers, unless it exits just then.
        match threads
            .iter()
            .filter(|thread| !thread.has_exited())
            .any(is_it)
        {
            true => threads
                .into_iter()
                .map(|thread| (thread.id, thread))
                .collect(),
            false => BTreeMap::new(),
        }
    }

    /// Its status is yet to come, and may call for its threads. Freeing its memory can take long.
    fn is_our_dying_child(&self) -> bool {
        proc::text(format!("/proc/{}/status", self.pid)).is_some_and(|status| {
            proc::numbers(&status, "PPid").next() == Some(std::process::id().into())
                && proc::field(&status, "VmSize").is_none()
        })
    }

    fn remember(&mut self, threads: BTreeMap<u32, task::Thread>) {
        let now = now();
        let needs_another_thread = |thread: &task::Thread| match thread.call {
            Call::Futex(futex) => !futex.timed && (futex.private || thread.joins.is_some()),
            _ => thread.has_exited(),
        };
        if threads != self.threads || !threads.values().all(needs_another_thread) {
            self.still_since = now;
        }
        self.unchanged_since
            .retain(|id, _| threads.contains_key(id) && threads.get(id) == self.threads.get(id));
        for &id in threads.keys() {
            self.unchanged_since.entry(id).or_insert(now);
        }
        // A thread that has been idle in many places is forgotten with the rest.
        if self.idle.len() > 16 * threads.len() {
            self.idle.clear();
        }
        self.has_ended = threads.is_empty();
        if !self.has_ended {
            self.threads = threads;
        }
    }

    fn set_scene(&mut self, mut board: Vec<futexkit_wire::Entry>) {
        self.retakes.show(&mut board, &self.threads, now());
        self.scene = Scene::new(board);
    }

    fn notes(&self, symbols: &mut Symbols) -> Board {
        (self.scene).notes(now(), &mut Names::new(symbols, &self.files))
    }

    /// Each thread, and when it began to do what it does.
    fn starts(&self) -> impl Iterator<Item = (u32, u64)> {
        self.unchanged_since.iter().map(|(&id, &since)| {
            let noted = self
                .scene
                .wait(id)
                .filter(|_| self.threads[&id].may_be_in_futex());
            (id, noted.map_or(since, |entry| entry.since))
        })
    }

    fn suspects(&self) -> Vec<Suspect> {
        let suspect = |(id, since): (u32, u64)| {
            let thread = &self.threads[&id];
            // The board goes on showing a wait that a signal handler has jumped out of.
            let noted = self.scene.wait(id).filter(|_| thread.may_be_in_futex());
            let doubt = match (noted, thread.call) {
                (Some(entry), _) if self.scene.wants_a_lock(entry) => None,
                (_, Call::FileLock { .. }) => Some(since),
                // A join, or a wait for another process, which may be part of a cycle.
                (_, Call::Futex(call)) if !call.private && !call.timed => Some(since),
                (None, Call::Futex(call)) if !call.timed => Some(call.address),
                _ => return None,
            };
            let is_idle = doubt.is_some_and(|doubt| self.idle.contains(&(id, doubt)));
            (!is_idle).then_some(Suspect {
                thread: id,
                since,
                doubt,
            })
        };
        let mut suspects: Vec<_> = self.starts().filter_map(suspect).collect();
        suspects.sort_by_key(|it| (it.since, it.thread));
        suspects
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use nix::sys::wait::{Id, WaitPidFlag, waitid};
    use nix::unistd::Pid;

    use super::*;

    /// Follows a child that dies but is not reaped, and returns what is listed at its end.
    fn last_words(board: &[u64]) -> String {
        let directory = tempfile::tempdir().unwrap();
        let bytes: Vec<_> = board.iter().flat_map(|word| word.to_ne_bytes()).collect();
        for name in ["key.board", "key.stacks", "key.maps"] {
            fs::write(directory.path().join(name), &bytes).unwrap();
        }
        let mut child = Command::new("true").spawn().unwrap();
        let pid = Id::Pid(Pid::from_raw(child.id().cast_signed()));
        waitid(pid, WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
        let (mut hangs, mut symbols) = (Hangs::default(), Symbols::default());
        hangs.follow(
            "key",
            child.id(),
            "true",
            Files::new(directory.path(), "key"),
        );
        for _ in 0..3 {
            hangs.next_look = 0;
            assert_eq!(hangs.poll(&mut symbols), [""; 0]);
        }
        child.wait().unwrap();
        hangs.everything(true, &mut symbols).join("\n")
    }

    #[test]
    fn a_program_that_is_slow_to_die_is_listed_whatever_its_files_hold() {
        let mut board = vec![u64::MAX; size_of::<futexkit_wire::Entry>() / 8 + 5];
        // A last name would say that the thread has exited.
        board[..5].copy_from_slice(&[7, 0, 0, 0x40, futexkit_wire::Kind::Mutex as u64]);
        let text = last_words(&board);
        assert!(
            text.contains("thread 7 has waited") && text.contains("mutex 0x40"),
            "{text}"
        );
    }
}
