//! A survey in words: a line a thread, and then the waits that cannot end.

use futexkit::text::printable;

use crate::table::{Format, table};
use crate::units::count;
use crate::waits::Waits;

pub fn text(waits: &Waits) -> String {
    let mut rows = vec![["thread", "name", "doing"].map(String::from).to_vec()];
    for thread in waits.own_threads() {
        let name = printable(&thread.name).to_string();
        rows.push(vec![thread.id.to_string(), name, waits.doing(thread.id)]);
    }
    format!(
        "Process {} has {}.\n\n{}\n{}",
        waits.process,
        count(rows.len() - 1, "thread"),
        table(&rows, 3, Format::Text),
        waits.findings()
    )
}
