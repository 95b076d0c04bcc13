//! `--check` and `--profile`: runs the program as a child, and shows what its preload finds.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs::{File, Permissions};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::Context;
use futexkit::text::printable;
use futexkit_wire as wire;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::files::Files;
use super::hangs::Hangs;
use super::names::Names;
use super::{Args, child, destroyed, profile};
use crate::proc;
use crate::symbols::Symbols;
use crate::units::count;

/// How long a program may take to reach its first lock before the user is told that none was seen.
const QUIET_START: Duration = Duration::from_secs(3);

struct Listener {
    directory: TempDir,
    events: BufReader<File>,
    /// The start of a line that is still being written.
    partial: Vec<u8>,
    /// What to call each process, by its key.
    processes: BTreeMap<String, String>,
    symbols: Symbols,
    checks: bool,
    saw_a_mutex: bool,
    findings: usize,
    misuses: usize,
    hangs: Hangs,
    /// When the threads were last listed because of an interruption.
    interrupted: Option<Instant>,
    /// When to say so if nothing has been watched, unless that time has passed.
    warn_at: Option<Instant>,
}

pub fn run(args: &Args, mut command: Command) -> anyhow::Result<ExitStatus> {
    let mut listener =
        Listener::new(args.check).context("cannot make a temporary directory; set TMPDIR")?;
    command.env(wire::DIRECTORY, listener.directory.path());
    for (name, is_on) in [(wire::CHECK, args.check), (wire::PROFILE, args.profile)] {
        command.env(name, if is_on { "1" } else { "" });
    }
    let status = child::supervise(command, |signal| listener.poll(signal))?.status;
    listener.show_events();
    // The reader of its output has left, which says nothing about its threads.
    let was_killed = status
        .signal()
        .is_some_and(|signal| signal != Signal::SIGPIPE as i32);
    if listener.interrupted.is_none() && (was_killed || child::is_interrupted()) {
        listener.show_last_state();
    }
    if !listener.has_watched() {
        listener.warn_of_blindness("nothing was watched", "PID");
        return Ok(status);
    }
    if args.profile {
        listener.show_profiles();
    }
    if args.check {
        show(&[listener.verdict()]);
    }
    Ok(status)
}

/// One write, so that the program's own output does not split a report.
fn show(lines: &[String]) {
    let lines = lines.iter().map(|line| format!("{}\n", printable(line)));
    // With stderr gone there is nobody left to tell.
    _ = io::stderr().write_all(lines.collect::<String>().as_bytes());
}

impl Listener {
    fn new(checks: bool) -> io::Result<Self> {
        let directory = tempfile::Builder::new()
            .prefix("futexkit-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir()?;
        Ok(Self {
            events: BufReader::new(File::create_new(directory.path().join(wire::EVENTS))?),
            directory,
            partial: Vec::new(),
            processes: BTreeMap::new(),
            symbols: Symbols::default(),
            checks,
            saw_a_mutex: false,
            findings: 0,
            misuses: 0,
            hangs: Hangs::default(),
            interrupted: None,
            warn_at: Some(Instant::now() + QUIET_START),
        })
    }

    fn files(&self, key: &str) -> Files {
        Files::new(self.directory.path(), key)
    }

    fn names(&mut self, key: &str) -> Names<'_> {
        let files = self.files(key);
        Names::new(&mut self.symbols, &files)
    }

    fn has_watched(&self) -> bool {
        let has_waits = |key: &String| !self.files(key).board().is_empty();
        self.saw_a_mutex
            || self.hangs.count + self.misuses > 0
            || self.processes.keys().any(has_waits)
    }

    fn warn_of_blindness(&self, lead: &str, pid: &str) {
        let cause = match self.processes.is_empty() {
            true => "the preload did not reach the program",
            false => "the preload saw no pthread mutex being locked",
        };
        let cure = format!(
            "for locks of any kind, `futexkit stuck {pid}` explains a hang and `futexkit trace` contention"
        );
        crate::tell("warning", &format!("{lead}: {cause}; {cure}"));
    }

    fn poll(&mut self, signal: Option<Signal>) {
        self.show_events();
        if self
            .warn_at
            .take_if(|time| *time <= Instant::now())
            .is_some()
            && !self.has_watched()
        {
            let children = proc::text("/proc/thread-self/children").unwrap_or_default();
            let program = children.split_whitespace().next().unwrap_or("PID");
            self.warn_of_blindness("nothing was watched so far", program);
        }
        match signal {
            // Programs ignore it by default, so it can be passed on like any other.
            Some(Signal::SIGURG) if self.checks => {
                match &self.hangs.everything(false, &mut self.symbols)[..] {
                    [] => show(&["futexkit: no thread is blocked".into()]),
                    lines => show(lines),
                }
            }
            Some(signal) if child::INTERRUPTS.contains(&signal) => self.show_last_state(),
            _ => show(&self.hangs.poll(&mut self.symbols)),
        }
    }

    fn show_last_state(&mut self) {
        // `timeout` sends its signal twice.
        if (self.interrupted).is_none_or(|last| last.elapsed() > Duration::from_secs(1)) {
            show(&self.hangs.everything(true, &mut self.symbols));
            self.interrupted = Some(Instant::now());
        }
    }

    fn verdict(&self) -> String {
        let found = [
            (self.findings, "possible deadlock"),
            (self.misuses, "misuse"),
            (self.hangs.count, "hang"),
        ];
        let found: Vec<_> = (found.into_iter().filter(|&(number, _)| number > 0))
            .map(|(number, noun)| count(number, noun))
            .collect();
        match (found.is_empty(), self.saw_a_mutex) {
            (false, _) => format!("futexkit: {} reported above", found.join(" and ")),
            (true, true) => "futexkit: no lock-order cycle or relock was seen".into(),
            (true, false) => {
                "futexkit: no lock order was checked: only ordinary mutexes have one".into()
            }
        }
    }

    fn show_events(&mut self) {
        while self.events.read_until(b'\n', &mut self.partial).is_ok()
            && self.partial.pop_if(|byte| *byte == b'\n').is_some()
        {
            let line = std::mem::take(&mut self.partial);
            self.show_event(&String::from_utf8_lossy(&line));
        }
    }

    fn show_event(&mut self, line: &str) -> Option<()> {
        let (kind, rest) = line.split_once(' ')?;
        let (key, rest) = rest.split_once(' ')?;
        let pid = key.split_once('-')?.0.parse().ok()?;
        if kind == wire::START {
            let name = format!("{rest} (pid {pid})");
            self.processes.insert(key.into(), name);
        }
        let process = self.processes.get(key)?;
        let headline = match kind {
            wire::CYCLE => format!("futexkit: lock-order cycle in {process}: these can deadlock"),
            wire::RELOCK => {
                format!("futexkit: relock in {process}: a thread waits for a mutex that it holds")
            }
            wire::DESTROYED_AWAITED | wire::DESTROYED_HELD => {
                let process = process.clone();
                show(&destroyed::lines(
                    kind,
                    rest,
                    &process,
                    &mut self.names(key),
                )?);
                self.misuses += 1;
                return None;
            }
            wire::LOCKED => {
                self.saw_a_mutex = true;
                return None;
            }
            wire::BOARD => {
                self.hangs.follow(key, pid, process, self.files(key));
                return None;
            }
            wire::NOTICE => {
                crate::tell("warning", &format!("{process}: {rest}"));
                return None;
            }
            _ => return None,
        };
        let addresses: Vec<u64> = rest.split(' ').flat_map(str::parse).collect();
        let (mut lines, mut names) = (vec![headline], self.names(key));
        for &[held, held_at, wanted, wanted_at] in addresses.as_chunks().0 {
            let (held, wanted) = (names.mutex(held), names.mutex(wanted));
            let width = held.chars().count().max(wanted.chars().count());
            lines.extend(names.site(&format!("  a thread took {held:width$}  in"), held_at));
            lines.extend(names.site(&format!("    then wanted {wanted:width$}  in"), wanted_at));
        }
        show(&lines);
        self.findings += 1;
        Some(())
    }

    fn show_profiles(&mut self) {
        let rows = |key: &String| profile::ranked(self.files(key).rows());
        let mut profiles: Vec<_> = (self.processes.iter())
            .map(|(key, process)| (key.clone(), process.clone(), rows(key)))
            .filter(|(_, _, rows)| !rows.is_empty())
            .collect();
        profiles.sort_by_key(|(_, _, rows)| Reverse(profile::total_wait(rows)));
        if profiles.is_empty() {
            show(&[
                "futexkit: no thread waited for a watched mutex and then got it".into(),
                "  A wait that never ends is not counted: for a hang, use --check.".into(),
            ]);
        }
        for (key, process, rows) in profiles {
            show(&profile::lines(&process, &rows, &mut self.names(&key)));
        }
    }
}
