//! Follows each thread through a log, joins the pieces of its calls and hands them to the tally.

use std::io::{self, Read};
use std::mem;
use std::ops::ControlFlow;

use memchr::memmem;
use rustc_hash::FxHashMap;

use super::call::{self, Child, Ending, Futex, Op, Outcome};
use super::columns::Stamp;
use super::line::{self, Body, Line, Parser, Syscall};
use super::report::{Gaps, Position, Report};
use super::scan::{Nanos, SECOND};
use super::tally::{Tally, Wait};
use super::threads::{Id, Threads};
use super::{input, wrapped};

const DAY: Nanos = 24 * 60 * 60 * SECOND;

/// A call whose result is still to come.
#[derive(Clone, Copy)]
enum Pending {
    Wait { wait: Wait, is_futex_call: bool },
    Brief(Futex),
    Clone(Child),
    Exec,
}

#[derive(Default)]
struct State {
    pending: Option<Pending>,
    /// A wait that a signal broke. It goes on if the thread's next call restarts it.
    interrupted: Option<Wait>,
    /// The wait that SIGINT or SIGTERM broke, unless the thread has waited since.
    stopped_in: Option<Wait>,
    /// On a process's first thread: when the process called `exit_group`.
    exit_time: Option<Nanos>,
    /// The rows of the words in a pending `futex_waitv`.
    choices: Box<[u32]>,
    has_spoken: bool,
    in_callers: bool,
}

#[derive(Default)]
pub struct Reader {
    threads: Threads<State>,
    tally: Tally,
    thread_limit: usize,
    gaps: Gaps,
    /// Every thread that is in an unfinished call, among some that no longer are.
    callers: Vec<Id>,
    /// The timed waits that threads were in just before strace attached, by thread id.
    found_waits: FxHashMap<u32, Futex>,
    /// The thread whose call was broken off in the middle of its line.
    open: Option<Id>,
    now: Option<Nanos>,
    latest: Option<Nanos>,
    names_threads: bool,
    /// The log joined a program that was already running.
    attached: bool,
    /// [`Self::found`] has told what each thread was doing before the log.
    knows_threads: bool,
    /// The log has the table of `strace -c`.
    has_totals: bool,
}

impl Reader {
    pub fn new(tally: Tally, thread_limit: usize) -> Self {
        Self {
            tally,
            thread_limit,
            ..Self::default()
        }
    }

    /// Tells of a thread that strace is about to attach to. Its log will not give the word of a
    /// timed wait that is under way, which goes on as a `restart_syscall`.
    pub fn found(&mut self, pid: u32, tid: u32, timed_wait: Option<Futex>) {
        (self.attached, self.knows_threads) = (true, true);
        let id = self.threads.found(pid, tid);
        self.tally.found(self.threads.who(id));
        self.found_waits
            .extend(timed_wait.map(|futex| (tid, futex)));
    }

    /// Tells when strace stopped watching, which may be long after its last line.
    pub fn watched_until(&mut self, time: Nanos) {
        self.latest = self.latest.max(Some(time));
    }

    /// Reads one file. `tid` is the thread of its lines that name none, as under `-ff`.
    pub fn read(&mut self, source: impl Read, name: &str, tid: Option<u32>) -> io::Result<()> {
        input::for_each_line(source, self.next_file(name, tid))
    }

    /// The same, for a log that may have been copied from a terminal.
    pub fn read_saved(&mut self, log: impl Read, name: &str, tid: Option<u32>) -> io::Result<()> {
        wrapped::for_each_line(log, self.next_file(name, tid))
    }

    /// Returns what takes the file's lines.
    fn next_file(
        &mut self,
        name: &str,
        tid: Option<u32>,
    ) -> impl FnMut(Option<&[u8]>, u64) -> ControlFlow<()> {
        self.threads.next_file();
        (self.open, self.now) = (None, None);
        let mut parser = Parser::default();
        move |text, line| {
            if self.threads.ids().len() > self.thread_limit {
                let file = name.into();
                self.gaps.stopped_at.get_or_insert(Position { file, line });
                return ControlFlow::Break(());
            }
            match text {
                Some(text) if self.line(&mut parser, text, tid).is_some() => {}
                Some(text) => self.gaps.unreadable.add(name, line, text),
                None => self.gaps.too_long.add(name, line, b""),
            }
            ControlFlow::Continue(())
        }
    }

    /// Whether the log is the output of `strace -c`.
    pub fn saw_only_totals(&self) -> bool {
        self.has_totals && !self.threads.ids().any(|id| self.threads[id].has_spoken)
    }

    /// Whether the log showed a program being executed or a thread ending.
    pub fn saw_a_program(&self) -> bool {
        self.threads.ids().len() > 1
    }

    /// Whether the log gave any thread's id, as one recorded with `-f` does.
    pub fn names_threads(&self) -> bool {
        self.names_threads
    }

    /// `None` if the line is about a futex and cannot be used.
    fn line(&mut self, parser: &mut Parser, text: &[u8], file_tid: Option<u32>) -> Option<()> {
        let has = |part: &str| memmem::find(text, part.as_bytes()).is_some();
        let understood = match parser.parse(text) {
            Some(line) => self.event(line, file_tid),
            None if has("futex resumed") => None,
            None => {
                self.has_totals |= has("usecs/call");
                (self.open).map_or(Some(()), |id| self.end(id, call::ending(text), None))
            }
        };
        self.attached |= line::shows_attach(text);
        if let Some(tid) = line::attached(text) {
            self.threads.attached(tid);
        }
        understood
    }

    fn tick(&mut self, stamp: Stamp) -> Nanos {
        let before = self.now.unwrap_or(0);
        let now = match stamp {
            Stamp::Epoch(time) => time,
            Stamp::SincePrevious(delay) => before.saturating_add(delay),
            Stamp::TimeOfDay(time) => {
                let today = (before - before % DAY).saturating_add(time);
                let passed_midnight = before.saturating_sub(today) > DAY / 2;
                today.saturating_add(if passed_midnight { DAY } else { 0 })
            }
        };
        self.now = Some(now);
        self.latest = self.latest.max(self.now);
        now
    }

    fn event(&mut self, line: Line, file_tid: Option<u32>) -> Option<()> {
        let time = line.columns.stamp.map(|stamp| self.tick(stamp));
        let resumes = matches!(line.body, Body::Resumed(..));
        let tid = line.columns.tid.or(file_tid);
        self.names_threads |= tid.is_some();
        let id = match tid {
            Some(tid) => self.threads.named(tid, resumes),
            None if resumes => self.sole_resumer(),
            None => self.threads.sole(),
        };
        self.open = None;
        let first = !mem::replace(&mut self.threads[id].has_spoken, true);
        match line.body {
            Body::Call(syscall, text) => {
                let lost = self.threads[id].pending.take();
                let begun = self.begin(id, syscall, text, time, first);
                let ended = match self.threads[id].pending {
                    Some(_) => self.end(id, call::ending(text), None),
                    None => Some(()),
                };
                let lost_a_result = matches!(lost, Some(Pending::Wait { .. } | Pending::Brief(_)));
                begun.and(ended).filter(|()| !lost_a_result)
            }
            Body::Resumed(syscall, text) => match (syscall, self.threads[id].pending) {
                (
                    Syscall::Futex | Syscall::Waitv | Syscall::Restart,
                    Some(Pending::Wait { .. } | Pending::Brief(_)),
                )
                | (Syscall::Clone | Syscall::Fork | Syscall::Vfork, Some(Pending::Clone(_))) => {
                    match call::ending(text) {
                        Ending::Open => self.end(id, Ending::Garbled, time),
                        ending => self.end(id, ending, time),
                    }
                }
                // A thread that calls execve comes back under its leader's id.
                (Syscall::Exec, _) => {
                    self.threads[id].pending = Some(Pending::Exec);
                    self.end(id, call::ending(text), time)
                }
                (Syscall::Futex | Syscall::Waitv | Syscall::Futex2, _) => {
                    first.then(|| self.gaps.earlier_calls += 1)
                }
                _ => Some(()),
            },
            Body::Signal { asks_to_stop } => {
                let state = &mut self.threads[id];
                if asks_to_stop && state.interrupted.is_some() {
                    state.stopped_in = state.interrupted;
                }
                Some(())
            }
            Body::Gone { killed } => {
                self.retire(id, killed, time);
                self.threads.ended(id);
                Some(())
            }
        }
    }

    /// Under -qq no line says that the other threads have ended, but only one can be in a call.
    fn sole_resumer(&mut self) -> Id {
        let sole = self.threads.sole();
        if self.threads[sole].pending.is_none() {
            while let Some(id) = self.callers.pop() {
                self.threads[id].in_callers = false;
                if self.threads[id].pending.is_some() {
                    return id;
                }
            }
        }
        sole
    }

    /// `first` says that this is the thread's first line.
    fn begin(
        &mut self,
        id: Id,
        syscall: Syscall,
        text: &[u8],
        time: Option<Nanos>,
        first: bool,
    ) -> Option<()> {
        let who = self.threads.who(id);
        let state = &mut self.threads[id];
        let interrupted = state.interrupted.take();
        state.choices = Box::default();
        let mut wait_on = |tally: &mut Tally, futex: Option<Futex>| {
            let same = |wait: &Wait| futex.is_none_or(|futex| wait.address == futex.address);
            let wait = match interrupted.filter(same) {
                Some(wait) => wait.restarted(time),
                None => tally.begin_wait(who, futex?, time, first),
            };
            state.stopped_in = None;
            let is_futex_call = syscall != Syscall::Restart;
            Some(Pending::Wait {
                wait,
                is_futex_call,
            })
        };
        self.threads[id].pending = match syscall {
            Syscall::Futex => match call::futex(text)? {
                futex if futex.op == Op::Wait => wait_on(&mut self.tally, Some(futex)),
                futex => Some(Pending::Brief(futex)),
            },
            Syscall::Waitv => {
                let pending = wait_on(&mut self.tally, Some(call::waitv(text).next()?));
                self.threads[id].choices = call::waitv(text)
                    .map_while(|futex| self.tally.row(who, futex.address, futex.private))
                    .collect();
                pending
            }
            Syscall::Restart => {
                let found = self.found_waits.remove(&who.tid).filter(|_| first);
                // strace's `resuming interrupted futex` is only a guess here, and often wrong.
                self.gaps.earlier_calls += u64::from(first && !self.knows_threads);
                self.attached |= first;
                wait_on(&mut self.tally, found)
            }
            Syscall::Futex2 => return None,
            Syscall::Clone => Some(Pending::Clone(call::child(text))),
            Syscall::Fork => Some(Pending::Clone(Child::CopiesMemory)),
            Syscall::Vfork => Some(Pending::Clone(Child::SharesMemory)),
            Syscall::Exec => Some(Pending::Exec),
            Syscall::ExitGroup => {
                let process = self.threads.process(id);
                self.threads[process].exit_time = time;
                None
            }
            Syscall::Sigreturn => {
                // Returning from a handler leads to a restart, unless the wait failed with EINTR.
                let restarts = memmem::find(text, b"EINTR").is_none();
                self.threads[id].interrupted = interrupted.filter(|_| restarts);
                None
            }
            Syscall::Other => None,
        };
        Some(())
    }

    /// `time` is when the call returned, which only a `resumed` line gives.
    fn end(&mut self, id: Id, ending: Ending, time: Option<Nanos>) -> Option<()> {
        self.open = (ending == Ending::Open).then_some(id);
        let (outcome, duration) = match ending {
            // The thread's last line, or the end of the log, closes the call.
            Ending::Open | Ending::Unfinished => {
                if !mem::replace(&mut self.threads[id].in_callers, true) {
                    self.callers.push(id);
                }
                return Some(());
            }
            Ending::Returned(Outcome::Never, _) => {
                if let Some(Pending::Wait { .. } | Pending::Brief(_)) = self.threads[id].pending {
                    self.retire(id, false, time.or(self.latest));
                }
                self.threads[id].pending = None;
                return Some(());
            }
            Ending::Returned(outcome, duration) => (outcome, duration),
            Ending::Garbled => {
                let pending = self.threads[id].pending.take();
                return matches!(pending, Some(Pending::Clone(_) | Pending::Exec)).then_some(());
            }
        };
        match (self.threads[id].pending.take()?, outcome) {
            (
                Pending::Wait {
                    mut wait,
                    is_futex_call,
                },
                _,
            ) => {
                if let Outcome::Value(index) = outcome
                    && let Some(&row) = self.threads[id].choices.get(index as usize)
                {
                    self.tally.move_wait(&mut wait, row);
                }
                if is_futex_call {
                    self.tally.count_call(outcome);
                }
                let duration = duration.or_else(|| wait.length_until(time));
                let wait = self
                    .tally
                    .end_wait(self.threads.who(id), wait, outcome, duration);
                self.threads[id].interrupted = (outcome == Outcome::Interrupted).then_some(wait);
            }
            (Pending::Brief(futex), _) => self.tally.brief(self.threads.who(id), futex, outcome),
            (Pending::Clone(child), Outcome::Value(tid @ 1..)) => {
                self.threads.cloned(id, tid as u32, child);
            }
            (Pending::Exec, Outcome::Value(0)) => self.threads.executed(id),
            (Pending::Clone(_) | Pending::Exec, _) => {}
        }
        Some(())
    }

    /// The thread will say no more. Lists it if it was asleep, and counts an unfinished wake.
    fn retire(&mut self, id: Id, killed: bool, time: Option<Nanos>) {
        let who = self.threads.who(id);
        // A sleep ends when its process begins to exit. An exit long ago was a vfork child's.
        let exit = self.threads[self.threads.process(id)].exit_time;
        let time = time.map(|time| {
            exit.filter(|exit| exit.abs_diff(time) < SECOND)
                .unwrap_or(time)
        });
        let state = &mut self.threads[id];
        // A fatal signal breaks a wait before it kills.
        let broken = (state.interrupted.take().filter(|_| killed)).or(state.stopped_in.take());
        state.stopped_in = None;
        match state.pending.take() {
            Some(Pending::Wait { wait, .. }) => {
                let length = wait.length_until(time);
                let wait = self.tally.end_wait(who, wait, Outcome::Never, length);
                return self.tally.still_asleep(id, wait);
            }
            Some(Pending::Brief(futex)) => self.tally.brief(who, futex, Outcome::Never),
            _ => {}
        }
        if let Some(wait) = broken {
            self.tally.still_asleep(id, wait);
        }
    }

    pub fn finish(mut self) -> (Report, anyhow::Result<()>) {
        for id in self.threads.ids() {
            self.retire(id, false, self.latest);
        }
        self.tally.finish(&self.threads, self.attached, self.gaps)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;
    use crate::trace::names::Names;

    fn read(rows: usize, threads: usize, wakes: &[(u32, u64)]) -> Report {
        let line = |(tid, word): &_| format!("{tid} futex({word:#x}, FUTEX_WAKE, 1) = 0\n");
        let log: String = wakes.iter().map(line).collect();
        let mut reader = Reader::new(Tally::new(rows, None, None), threads);
        reader.read(log.as_bytes(), "log", None).unwrap();
        reader.finish().0
    }

    #[test]
    fn past_the_row_limit_known_words_go_on_counting_and_the_rest_are_summed() {
        let report = read(2, 9, &[(1, 4), (1, 8), (1, 12), (1, 16), (1, 4)]);
        let wakes: Vec<_> = report.words.iter().map(|word| word.counts.wakes).collect();
        assert_eq!((wakes, report.calls), (vec![2, 1], 5));
        assert!(report.text(9).contains("leave out 0 waits and 2 wakes"));
    }

    #[test]
    fn a_process_that_ends_before_its_log_is_read_keeps_its_names() {
        let mut cat = Command::new("cat");
        let cat = cat.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut cat = cat.spawn().unwrap();
        // Once it echoes, its stack is in place.
        cat.stdin.as_mut().unwrap().write_all(b"x").unwrap();
        cat.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let pid = cat.id();
        let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
        let stack = maps.lines().find(|line| line.ends_with("[stack]")).unwrap();
        let (word, _) = stack.split_once('-').unwrap();

        let mut reader = Reader::new(Tally::new(9, Some(Names::default()), None), 9);
        reader.found(pid, pid, None);
        cat.wait().unwrap();
        let log = format!("{pid} futex(0x{word}, FUTEX_WAKE_PRIVATE, 1) = 0\n");
        reader.read(log.as_bytes(), "log", None).unwrap();
        assert!(reader.finish().0.words[0].name.on_stack);
    }

    #[test]
    fn past_the_thread_limit_the_report_says_where_it_stops() {
        let report = read(9, 2, &[(1, 4), (2, 4), (3, 4), (4, 4), (5, 4)]);
        assert_eq!(report.calls, 3);
        assert!(report.text(9).contains("threads was reached at log:4"));
    }
}
