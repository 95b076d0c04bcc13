//! The processes that one run starts: finding them, and leaving none behind.
//!
//! This process adopts their orphans, so even a daemon stays among its descendants.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{io, ptr, thread};

use anyhow::{Context, Result, bail};
use nix::libc;
use nix::sys::prctl;
use nix::sys::signal::{SigHandler, SigSet, SigmaskHow, Signal, kill, killpg, raise, signal};
use nix::sys::time::TimeSpec;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::{Pid, getpgrp, getpid};

use super::timing::STOPS;
use crate::proc;
use crate::program::NotStarted;

/// How often to look for what sends no signal. Trades delay against CPU time.
pub const POLL: Duration = Duration::from_millis(20);

/// How long to wait for a killed process, which may have much memory to free.
const DYING: Duration = Duration::from_secs(30);

/// One process, as it was when read.
pub struct Process {
    pub id: Pid,
    pub group: Pid,
    pub has_exited: bool,
    parent: Pid,
    /// Its own, and that of the children that it has waited for.
    ticks: [u64; 2],
}

impl Process {
    fn read(id: i32) -> Option<Self> {
        let stat = proc::text(format!("/proc/{id}/stat"))?;
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').collect();
        // As proc(5) numbers them.
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        Some(Self {
            id: Pid::from_raw(id),
            parent: Pid::from_raw(field(4)? as i32),
            group: Pid::from_raw(field(5)? as i32),
            // The state is that of the first thread, which others may outlive.
            has_exited: matches!(fields[0], "Z" | "X") && field(20)? <= 1,
            ticks: [field(14)? + field(15)?, field(16)? + field(17)?],
        })
    }

    fn all() -> Vec<Self> {
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| Self::read(entry.file_name().to_str()?.parse().ok()?))
            .collect()
    }

    /// In seconds, with that of the children that it has waited for.
    pub fn cpu(&self) -> f64 {
        let [own, children] = self.ticks.map(|ticks| ticks as f64 * proc::TICK);
        let exact = clock_getcpuclockid(self.id).and_then(clock_gettime);
        exact.map_or(own, |time| Duration::from(time).as_secs_f64()) + children
    }
}

/// A command in a process group of its own.
pub struct Job {
    leader: Child,
    /// Kills the group when its input ends, as it does if this process is killed.
    guard: Child,
    pub errors: File,
}

impl Job {
    pub fn group(&self) -> Pid {
        Pid::from_raw(self.leader.id().cast_signed())
    }

    pub fn status(&mut self) -> io::Result<Option<ExitStatus>> {
        self.leader.try_wait()
    }

    /// Whether `process` is in the group, or guards it.
    pub fn has(&self, process: &Process) -> bool {
        process.group == self.group() || self.is_guard(process)
    }

    fn is_guard(&self, process: &Process) -> bool {
        process.id.as_raw() == self.guard.id().cast_signed()
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        _ = self.guard.kill();
        _ = self.guard.wait();
    }
}

/// While this lives, the signals that ask for a stop are held back.
pub struct Family {
    mask: SigSet,
    awaited: SigSet,
    /// Children inherited from a shell that `exec`ed this command.
    strangers: BTreeSet<Pid>,
}

impl Family {
    pub fn new() -> Result<Self> {
        let status = proc::text("/proc/self/status").context("--load needs /proc")?;
        let ignored = proc::field(&status, "SigIgn")
            .and_then(|bits| u64::from_str_radix(bits, 16).ok())
            .unwrap_or(0);
        let awaited: SigSet = (STOPS.into_iter())
            .filter(|&stop| ignored >> (stop as i32 - 1) & 1 == 0)
            .chain([Signal::SIGCHLD])
            .collect();
        prctl::set_child_subreaper(true)?;
        // SAFETY: no handler is installed. If SIGCHLD were ignored, statuses would be lost.
        unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
        let children = Process::all()
            .into_iter()
            .filter(|it| it.parent == getpid());
        Ok(Self {
            strangers: children.map(|child| child.id).collect(),
            mask: awaited.thread_swap_mask(SigmaskHow::SIG_BLOCK)?,
            awaited,
        })
    }

    /// Also returns when the command began to run.
    pub fn start(&self, mut command: Command) -> Result<(Job, Instant)> {
        let errors = tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")?;
        let guard = Command::new("/bin/sh")
            .args(["-c", "read group && { read _; kill -s KILL -- -$group; }"])
            .env_clear()
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot run /bin/sh")?;
        command
            .env_remove("FUTEXKIT_REPORT")
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(errors.try_clone()?);
        let mask = self.mask;
        // SAFETY: these are plain system calls.
        unsafe {
            command.pre_exec(move || {
                prctl::set_pdeathsig(Signal::SIGKILL)?;
                Ok(mask.thread_set_mask()?)
            })
        };
        let started = Instant::now();
        let leader = (command.spawn()).map_err(|cause| NotStarted::new(&command, cause))?;
        let mut job = Job {
            leader,
            guard,
            errors,
        };
        let line = format!("{}\n", job.group());
        if let Some(input) = &mut job.guard.stdin {
            io::Write::write_all(input, line.as_bytes())?;
        }
        Ok((job, started))
    }

    /// Returns early when a child ends. Fails if a signal asks for a stop, and leaves that pending.
    pub fn pause(&self, longest: Duration) -> Result<()> {
        let longest = TimeSpec::from(longest);
        // SAFETY: the set and the time are initialised, and the details may be declined.
        let number =
            unsafe { libc::sigtimedwait(self.awaited.as_ref(), ptr::null_mut(), longest.as_ref()) };
        match Signal::try_from(number) {
            Ok(Signal::SIGCHLD) | Err(_) => Ok(()),
            Ok(stop) => {
                raise(stop)?;
                bail!("interrupted by {stop}")
            }
        }
    }

    /// All that were started here and are not yet reaped, parents first.
    fn members(&self) -> Vec<Process> {
        let is_root = |it: &Process| {
            it.parent == getpid() && it.group != getpgrp() && !self.strangers.contains(&it.id)
        };
        let (mut found, mut rest): (Vec<_>, Vec<_>) = Process::all().into_iter().partition(is_root);
        let mut next = 0;
        while let Some(parent) = found.get(next).map(|process| process.id) {
            found.extend(rest.extract_if(.., |process| process.parent == parent));
            next += 1;
        }
        found
    }

    /// The processes of `job`, in its group or not, if `other` is the only other job.
    pub fn of(&self, job: &Job, other: Option<&Job>) -> Vec<Process> {
        let mut members = self.members();
        members.retain(|it| !job.is_guard(it) && !other.is_some_and(|other| other.has(it)));
        members
    }

    /// Kills what is left of a job's group, and reaps it.
    pub fn discard(&self, job: Job) {
        let group = job.group();
        let whole_group = Pid::from_raw(-group.as_raw());
        // An unreaped child in the group keeps its id from being reused.
        while waitpid(whole_group, Some(WaitPidFlag::WNOHANG))
            .is_ok_and(|it| it.pid().is_some() || killpg(group, Signal::SIGKILL).is_ok())
        {
            thread::yield_now();
        }
    }

    /// Ends every process: by SIGTERM, and after `grace` by SIGKILL. Reaping them makes their CPU
    /// time count as this process's, and not as noise.
    pub fn stop(&self, job: &Job, grace: Duration) -> Result<()> {
        let started = Instant::now();
        for process in self.of(job, None) {
            _ = kill(process.id, Signal::SIGTERM);
        }
        while let left @ [first, ..] = &self.of(job, None)[..] {
            if started.elapsed() > grace + DYING {
                bail!("process {} cannot be stopped", first.id);
            }
            for process in left {
                if started.elapsed() > grace {
                    _ = kill(process.id, Signal::SIGKILL);
                }
                _ = waitpid(process.id, Some(WaitPidFlag::WNOHANG));
            }
            thread::sleep(POLL / 4);
        }
        Ok(())
    }
}

impl Drop for Family {
    /// This process dies here of a signal that asked for a stop.
    fn drop(&mut self) {
        _ = self.mask.thread_set_mask();
    }
}
