//! `futexkit trace`: sums up the futex calls in strace's log, one row a word.

mod call;
mod input;
mod line;
mod live;
mod names;
mod reader;
mod report;
mod scan;
mod tally;
mod threads;
mod timeline;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::Usage;
use crate::output::Destination;
use names::Names;
use reader::Reader;
use tally::Tally;
use timeline::Timeline;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Read logs that strace wrote, all of one run; `-` is standard input
    #[arg(long, value_name = "FILE", num_args = 1.., conflicts_with = "command")]
    log: Vec<PathBuf>,

    /// Print JSON in place of the tables
    #[arg(long)]
    json: bool,

    /// Write the summary to a file, apart from the program's own output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Write who slept when as a Chrome trace-event file, for Perfetto
    #[arg(long, value_name = "FILE")]
    timeline: Option<PathBuf>,

    /// The program and its arguments
    #[arg(
        value_name = "PROGRAM",
        required_unless_present = "log",
        trailing_var_arg = true
    )]
    command: Vec<OsString>,
}

fn is_stdin(log: &Path) -> bool {
    log.as_os_str() == "-"
}

fn cannot_read(log: &Path, error: &io::Error) -> Usage {
    Usage(format!("cannot read {}: {error}", log.display()))
}

/// Refuses a missing log, or one that an output would overwrite, before anything is written.
fn check_log(log: &Path, args: &Args) -> Result<(), Usage> {
    let identity =
        |path: &Path| fs::metadata(path).map(|file| (file.is_file(), file.dev(), file.ino()));
    let input = match is_stdin(log) {
        true => identity(Path::new("/dev/stdin")).unwrap_or_default(),
        false => identity(log).map_err(|error| cannot_read(log, &error))?,
    };
    let mut outputs = args.output.iter().chain(&args.timeline);
    match outputs.find(|output| input.0 && identity(output).ok() == Some(input)) {
        Some(output) => Err(Usage(format!(
            "writing {} would overwrite the log",
            output.display()
        ))),
        None => Ok(()),
    }
}

/// The thread in a name that `strace -ff` made, such as `log.1234`.
fn thread_in_name(log: &Path) -> Option<u32> {
    log.extension()?.to_str()?.parse().ok()
}

fn read_logs(logs: &[PathBuf], reader: &mut Reader) -> Result<(), Usage> {
    // Parents mostly have the lower ids, and reading them first puts the timeline's threads in
    // the right process.
    let mut logs: Vec<&PathBuf> = logs.iter().collect();
    logs.sort_by_key(|log| thread_in_name(log));
    logs.into_iter().try_for_each(|log| {
        let name = log.to_string_lossy();
        match is_stdin(log) {
            true => reader.read(io::stdin().lock(), &name, None),
            false => File::open(log).and_then(|file| reader.read(file, &name, thread_in_name(log))),
        }
        .map_err(|error| cannot_read(log, &error))
    })
}

/// Exits with the traced program's status if that is not 0.
pub fn run(args: &Args) -> anyhow::Result<()> {
    args.log.iter().try_for_each(|log| check_log(log, args))?;
    let check = |path: &Option<PathBuf>| path.as_deref().map(Destination::check).transpose();
    let output = check(&args.output)?;
    if check(&args.timeline)?.is_some_and(|timeline| Some(&timeline) == output.as_ref()) {
        anyhow::bail!(Usage("--output and --timeline name the same file".into()));
    }
    let timeline = args.timeline.as_deref().map(Timeline::create).transpose()?;
    let live = args.log.is_empty();
    let mut reader = Reader::new(Tally::new(live.then(Names::default), timeline));
    let status = match live {
        true => live::trace(&args.command, &mut reader)?,
        false => read_logs(&args.log, &mut reader).map(|()| 0)?,
    };

    let (report, timeline) = reader.finish();
    let text = match args.json {
        true => serde_json::to_string_pretty(&report)? + "\n",
        false => report.text(),
    };
    match output {
        Some(output) => output.write(&text)?,
        None => match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            other => other?,
        },
    }
    if report.is_empty() && !live {
        crate::tell(
            "warning",
            "the log has no futex calls: record it with strace -f -ttt -T -e trace=futex,%process",
        );
    }
    timeline?;
    match status {
        0 => Ok(()),
        _ => std::process::exit(status),
    }
}
