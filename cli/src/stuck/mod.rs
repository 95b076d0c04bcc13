//! `futexkit stuck`: what each thread of a running process waits for, read through /proc.

mod json;
mod report;

use std::collections::HashSet;

use crate::output::Destination;
use crate::stacks::{self, Kind, Stack};
use crate::symbols::Symbols;
use crate::task;
use crate::waits::{Waits, Who, survey};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The process, or any of its threads. No thread is stopped or changed, so one that is
    /// running shows no stack
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i32::MAX.into()))]
    pid: u32,

    /// Print JSON, with every thread and every frame, in place of the text
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut waits = survey::take(&task::check(args.pid)?)?;
    let stacks = take_stacks(&waits);
    waits.hint_from(&stacks);
    Destination::Stdout.write(&match args.json {
        true => json::text(&waits, &stacks)?,
        false => report::text(&waits, &stacks),
    })
}

fn take_stacks(waits: &Waits) -> Vec<Stack> {
    let holders: HashSet<_> = (waits.objects.iter().flat_map(|it| &it.holders))
        .filter_map(|holder| match holder.who {
            Who::Thread { id } => Some(id),
            _ => None,
        })
        .collect();
    // The text names only the first threads of a group, and holders matter most.
    let mut ids = Vec::from_iter(waits.own_threads().map(|thread| thread.id));
    ids.sort_by_key(|id| !holders.contains(id));
    let mut stacks = stacks::take(waits.process, &ids, &mut Symbols::default());
    // The survey may know a lock where a stripped program's frames tell nothing.
    let wants_lock = |&id: &u32| waits.awaited(id).is_some_and(|it| it.is_lock());
    for stack in &mut stacks {
        if stack.threads.iter().all(wants_lock) && stack.kind == Kind::Other {
            stack.kind = Kind::Lock;
        }
    }
    stacks.sort_by_key(|stack| stack.kind);
    stacks
}
