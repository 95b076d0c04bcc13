//! `futexkit bench`: choose cells and locks, measure them, and report.

mod args;
mod chart;
mod describe;
mod latency;
pub mod machine;
mod measure;
pub mod noise;
mod report;
mod results;
mod select;
mod summary;
mod text;

pub use args::Args;
use futexkit_cli_util::output::Destination;
pub use measure::interleave;
use select::Selection;

pub fn run(args: &Args) -> anyhow::Result<()> {
    let machine = machine::Machine::describe()?;
    let selection = Selection::new(args, machine.cpus)?;
    if args.list {
        return Destination::Stdout.write(&text::listing(&selection, args.format));
    }
    let json = args.json.as_deref().map(Destination::check).transpose()?;
    let svg = args.svg.as_deref().map(Destination::check).transpose()?;
    if json.is_some() && json == svg {
        anyhow::bail!(futexkit_cli_util::failure::Usage(
            "--json and --svg name the same file".into()
        ));
    }
    let screen = Destination::apart_from(&[&json, &svg]);

    let report = measure::measure(args, &selection, machine)?;

    // Every output is attempted: one that fails must not cost the user the others.
    let json = json.map_or(Ok(()), |to| {
        to.write(&(serde_json::to_string_pretty(&report)? + "\n"))
    });
    let svg = svg.map_or(Ok(()), |to| to.write(&chart::draw(&report)?));
    let tables = text::render(&report, selection.introductory, args.format);
    json.and(svg).and(screen.write(&tables))
}
