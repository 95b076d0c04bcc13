//! Whether a process listens on a socket, from /proc alone.

use std::collections::BTreeSet;
use std::fs;

use nix::unistd::Pid;

use crate::proc;

/// A table under `net`: its name, a column with the value that marks a listener, and the column of
/// the inode.
const TABLES: [(&str, usize, &str, usize); 3] = [
    ("unix", 3, "00010000", 6),
    ("tcp", 3, "0A", 9),
    ("tcp6", 3, "0A", 9),
];

/// The inodes of the sockets that a process has open.
pub fn sockets(process: Pid) -> BTreeSet<String> {
    let files = fs::read_dir(format!("/proc/{process}/fd"));
    let inode = |file: fs::DirEntry| {
        let target = fs::read_link(file.path()).ok()?;
        let inode = target.to_str()?.strip_prefix("socket:[")?;
        Some(inode.strip_suffix(']')?.to_owned())
    };
    (files.into_iter().flatten().flatten())
        .filter_map(inode)
        .collect()
}

/// Sockets that are `inherited` say nothing about the process.
pub fn listens(process: Pid, inherited: &BTreeSet<String>) -> bool {
    let own = &sockets(process) - inherited;
    let has_one = |(name, column, mark, inode): (&str, usize, &str, usize)| {
        let table = proc::text(format!("/proc/{process}/net/{name}")).unwrap_or_default();
        table.lines().any(|line| {
            let word = |index| line.split_whitespace().nth(index);
            word(column) == Some(mark) && word(inode).is_some_and(|inode| own.contains(inode))
        })
    };
    !own.is_empty() && TABLES.into_iter().any(has_one)
}
