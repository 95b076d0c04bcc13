//! The files given to `--log`.

use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};

use rustc_hash::FxHashSet;

use super::reader::Reader;
use crate::Usage;
use crate::output::identity;

/// How to record the best log.
pub const RECIPE: &str = "strace -f -ttt -T -e trace=/^futex,restart_syscall,%process -o FILE";

fn is_stdin(log: &Path) -> bool {
    log.as_os_str() == "-"
}

fn cannot_read(log: &Path, error: &io::Error) -> Usage {
    Usage(format!("cannot read {}: {error}", log.display()))
}

/// Refuses a missing log. `None` for a standard input that /dev does not show.
pub fn metadata(log: &Path) -> Result<Option<Metadata>, Usage> {
    match is_stdin(log) {
        true => Ok(fs::metadata("/dev/stdin").ok()),
        false => (fs::metadata(log).map(Some)).map_err(|error| cannot_read(log, &error)),
    }
}

/// The thread in a name that `strace -ff` made, such as `log.1234`.
fn thread_in_name(log: &Path) -> Option<u32> {
    log.extension()?.to_str()?.parse().ok()
}

pub fn read(logs: &[PathBuf], reader: &mut Reader) -> Result<(), Usage> {
    // Parents mostly have the lower ids, and reading them first puts the timeline's threads in
    // the right process.
    let mut logs: Vec<&PathBuf> = logs.iter().collect();
    logs.sort_by_key(|log| thread_in_name(log));
    let mut seen = FxHashSet::default();
    logs.into_iter().try_for_each(|log| {
        let name = log.to_string_lossy();
        if metadata(log)?.is_some_and(|file| !seen.insert(identity(&file))) {
            crate::tell("warning", &format!("{name} is given twice, and read once"));
            return Ok(());
        }
        match is_stdin(log) {
            true => reader.read_saved(io::stdin().lock(), &name, None),
            false => {
                File::open(log).and_then(|file| reader.read_saved(file, &name, thread_in_name(log)))
            }
        }
        .map_err(|error| cannot_read(log, &error))
    })?;
    match reader.saw_only_totals() {
        true => Err(Usage(format!(
            "this is the table of totals from `strace -c`, which shows no single call: \
             record again without -c, with {RECIPE}"
        ))),
        false => Ok(()),
    }
}
