//! How the command tells of a failure.

use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;

use futexkit::text::printable;

/// A mistake in what the user asked for: reported with status 2, where other errors give 1.
#[derive(Debug)]
pub struct Usage(pub String);

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

impl From<clap::Error> for Usage {
    /// Keeps clap's cause and tips, and drops its usage block.
    fn from(error: clap::Error) -> Self {
        let text = error.to_string();
        let lines = text
            .trim_start_matches("error: ")
            .lines()
            .map(str::trim)
            .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more"))
            .filter(|line| !line.is_empty());
        Self(lines.collect::<Vec<_>>().join(" ").replace(" tip: ", "; "))
    }
}

/// Writes one line to stderr, whatever `text` holds.
pub fn tell(severity: &str, text: &str) {
    let line = format!("{severity}: {}\n", printable(text));
    // With stderr gone there is nobody left to tell.
    let _ = io::stderr().write_all(line.as_bytes());
}

/// Tells of `error` and returns the exit status for it. A reader that has had enough is no failure.
pub fn report(error: &anyhow::Error) -> ExitCode {
    if error.downcast_ref::<io::Error>().map(io::Error::kind) == Some(ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    tell("error", &format!("{error:#}"));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
