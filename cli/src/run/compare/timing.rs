//! One timed run of the program.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::Context;
use indicatif::ProgressBar;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::signal::{SigSet, Signal, raise};
use nix::sys::time::TimeValLike;

use crate::run::child;

/// How much of a failed run's standard error is shown, in bytes.
const TAIL: u64 = 2000;

pub const STOPS: [Signal; 4] = [
    Signal::SIGINT,
    Signal::SIGTERM,
    Signal::SIGHUP,
    Signal::SIGQUIT,
];

/// In seconds.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub wall: f64,
    pub cpu: f64,
}

/// Fails unless the program succeeds. Dies of a signal that asked for a stop meanwhile.
pub fn time(mut command: Command, progress: &ProgressBar) -> anyhow::Result<Sample> {
    let errors = tempfile::tempfile().context("cannot make a temporary file; set TMPDIR")?;
    let program = command.get_program().to_owned();
    command
        .env_remove("FUTEXKIT_REPORT")
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(errors.try_clone()?);

    let mask = SigSet::thread_get_mask()?;
    let (cpu_before, start) = (children_cpu()?, Instant::now());
    let ended = child::supervise(command, |_| {})?;
    let sample = Sample {
        wall: start.elapsed().as_secs_f64(),
        cpu: (children_cpu()? - cpu_before) as f64 / 1e6,
    };

    // A program may answer Ctrl-C with status 0, and that was no whole run. Raising the signal
    // again, rather than exiting, leaves one that is ignored, as under `nohup`, without effect.
    for stop in STOPS
        .into_iter()
        .filter(|stop| ended.signals.contains(*stop))
    {
        raise(stop)?;
    }
    progress.suspend(|| mask.thread_set_mask())?;

    if !ended.status.success() {
        // The failure matters more than any trouble in showing its message.
        _ = progress.suspend(|| show_tail(&errors));
        anyhow::bail!("{program:?} ended with {}", ended.status);
    }
    Ok(sample)
}

/// In microseconds.
fn children_cpu() -> nix::Result<i64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_microseconds())
}

/// Copies the end of `file` to standard error.
pub fn show_tail(mut file: &File) -> io::Result<()> {
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(TAIL)))?;
    let mut tail = Vec::new();
    file.take(TAIL).read_to_end(&mut tail)?;
    if tail.last().is_some_and(|&last| last != b'\n') {
        tail.push(b'\n');
    }
    io::stderr().write_all(&tail)
}
