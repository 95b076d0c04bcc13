//! Keeps the embedded library and its stub as files that only this user can have written.

use std::env;
use std::fs::{self, DirBuilder, Metadata};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::geteuid;
use tempfile::NamedTempFile;

/// The name by which the stub asks for the library. It differs between versions.
const FILE: &str = env!("PRELOAD_FILE");

const WRITABLE_BY_OTHERS: u32 = 0o022;
const STICKY: u32 = 0o1000;

/// Returns the path of a file that holds `stub`, fit for `LD_PRELOAD`, with `library` beside it.
pub fn install(library: &[u8], stub: &[u8]) -> Result<PathBuf> {
    let absolute = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let directory = absolute("XDG_CACHE_HOME")
        .or_else(|| Some(absolute("HOME")?.join(".cache")))
        .context(
            "nowhere to keep the preload library: set XDG_CACHE_HOME or HOME to an absolute path",
        )?
        .join("futexkit");
    install_in(&directory, library, stub).map_err(|cause| {
        anyhow!("cannot keep the preload library in {directory:?}: {cause}; set XDG_CACHE_HOME to another directory")
    })
}

fn install_in(directory: &Path, library: &[u8], stub: &[u8]) -> Result<PathBuf> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(directory)?;
    // With links resolved, the path that is checked is the path that the loader walks.
    let directory = directory.canonicalize()?;
    check(&directory)?;

    let library_path = directory.join(FILE);
    let stub_path = library_path.with_extension("stub.so");
    for (path, bytes) in [(&library_path, library), (&stub_path, stub)] {
        // Trust comes from comparing the bytes, and not from the name.
        if !holds(path, bytes).unwrap_or(false) {
            let mut file = NamedTempFile::new_in(&directory)?;
            file.write_all(bytes)?;
            file.persist(path)?;
        }
    }
    Ok(stub_path)
}

fn check(directory: &Path) -> Result<()> {
    ensure!(
        !directory
            .as_os_str()
            .as_bytes()
            .iter()
            .any(|byte| b" :$".contains(byte)),
        "LD_PRELOAD cannot name a path with a space, a colon or a dollar sign"
    );
    ensure!(
        is_private(&directory.metadata()?),
        "another user owns it or can write to it"
    );
    for parent in directory.ancestors().skip(1) {
        let found = parent.metadata()?;
        let owner_trusted = [0, geteuid().as_raw()].contains(&found.uid());
        let entries_fixed = found.mode() & WRITABLE_BY_OTHERS == 0 || found.mode() & STICKY != 0;
        ensure!(
            owner_trusted && entries_fixed,
            "another user owns or can write to {parent:?}"
        );
    }
    ensure!(
        !statvfs(directory)?.flags().contains(FsFlags::ST_NOEXEC),
        "its file system is mounted noexec"
    );
    Ok(())
}

fn is_private(found: &Metadata) -> bool {
    found.uid() == geteuid().as_raw() && found.mode() & WRITABLE_BY_OTHERS == 0
}

fn holds(path: &Path, bytes: &[u8]) -> io::Result<bool> {
    let found = path.symlink_metadata()?;
    Ok(found.is_file() && is_private(&found) && fs::read(path)? == bytes)
}
