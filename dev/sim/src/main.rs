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

#[cfg(futexkit_sim)]
mod baseline;
#[cfg(futexkit_sim)]
mod cache;
#[cfg(futexkit_sim)]
mod calibrate;
#[cfg(futexkit_sim)]
mod cells;
#[cfg(futexkit_sim)]
mod check;
#[cfg(futexkit_sim)]
mod compare;
#[cfg(futexkit_sim)]
mod costs;
#[cfg(futexkit_sim)]
mod counts;
#[cfg(futexkit_sim)]
mod latencies;
#[cfg(futexkit_sim)]
mod machine;
#[cfg(futexkit_sim)]
mod options;
#[cfg(futexkit_sim)]
mod order;
#[cfg(futexkit_sim)]
mod predict;
#[cfg(futexkit_sim)]
mod process;
#[cfg(futexkit_sim)]
mod published;
#[cfg(futexkit_sim)]
mod report;
#[cfg(futexkit_sim)]
mod rivals;
#[cfg(futexkit_sim)]
mod scenes;
#[cfg(futexkit_sim)]
mod self_check;
#[cfg(futexkit_sim)]
mod server;
#[cfg(futexkit_sim)]
mod world;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Returns whether the command's checks passed.
#[cfg(futexkit_sim)]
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

#[cfg(not(futexkit_sim))]
fn command() -> Result<bool> {
    Err("built without `--cfg futexkit_sim`; run dev/scripts/sim".into())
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
