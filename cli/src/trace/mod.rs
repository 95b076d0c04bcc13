//! `futexkit trace`: sums up the futex calls in strace's log, one row a word.

mod attach;
mod call;
mod columns;
mod input;
mod line;
mod live;
mod logs;
mod names;
mod reader;
mod report;
mod scan;
mod strace;
mod tally;
mod threads;
mod timeline;
mod wrapped;

use std::ffi::OsString;
use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use crate::Usage;
use crate::output::{Destination, identity};
use crate::program::search;
use crate::units::parse_time;
use names::Names;
use reader::Reader;
use report::{ROW_LIMIT, THREAD_LIMIT};
use tally::Tally;
use timeline::Timeline;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Read logs that strace wrote, all of one run; `-` is standard input
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "command")]
    log: Vec<PathBuf>,

    /// Attach to a running process, and leave it running
    #[arg(long, short, conflicts_with_all = ["log", "command"])]
    pid: Option<u32>,

    /// Detach after this long, such as 10s, and not only at Ctrl-C
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "pid", conflicts_with_all = ["log", "command"])]
    duration: Option<Duration>,

    /// Show this many rows of each table
    #[arg(long, value_name = "N", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    top: u32,

    /// Print JSON, with every row, in place of the tables
    #[arg(long)]
    json: bool,

    /// Write the summary to a file, apart from the program's own output; `-` is standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Write who slept when as a Chrome trace-event file, for Perfetto. With `-`, the summary
    /// goes to standard error
    #[arg(long, value_name = "FILE")]
    timeline: Option<PathBuf>,

    /// The program and its arguments
    #[arg(
        value_name = "PROGRAM",
        required_unless_present_any = ["log", "pid"],
        trailing_var_arg = true
    )]
    command: Vec<OsString>,
}

/// Refuses a missing log, and an output that would overwrite a log, the program or a file among
/// its arguments.
fn check_inputs(args: &Args) -> Result<(), Usage> {
    let mut inputs = Vec::new();
    for log in &args.log {
        inputs.extend(logs::metadata(log)?.map(|file| (file, "the log")));
    }
    if let Some((program, arguments)) = args.command.split_first() {
        let program = search(program).ok().map(|path| (path, "the program"));
        let arguments = (arguments.iter()).map(|word| (word.into(), "an argument of the program"));
        let files = program.into_iter().chain(arguments);
        inputs.extend(files.filter_map(|(path, role)| Some((fs::metadata(path).ok()?, role))));
    }
    for output in args.output.iter().chain(&args.timeline) {
        if let Ok(file) = fs::metadata(output)
            && file.is_file()
            && let Some((_, role)) =
                (inputs.iter()).find(|(input, _)| identity(input) == identity(&file))
        {
            let output = output.display();
            return Err(Usage(format!("writing {output} would overwrite {role}")));
        }
    }
    Ok(())
}

/// Exits with the traced program's status if that is not 0.
pub fn run(args: &Args) -> anyhow::Result<()> {
    check_inputs(args)?;
    let check = |path: &Option<PathBuf>| path.as_deref().map(Destination::check).transpose();
    let (output, timeline) = (check(&args.output)?, check(&args.timeline)?);
    let output = output.unwrap_or_else(|| Destination::apart_from(&[&timeline]));
    if timeline.as_ref() == Some(&output) {
        anyhow::bail!(Usage("--output and --timeline name the same file".into()));
    }
    let live = args.log.is_empty();
    let timeline = timeline.map(Timeline::create).transpose()?;
    let tally = Tally::new(ROW_LIMIT, live.then(Names::default), timeline);
    let mut reader = Reader::new(tally, THREAD_LIMIT);
    let status = match args.pid {
        Some(pid) => attach::trace(pid, args.duration, &mut reader).map(|()| 0)?,
        None if live => live::trace(&args.command, &mut reader)?,
        None => logs::read(&args.log, &mut reader).map(|()| 0)?,
    };

    let names_threads = reader.names_threads();
    let (report, timeline) = reader.finish();
    let mut draft = output.draft()?;
    let written = match args.json {
        true => (serde_json::to_writer_pretty(&mut draft.file, &report).map_err(Into::into))
            .and_then(|()| writeln!(draft.file)),
        false => draft
            .file
            .write_all(report.text(args.top as usize).as_bytes()),
    };
    draft.publish(written)?;
    if report.is_empty() && !live {
        crate::tell(
            "warning",
            &format!(
                "the log has no futex calls: record it with {}",
                logs::RECIPE
            ),
        );
    } else if !names_threads && report.words.iter().any(|word| word.counts.waits > 0) {
        crate::tell(
            "warning",
            "the log shows one thread only: record it with strace -f to see the others",
        );
    }
    timeline?;
    match status {
        0 => Ok(()),
        _ => std::process::exit(status),
    }
}
