//! What `cargo run` starts. It runs `bench` itself, and has cargo build the whole command for the rest.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::Context;
use clap::Parser;
use futexkit_cli_util::failure;
use futexkit_race::bench;

fn run() -> anyhow::Result<()> {
    let words = || env::args_os().skip(1);
    if words().next().is_none_or(|first| first == "bench") {
        return bench::run(&bench::Args::parse_from(words()));
    }
    let profile = if cfg!(debug_assertions) {
        "--profile=dev"
    } else {
        "--release"
    };
    let manifest = concat!(env!("CARGO_MANIFEST_DIR"), "/../Cargo.toml");
    let error = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()))
        .args(["run", profile, "--manifest-path", manifest, "--"])
        .args(words())
        .exec();
    Err(error).context("cannot start cargo to build the whole command")
}

fn main() -> ExitCode {
    run().map_or_else(|error| failure::report(&error), |()| ExitCode::SUCCESS)
}
