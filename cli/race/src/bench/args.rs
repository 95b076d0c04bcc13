//! The flags of `futexkit bench`.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{PossibleValuesParser, RangedU64ValueParser};
use futexkit_workloads::{MAX_THREADS, SUITES};

use futexkit_cli_util::table::Format;
use futexkit_cli_util::units::{parse_time, time};

const NOTES: &str = "\
Lists are separated by commas. A time is 0, or a number with ns, us, ms or s. Lock names may be in
any case. The limits are 1024 threads, 10 ms of work, 1000 runs, and runs of 1 ms to an hour.

Output files are checked before the run and written after it. The file - is standard output, and
the tables then go to standard error.

The exit status is 2 for a wrong flag, value or output path. It is 1 if a lock lost an update or
hung, or the system refused something. A closed pipe ends the command quietly with 0.";

#[derive(Debug, clap::Parser)]
#[command(after_long_help = NOTES)]
pub struct Args {
    /// The cells to measure
    #[arg(long, value_name = "NAME", default_value = SUITES[0].name)]
    #[arg(value_parser = PossibleValuesParser::new(SUITES.iter().map(|suite| suite.name)))]
    #[arg(conflicts_with_all = ["threads", "inside", "outside"])]
    pub suite: String,

    /// Only these cells of the suite; `tiny` stands for tiny-2, tiny-8 and so on
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["threads", "inside", "outside"])]
    pub cells: Vec<String>,

    /// The locks to race: names (see --list), `ours`, `peers`, `spin`, `spin-off` or `all`
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    pub locks: Vec<String>,

    /// Instead of a suite, mutex cells with these numbers of threads [default: 1,2,8]
    #[arg(
        long,
        value_name = "COUNTS",
        value_delimiter = ',',
        allow_negative_numbers = true
    )]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MAX_THREADS as u64))]
    pub threads: Vec<usize>,

    /// Instead of a suite, mutex cells with this work under the lock, such as 50ns,2us [default: 0]
    #[arg(long, value_name = "TIMES", value_delimiter = ',', value_parser = work)]
    #[arg(allow_hyphen_values = true)]
    pub inside: Vec<Duration>,

    /// Instead of a suite, mutex cells with this work between unlock and lock [default: 0]
    #[arg(long, value_name = "TIMES", value_delimiter = ',', value_parser = work)]
    #[arg(allow_hyphen_values = true)]
    pub outside: Vec<Duration>,

    /// The length of one run
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = run_length)]
    #[arg(allow_hyphen_values = true)]
    pub duration: Duration,

    /// Runs of each lock in each cell; their median is reported
    #[arg(
        long,
        value_name = "COUNT",
        default_value_t = 5,
        allow_negative_numbers = true
    )]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=1000))]
    pub runs: usize,

    /// Skip the extra run that times single waits, except in cells ranked by them
    #[arg(long)]
    pub no_latency: bool,

    /// How to print the tables
    #[arg(long, value_enum, default_value_t = Format::Text)]
    pub format: Format,

    /// Also write the results and a description of the machine as JSON
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,

    /// Also draw the results as a chart: bars, or for the scale suite lines against threads
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,

    /// Show the cells and locks that would run, and stop
    #[arg(long, conflicts_with_all = ["json", "svg"])]
    pub list: bool,
}

/// The limit keeps the last operations of the most threads well short of looking like a hang.
fn work(text: &str) -> Result<Duration, String> {
    time_between(text, Duration::ZERO, Duration::from_millis(10))
}

fn run_length(text: &str) -> Result<Duration, String> {
    time_between(text, Duration::from_millis(1), Duration::from_secs(3600))
}

fn time_between(text: &str, least: Duration, most: Duration) -> Result<Duration, String> {
    let value = parse_time(text)?;
    if (least..=most).contains(&value) {
        return Ok(value);
    }
    Err(format!("must be from {} to {}", time(least), time(most)))
}
