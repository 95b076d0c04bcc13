//! `futexkit run`: starts a program with the preload library loaded. The program replaces this
//! process, unless there is something to report.

mod cache;
mod child;
mod compare;
mod destroyed;
mod files;
mod hangs;
mod inspect;
mod names;
mod profile;
mod retakes;
mod scene;
mod watch;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::process::Command;

use clap::builder::RangedU64ValueParser;

use crate::program::NotStarted;

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libfutexkit_preload.so"));
/// What goes in `LD_PRELOAD`. It loads the library under glibc, and nothing under musl.
const STUB: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/stub.so"));

const LOCKS: [&str; 3] = ["two-phase", "bit31", "queue"];

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The mutex algorithm [default: $FUTEXKIT_LOCK, or two-phase]
    #[arg(long, value_name = "NAME", value_parser = LOCKS)]
    lock: Option<String>,

    /// List the most contended mutexes and their call sites when the program ends
    #[arg(long)]
    profile: bool,

    /// Report lock-order cycles and hangs as they happen, and all blocked threads on Ctrl-C or SIGURG
    #[arg(long)]
    check: bool,

    /// Run the program many times, plain and preloaded, and say which is faster
    #[arg(long, conflicts_with_all = ["profile", "check"])]
    compare: bool,

    /// With --compare: timed runs of each kind. Fewer than 6 could prove nothing
    #[arg(
        long,
        value_name = "COUNT",
        default_value_t = 10,
        allow_negative_numbers = true
    )]
    #[arg(requires = "compare", conflicts_with_all = ["profile", "check"])]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(compare::RUNS))]
    runs: usize,

    /// With --compare: print the result as JSON
    #[arg(long, requires = "compare", conflicts_with_all = ["profile", "check"])]
    json: bool,

    /// With --compare: the program is a server. Time this shell command against it, then stop it
    #[arg(long, value_name = "COMMAND", requires = "compare", conflicts_with_all = ["profile", "check"])]
    load: Option<OsString>,

    /// With --load: the server is ready when this shell command succeeds [default: when it listens]
    #[arg(long, value_name = "COMMAND", requires = "load", conflicts_with_all = ["profile", "check"])]
    ready: Option<OsString>,

    /// The program and its arguments
    #[arg(value_name = "PROGRAM", required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Args {
    fn program(&self) -> &OsStr {
        &self.command[0]
    }

    fn plain(&self) -> Command {
        let mut command = Command::new(self.program());
        command.args(&self.command[1..]);
        command
    }

    fn preloaded(&self, preload: &OsStr) -> Command {
        let mut command = self.plain();
        command
            .env("LD_PRELOAD", preload)
            .env("ASAN_OPTIONS", asan_options())
            .envs(self.lock.iter().map(|lock| ("FUTEXKIT_LOCK", lock)));
        command
    }
}

/// AddressSanitizer refuses to start behind another library, which might replace `malloc`. Ours
/// does not. The user's own options come later, and so prevail.
fn asan_options() -> OsString {
    let mut options = OsString::from("verify_asan_link_order=0");
    if let Some(own) = env::var_os("ASAN_OPTIONS") {
        options.push(":");
        options.push(own);
    }
    options
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    anyhow::ensure!(
        !LIBRARY.is_empty(),
        "`run` needs a futexkit built for 64-bit glibc on x86-64 or AArch64"
    );
    // Ours goes last, so that a tool which wraps the pthread calls still sees them.
    let mut preload = env::var_os("LD_PRELOAD").unwrap_or_default();
    if !preload.is_empty() {
        preload.push(":");
    }
    preload.push(cache::install(LIBRARY, STUB)?);

    if args.compare {
        return compare::run(args, &preload);
    }
    if let Some(obstacle) = inspect::obstacle(args.program(), LIBRARY) {
        crate::tell("warning", &obstacle);
    }
    let mut command = args.preloaded(&preload);
    if args.profile || args.check {
        child::end_like(watch::run(args, command)?);
    }
    // `exec` also restores SIGPIPE, which Rust's runtime set to be ignored.
    let cause = command.exec();
    Err(NotStarted::new(&command, cause).into())
}
