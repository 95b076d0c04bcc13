//! Files that receive results.

use std::fs::{self, OpenOptions};
use std::io;
use std::path::{Path, PathBuf};

use crate::Usage;

/// A path that was writable before the run. Two are equal if they lead to the same place.
#[derive(Debug, PartialEq)]
pub struct Destination(PathBuf);

impl Destination {
    /// Changes nothing, so that a failed or interrupted run leaves earlier results as they were.
    pub fn check(path: &Path) -> Result<Self, Usage> {
        let probe = || -> io::Result<PathBuf> {
            let existed = path.try_exists()?;
            OpenOptions::new().append(true).create(true).open(path)?;
            // Some writable paths, such as a pipe under /dev/fd, have no canonical form.
            let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            if !existed {
                fs::remove_file(&real)?;
            }
            Ok(real)
        };
        probe()
            .map(Self)
            .map_err(|error| Usage(cannot_write(path, &error)))
    }

    pub fn write(&self, contents: &str) -> anyhow::Result<()> {
        fs::write(&self.0, contents).map_err(|error| anyhow::anyhow!(cannot_write(&self.0, &error)))
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> String {
    format!("cannot write {}: {error}", path.display())
}
