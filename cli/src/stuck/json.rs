//! The report as JSON. Within a version, fields are only added.

use serde::Serialize;

use crate::stacks::Stack;
use crate::waits::Waits;

const VERSION: u32 = 1;

#[derive(Serialize)]
struct Report<'a, W, F> {
    version: u32,
    process: u32,
    threads: Vec<Thread<'a, W>>,
    stacks: &'a [Stack],
    findings: F,
}

#[derive(Serialize)]
struct Thread<'a, W> {
    id: u32,
    name: &'a str,
    /// As in `ps`.
    state: char,
    /// The words of the text's table.
    doing: String,
    wait: Option<W>,
}

pub fn text(waits: &Waits, stacks: &[Stack]) -> serde_json::Result<String> {
    let threads = waits.own_threads().map(|thread| Thread {
        id: thread.id,
        name: &thread.name,
        state: thread.state,
        doing: waits.doing(thread.id),
        wait: waits.waiting(thread.id),
    });
    let report = Report {
        version: VERSION,
        process: waits.process,
        threads: threads.collect(),
        stacks,
        findings: waits.findings(),
    };
    Ok(serde_json::to_string_pretty(&report)? + "\n")
}
