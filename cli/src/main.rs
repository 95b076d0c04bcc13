//! The `futexkit` command.

mod debug_file;
mod demo;
mod manual;
mod maps;
mod observed;
mod profile;
mod program;
mod run;
mod stacks;
mod stuck;
mod symbols;
mod task;
mod trace;
mod waits;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use futexkit_cli_util::failure::{self, Usage, tell};
use futexkit_cli_util::{output, proc, table, units};
use futexkit_race::bench;

/// Benchmark and watch futex locks. With no command, runs `bench`.
#[derive(Debug, Parser)]
#[command(name = "futexkit", version)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Race futexkit's locks against pthread, std and other peers on this machine
    Bench(Box<bench::Args>),
    /// Print the script that makes a shell complete this command
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Play a short scene to watch under `strace -f -e trace=futex`
    Demo(demo::Args),
    /// Print the man page
    Man,
    /// Show the lines that wait longest for locks, in a process with the feature `observe`
    Profile(profile::Args),
    /// Run a program with futexkit's waiting policy in front of its pthread locks
    Run(run::Args),
    /// Show what each thread of a running process waits for, and who holds it
    Stuck(stuck::Args),
    /// Sum up the futex calls of a program, or of an strace log, by futex word
    Trace(trace::Args),
}

fn run() -> anyhow::Result<()> {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) if error.use_stderr() => {
            let mut usage = Usage::from(error);
            if bench::Args::try_parse().is_ok() {
                usage.0 += "; put `bench` before it";
            }
            return Err(usage.into());
        }
        Err(help) => return Ok(help.print()?),
    };
    let default = || Command::Bench(Box::new(bench::Args::parse_from(["bench"])));
    match cli.command.unwrap_or_else(default) {
        Command::Bench(args) => bench::run(&args)?,
        Command::Completions { shell } => manual::completions(Cli::command(), shell)?,
        Command::Demo(args) => demo::run(&args)?,
        Command::Man => manual::man(Cli::command())?,
        Command::Profile(args) => profile::run(&args)?,
        Command::Run(args) => run::run(&args)?,
        Command::Stuck(args) => stuck::run(&args)?,
        Command::Trace(args) => trace::run(&args)?,
    }
    Ok(())
}

fn main() -> ExitCode {
    let Err(error) = run() else {
        return ExitCode::SUCCESS;
    };
    let status = failure::report(&error);
    let not_started = error.downcast_ref::<program::NotStarted>();
    not_started.map_or(status, |failure| failure.status().into())
}
