//! `futexkit stuck`: what each thread of a running process waits for, read through /proc.

mod report;

use crate::output::Destination;
use crate::symbols::Symbols;
use crate::waits::survey;
use crate::{stacks, task};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process, or any of its threads. It is not stopped or changed
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: u32,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let thread = task::check(args.pid)?;
    let waits = survey::take(&thread)?;
    let ids = Vec::from_iter(waits.own_threads().map(|it| it.id));
    let stacks = stacks::lines(thread.process, &ids, &mut Symbols::default()).join("\n");
    Destination::Stdout.write(&(stacks + "\n\n" + &report::text(&waits)))
}
