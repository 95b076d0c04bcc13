//! `futexkit bench`: choose cells and locks, measure them, and report.

mod args;
mod chart;
mod machine;
mod measure;
mod report;
mod select;
mod summary;
mod text;

use std::io::{self, Write};

use crate::output::Destination;
pub use args::Args;
use select::Selection;

pub fn run(args: &Args) -> anyhow::Result<()> {
    let machine = machine::Machine::describe()?;
    let selection = Selection::new(args, machine.cpus)?;
    if args.list {
        return Ok(io::stdout().write_all(text::listing(&selection, args.format).as_bytes())?);
    }
    let json = args.json.as_deref().map(Destination::check).transpose()?;
    let svg = args.svg.as_deref().map(Destination::check).transpose()?;
    if json.is_some() && json == svg {
        anyhow::bail!(crate::Usage("--json and --svg name the same file".into()));
    }

    let report = measure::measure(args, &selection, machine)?;

    // Every output is attempted: one that fails must not cost the user the others.
    let json = json.map_or(Ok(()), |to| {
        to.write(&(serde_json::to_string_pretty(&report)? + "\n"))
    });
    let svg = svg.map_or(Ok(()), |to| to.write(&chart::draw(&report)?));
    let tables = text::render(&report, selection.introductory, args.format);
    let printed = io::stdout().write_all(tables.as_bytes());
    json.and(svg)?;
    Ok(printed?)
}
