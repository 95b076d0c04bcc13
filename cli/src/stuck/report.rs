//! A survey in words: a line a thread, their stacks, and then the waits that cannot end.

use std::collections::HashSet;

use futexkit::text::printable;

use crate::stacks::{self, NAMED, Stack};
use crate::table::{Format, table};
use crate::units::count;
use crate::waits::Waits;

/// In threads: above this, the table has only the first few of those that share a stack.
const LISTED: usize = 32;

pub fn text(waits: &Waits, stacks: &[Stack]) -> String {
    let total = waits.own_threads().count();
    let left_out: HashSet<_> = (stacks.iter().filter(|_| total > LISTED))
        .flat_map(|stack| stack.threads.iter().skip(NAMED))
        .collect();
    let mut rows = vec![["thread", "name", "doing"].map(String::from).to_vec()];
    for thread in waits.own_threads().filter(|it| !left_out.contains(&it.id)) {
        let name = printable(&thread.name).to_string();
        rows.push(vec![thread.id.to_string(), name, waits.doing(thread.id)]);
    }
    let mut rows = table(&rows, 3, Format::Text);
    if !left_out.is_empty() {
        let more = left_out.len();
        rows += &format!("  and {more} more with the same stacks, which --json lists\n");
    }
    format!(
        "Process {} has {}.\n\n{rows}\n{}{}",
        waits.process,
        count(total, "thread"),
        where_they_wait(waits, stacks),
        waits.findings()
    )
}

/// Empty if no stack could be read.
fn where_they_wait(waits: &Waits, stacks: &[Stack]) -> String {
    if stacks.is_empty() {
        return String::new();
    }
    let mut lines = vec![
        "Stacks, read without stopping any thread:".into(),
        String::new(),
    ];
    lines.extend(stacks::text(stacks, |id| waits.threads[&id].name.clone()));
    let live = waits.own_threads().filter(|it| !it.has_exited()).count();
    let read = stacks.iter().map(|stack| stack.threads.len()).sum();
    let mut notes = Vec::new();
    if live > read {
        let threads = count(live - read, "thread");
        notes.push(format!("No stack for {threads} that did not stay asleep: `perf top` or gdb shows code that runs."));
    }
    if !stacks.iter().any(Stack::has_source) {
        notes.push(
            "For files and lines, build with debug information (-g, or Cargo's `debug = 1`), \
             or install the debug file."
                .into(),
        );
    }
    if !notes.is_empty() {
        lines.push(String::new());
    }
    [lines, notes].concat().join("\n") + "\n\n"
}
