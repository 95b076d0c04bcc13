//! Runs futexkit's own source on a simulated machine.
//!
//! - A cache line has one owner or many sharers, and moves to one CPU at a time. Reads of a line
//!   that is already shared overlap. A plain store does not wait for its line, but the next locked
//!   instruction does.
//! - A machine has one or two sockets. Sibling threads of a core share its cache, and each works at
//!   half speed while the other works too.
//! - A futex call takes its bucket's spin lock, and a wait reads the word under it.
//! - Each CPU has a run queue and time slices. A woken thread goes to an idle CPU if there is one,
//!   and a CPU that runs out of threads takes another's.
//!
//! It leaves out chiplets, the size of caches, the cost of ordinary instructions,
//! weak memory ordering, idle states and CPU quotas. `PiMutex`, `shared` and deadlines given as an
//! `Instant` reach the real kernel, so no cell may use them. The waiting policy must take its
//! atomics and `spin_loop` from `os::sync::hint`: those of std cost nothing here.

use std::process::ExitCode;

#[cfg(sim)]
mod baseline;
#[cfg(sim)]
mod cache;
#[cfg(sim)]
mod calibrate;
#[cfg(sim)]
mod cells;
#[cfg(sim)]
mod check;
#[cfg(sim)]
mod compare;
#[cfg(sim)]
mod costs;
#[cfg(sim)]
mod counts;
#[cfg(sim)]
mod latencies;
#[cfg(sim)]
mod machine;
#[cfg(sim)]
mod options;
#[cfg(sim)]
mod order;
#[cfg(sim)]
mod predict;
#[cfg(sim)]
mod process;
#[cfg(sim)]
mod published;
#[cfg(sim)]
mod report;
#[cfg(sim)]
mod rivals;
#[cfg(sim)]
mod scenes;
#[cfg(sim)]
mod self_check;
#[cfg(sim)]
mod server;
#[cfg(sim)]
mod world;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Returns whether the command's checks passed.
#[cfg(sim)]
fn command() -> Result<bool> {
    let options = options::Options::parse()?;
    match options.words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] | ["run"] => report::run(&options),
        ["server"] => server::report(&options),
        ["order"] => order::report(&options),
        ["self-check"] => self_check::run(options.plan),
        ["check"] => check::check(&options),
        ["compare", path] => compare::compare(&options, path),
        ["fit"] => predict::fit(),
        ["predict"] => predict::report(options.plan.seed),
        ["calibrate"] => calibrate::calibrate(),
        ["help", ..] => {
            println!("{}", options::help());
            Ok(true)
        }
        _ => Err(format!("{:?} is not a command; try --help", options.words.join(" ")).into()),
    }
}

#[cfg(not(sim))]
fn command() -> Result<bool> {
    Err("built without `--cfg sim`; run dev/scripts/sim".into())
}

fn main() -> ExitCode {
    match command() {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("futexkit-sim: {error}");
            ExitCode::from(2)
        }
    }
}
