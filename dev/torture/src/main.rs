//! Stresses every primitive at once, and puts thousands of sleepers on one.
//! Its flags and output may change. See docs/verification.md.

mod disturb;
mod executor;
mod fork;
mod gathering;
mod ledger;
mod phase;
mod pthread;
mod scenes;
mod sleepers;
mod stress;
mod watchdog;
mod worker;

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::time::Duration;

use futexkit::text::printable;
use lexopt::prelude::*;

const USAGE: &str = "\
Usage: futexkit-torture stress [OPTIONS]    mix every primitive and check invariants
  --seed N              fixes every choice, but not the schedule [default: random]
  --duration SECONDS    run for at least this long [default: 60]
  --min-operations N    and until this many operations are done [default: 0]
  --patience SECONDS    a thread that makes no progress for this long is stuck [default: 30]
  --wedge PRIMITIVE     hold this one for ever, to see the watchdog's report

Usage: futexkit-torture sleepers [OPTIONS]  print the nanoseconds that one wake-up costs
  --threads N           how many sleep on one lock [default: 5000]
  --only TEXT           only the kinds whose names contain this
";

fn stress_options(parser: &mut lexopt::Parser) -> Result<stress::Options, lexopt::Error> {
    let mut options = stress::Options {
        seed: fastrand::u64(..),
        duration: Duration::from_secs(60),
        min_operations: 0,
        patience: Duration::from_secs(30),
        wedge: None,
    };
    while let Some(argument) = parser.next()? {
        match argument {
            Long("seed") => options.seed = parser.value()?.parse()?,
            Long("duration") => options.duration = Duration::from_secs(parser.value()?.parse()?),
            Long("min-operations") => options.min_operations = parser.value()?.parse()?,
            Long("patience") => options.patience = Duration::from_secs(positive(parser)?.into()),
            Long("wedge") => options.wedge = Some(parser.value()?.parse_with(scenes::forkable)?),
            _ => return Err(argument.unexpected()),
        }
    }
    Ok(options)
}

fn run_sleepers(parser: &mut lexopt::Parser) -> Result<(), lexopt::Error> {
    let (mut threads, mut only) = (5000, String::new());
    while let Some(argument) = parser.next()? {
        match argument {
            Long("threads") => threads = positive(parser)?.into(),
            Long("only") => only = parser.value()?.string()?,
            _ => return Err(argument.unexpected()),
        }
    }
    if sleepers::kinds(&only).next().is_none() {
        return Err(format!("no kind's name contains {only:?}").into());
    }
    sleepers::run(threads, &only);
    Ok(())
}

fn positive(parser: &mut lexopt::Parser) -> Result<u16, lexopt::Error> {
    Ok(parser.value()?.parse::<std::num::NonZeroU16>()?.get())
}

fn run() -> Result<(), lexopt::Error> {
    if std::env::args_os().any(|word| word == "--help" || word == "-h") {
        say(USAGE);
        return Ok(());
    }
    let mut parser = lexopt::Parser::from_env();
    match parser.next()? {
        Some(Value(name)) if name == "stress" => stress::run(&stress_options(&mut parser)?),
        Some(Value(name)) if name == "sleepers" => run_sleepers(&mut parser)?,
        Some(other) => return Err(other.unexpected()),
        None => return Err("name a command: stress or sleepers".into()),
    }
    Ok(())
}

/// Prints `text`, or ends quietly if nobody reads it.
fn say(text: &str) {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => std::process::exit(0),
        result => result.expect("cannot write to standard output"),
    }
}

fn main() -> ExitCode {
    let Err(error) = run() else {
        return ExitCode::SUCCESS;
    };
    eprintln!("futexkit-torture: {}", printable(&error.to_string()));
    ExitCode::from(2)
}
