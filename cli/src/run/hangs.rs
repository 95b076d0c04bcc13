//! Looks at the checked processes from outside, and decides when a wait has become a hang.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::child;
use super::files::Files;
use super::names::Names;
use super::retakes::Retakes;
use super::scene::Scene;
use crate::proc;
use crate::symbols::Symbols;
use crate::task::{self, Call};

/// In nanoseconds: how long a wait lasts before it is reported. Less would report slow holders.
const PATIENCE: u64 = 3_000_000_000;
/// In nanoseconds. After a longer gap between calls, as from Ctrl-Z, waits are timed afresh.
const LONGEST_GAP: u64 = 2_000_000_000;
/// Looking takes at most one part in this many of a CPU.
const THRIFT: u64 = 50;

#[derive(Default)]
pub struct Hangs {
    processes: Vec<Process>,
    last_call: u64,
    awake_since: u64,
    next_look: u64,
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
    retakes: Retakes,
    has_ended: bool,
    /// When a thread was last seen to have run, or to be able to wake by itself.
    still_since: u64,
    was_at_a_standstill: bool,
    /// The waits that have been reported and go on: a thread, and when it began.
    reported: BTreeSet<(u64, u64)>,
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
            retakes: Retakes::default(),
            has_ended: false,
            still_since: now(),
            was_at_a_standstill: false,
            reported: BTreeSet::new(),
        });
    }

    /// Call often. Returns the report of any new hangs.
    pub fn poll(&mut self, symbols: &mut Symbols) -> Vec<String> {
        let now = now();
        if now - std::mem::replace(&mut self.last_call, now) > LONGEST_GAP {
            self.awake_since = now;
        }
        if now < self.next_look {
            return Vec::new();
        }
        let (mut lines, mut cost) = (Vec::new(), 0);
        (self.processes).retain(|process| !process.has_ended || process.is_our_dying_child());
        for process in &mut self.processes {
            let before = read(ClockId::CLOCK_THREAD_CPUTIME_ID);
            let mut board = process.files.board();
            let threads = process.look();
            cost += read(ClockId::CLOCK_THREAD_CPUTIME_ID) - before;
            // What was just seen may be the program's death.
            if child::is_interrupted() {
                break;
            }
            process.remember(threads, now);
            process.retakes.show(&mut board, &process.threads, now);
            if !process.has_ended && now - self.awake_since >= PATIENCE {
                let reports = process.new_hangs(&board, now, symbols);
                self.count += reports.len();
                lines.extend(reports.concat());
            }
        }
        self.next_look = now + cost * THRIFT;
        lines
    }

    /// Lists every blocked thread. If `is_ending`, the program may be dying or dead already.
    pub fn everything(&mut self, is_ending: bool, symbols: &mut Symbols) -> Vec<String> {
        let mut all = Vec::new();
        for process in &mut self.processes {
            let (mut board, mut threads) = (process.files.board(), process.look());
            if is_ending {
                threads.retain(|_, thread| thread.state == 'S' && thread.call != Call::None);
                process.threads.append(&mut threads);
            } else {
                process.threads = threads;
            }
            process.retakes.show(&mut board, &process.threads, now());
            let scene = Scene::new(now(), &board, &process.threads, !is_ending);
            let lines = scene.everything(&mut Names::new(symbols, &process.files));
            if !lines.is_empty() && (is_ending || !process.threads.is_empty()) {
                all.push(format!("futexkit: blocked threads of {}:", process.title));
                all.extend(lines);
            }
        }
        all
    }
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

    fn remember(&mut self, threads: BTreeMap<u32, task::Thread>, now: u64) {
        let needs_another_thread = |thread: &task::Thread| match thread.call {
            Call::Futex(futex) => !futex.timed && (futex.private || thread.joins.is_some()),
            _ => thread.has_exited(),
        };
        if threads != self.threads || !threads.values().all(needs_another_thread) {
            self.still_since = now;
        }
        self.has_ended = threads.is_empty();
        if !self.has_ended {
            self.threads = threads;
        }
    }

    /// A report for each lock that has newly kept a thread waiting too long, or else for a
    /// process in which no thread is left to wake the others.
    fn new_hangs(
        &mut self,
        board: &[futexkit_wire::Entry],
        now: u64,
        symbols: &mut Symbols,
    ) -> Vec<Vec<String>> {
        let scene = Scene::new(now, board, &self.threads, true);
        let is_old = |since| now.saturating_sub(since) >= PATIENCE;
        let waits = |object| scene.waiters[&object].iter().map(|e| (e.thread, e.since));
        let mut told: BTreeSet<u64> = (scene.waiters.keys().copied())
            .filter(|&object| waits(object).any(|wait| self.reported.contains(&wait)))
            .collect();
        let mut reports = Vec::new();
        for entry in scene.waiters.values().flatten() {
            if is_old(entry.since) && scene.may_hang(entry) && !told.contains(&entry.wait.object) {
                let mut names = Names::new(symbols, &self.files);
                let mut lines = vec![match scene.is_deadlocked(entry) {
                    true => format!(
                        "futexkit: deadlock in {}: these waits form a cycle",
                        self.title
                    ),
                    false => format!("futexkit: a thread of {} is stuck", self.title),
                }];
                for object in scene
                    .chain(entry)
                    .into_iter()
                    .filter(|&object| told.insert(object))
                {
                    lines.extend(scene.explain(object, &mut names));
                }
                reports.push(lines);
            }
        }
        self.reported = told.iter().copied().flat_map(waits).collect();
        // A wait for a lock gets its own report, even if that is not quite due.
        let has_cause = scene.waiters.values().flatten().any(|e| scene.may_hang(e));
        if !has_cause && is_old(self.still_since) && !self.was_at_a_standstill {
            self.was_at_a_standstill = true;
            let cause = "all are asleep, and none is left to wake the others";
            let headline = format!("futexkit: the threads of {} are stuck: {cause}", self.title);
            let lines = scene.everything(&mut Names::new(symbols, &self.files));
            reports.push([vec![headline], lines].concat());
        }
        reports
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
        board[0] = 7;
        board[3..5].copy_from_slice(&[0x40, futexkit_wire::Kind::Mutex as u64]);
        let text = last_words(&board);
        assert!(
            text.contains("thread 7 has waited") && text.contains("mutex 0x40"),
            "{text}"
        );
    }
}
