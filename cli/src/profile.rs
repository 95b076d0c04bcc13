//! `futexkit profile`: the lines of a running process that have waited for locks, and for whom.

use std::collections::HashMap;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futexkit::observe::{Profile, Site};

use crate::failure::{Usage, tell};
use crate::output::Destination;
use crate::waits::memory::Memory;
use crate::{observed, task, units};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process, built with futexkit's cargo feature `observe`. It is not stopped or changed
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: u32,

    /// Count only the waits that end in this time from now, such as 5s, and not all since the start
    #[arg(long, value_name = "TIME", value_parser = units::parse_time)]
    duration: Option<Duration>,

    /// Print JSON, with every row, in place of the text
    #[arg(long)]
    json: bool,

    /// Also write the profile for `go tool pprof`; `-` is standard output
    #[arg(long, value_name = "FILE")]
    pprof: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let pprof = args.pprof.as_deref().map(Destination::check).transpose()?;
    if args.json && pprof == Some(Destination::Stdout) {
        bail!(Usage(
            "--json and --pprof cannot share standard output".into()
        ));
    }
    let profile = take(args.pid, args.duration)?;
    if let Some(pprof) = &pprof {
        let mut draft = pprof.draft()?;
        let written = draft.file.write_all(&profile.to_pprof());
        draft.publish(written)?;
    }
    let text = match args.json {
        true => serde_json::to_string_pretty(&profile)?,
        false => profile.to_string(),
    };
    Destination::apart_from(&[&pprof]).write(&(text + "\n"))
}

fn take(pid: u32, duration: Option<Duration>) -> Result<Profile> {
    let thread = task::check(pid)?.id;
    let copies = observed::tables(thread)?;
    if copies.is_empty() {
        bail!(
            "process {pid} was not built with futexkit's feature `observe`: add it to the dependency, \
             or install the C library with `capi/install --observe`. For other locks, use \
             `futexkit run --profile -- PROGRAM` or `futexkit trace --pid {pid}`"
        );
    }
    let gone =
        || format!("process {pid} has ended, or unloaded a library, while it was being read");
    let read = || -> Result<(Profile, bool)> {
        let each: Option<Vec<_>> = copies.iter().map(|copy| copy.profile()).collect();
        let each = each.with_context(gone)?;
        let is_on = each.iter().any(|(_, is_on)| *is_on);
        let rows = each.into_iter().flat_map(|(profile, _)| profile.rows);
        Ok((Profile::merged(rows), is_on))
    };
    let (mut profile, is_on) = read()?;
    if !is_on {
        let off = format!(
            "process {pid} has switched profiling off: it must call \
             `futexkit::observe::set_profiling(true)`"
        );
        if duration.is_some() || profile.rows.is_empty() {
            bail!(off);
        }
        tell("warning", &format!("{off}. These waits are earlier ones"));
    }
    if let Some(duration) = duration {
        std::thread::sleep(duration);
        profile = read()?.0.since(&profile);
    }
    // The first thread may have exited meanwhile, and its files with it.
    let thread = task::check(pid).map_or(thread, |live| live.id);
    let mut memory = Memory::open(thread)?;
    let mut known = HashMap::new();
    for row in &mut profile.rows {
        for site in [&mut row.waiter, &mut row.holder] {
            if let Site::Address(address) = *site {
                let find = || {
                    memory
                        .line(address)
                        .unwrap_or_else(|| (memory.caller(address), 0))
                };
                let (file, line) = known.entry(address).or_insert_with(find).clone();
                let column = 0;
                *site = Site::Source { file, line, column };
            }
        }
    }
    Ok(Profile::merged(profile.rows))
}
