//! `futexkit stuck`: what each thread of a running process waits for, read through /proc.

mod report;

use crate::output::Destination;
use crate::task;
use crate::waits::survey;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process, or any of its threads. It is not stopped or changed
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: u32,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let thread = task::check(args.pid)?;
    let waits = survey::take(&thread)?;
    Destination::Stdout.write(&report::text(&waits))
}
