//! Files and standard streams that receive results.
//!
//! A file is replaced only by a complete result, so a command that fails, is killed or fills the
//! disk leaves the earlier one as it was.

use std::fs::{self, File, Metadata, OpenOptions, Permissions};
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use crate::failure::Usage;

/// A place that was writable before the run. Two are equal if they lead to the same place.
#[derive(Clone, Debug, PartialEq)]
pub enum Destination {
    File(PathBuf),
    Stdout,
    Stderr,
}

/// Tells one file from all others, whatever its names.
pub fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

impl Destination {
    /// Changes nothing, so that a failed or interrupted run leaves earlier results as they were.
    pub fn check(path: &Path) -> Result<Self, Usage> {
        if let Some(stream) = Self::stream_at(path) {
            return Ok(stream);
        }
        let probe = || -> io::Result<PathBuf> {
            let existed = path.try_exists()?;
            // To open and close a FIFO would end its reader's input.
            match fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo()) {
                true => access(path, AccessFlags::W_OK)?,
                false => drop(OpenOptions::new().append(true).create(true).open(path)?),
            }
            // Some writable paths, such as a pipe under /dev/fd, have no canonical form.
            let real = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            if !existed {
                fs::remove_file(&real)?;
            }
            Ok(real)
        };
        probe()
            .map(Self::File)
            .map_err(|error| Usage(format!("cannot write {}: {error}", path.display())))
    }

    /// Opening a redirected stream again by name would erase what has been written to it.
    fn stream_at(path: &Path) -> Option<Self> {
        if path.as_os_str() == "-" {
            return Some(Self::Stdout);
        }
        let file = fs::metadata(path).ok()?;
        // A terminal or /dev/null loses nothing by it.
        (!file.file_type().is_char_device()).then_some(())?;
        [Self::Stdout, Self::Stderr].into_iter().find(|stream| {
            let open = stream.open().and_then(|open| open.metadata());
            open.is_ok_and(|open| identity(&open) == identity(&file))
        })
    }

    /// Where text for people goes: stdout, unless one of `others` needs it to itself.
    pub fn apart_from(others: &[&Option<Self>]) -> Self {
        match others.contains(&&Some(Self::Stdout)) {
            true => Self::Stderr,
            false => Self::Stdout,
        }
    }

    /// Empties a file, but not a stream.
    fn open(&self) -> io::Result<File> {
        match self {
            Self::File(path) => File::create(path),
            Self::Stdout => io::stdout().as_fd().try_clone_to_owned().map(File::from),
            Self::Stderr => io::stderr().as_fd().try_clone_to_owned().map(File::from),
        }
    }

    /// Starts a result that is written bit by bit. A stream, a pipe or a device gets it at once.
    pub fn draft(&self) -> anyhow::Result<Draft> {
        let (file, replaces) = match self {
            Self::File(path) if fs::metadata(path).ok().is_none_or(|file| file.is_file()) => {
                // It has no name, so nothing is left behind however the process ends.
                let spool = tempfile::tempfile_in(folder(path)).or_else(|_| tempfile::tempfile());
                (spool, Some(path.clone()))
            }
            _ => (self.open(), None),
        };
        Ok(Draft {
            file: BufWriter::new(file.map_err(|error| self.failure(&error))?),
            replaces,
            destination: self.clone(),
        })
    }

    pub fn write(&self, contents: &str) -> anyhow::Result<()> {
        let mut draft = self.draft()?;
        let written = draft.file.write_all(contents.as_bytes());
        draft.publish(written)
    }

    fn failure(&self, error: &io::Error) -> anyhow::Error {
        match self {
            Self::File(path) => anyhow::anyhow!("cannot write {}: {error}", path.display()),
            Self::Stdout => anyhow::anyhow!("cannot write to standard output: {error}"),
            Self::Stderr => anyhow::anyhow!("cannot write to standard error: {error}"),
        }
    }
}

/// A result on its way to a [`Destination`]. Dropping it leaves a file there untouched.
pub struct Draft {
    pub file: BufWriter<File>,
    replaces: Option<PathBuf>,
    destination: Destination,
}

impl Draft {
    /// Puts the result in place, unless `written`, the outcome of writing it, is a failure.
    pub fn publish(mut self, written: io::Result<()>) -> anyhow::Result<()> {
        let published = written.and_then(|()| self.file.flush()).and_then(|()| {
            (self.replaces.as_deref()).map_or(Ok(()), |path| replace(path, self.file.get_ref()))
        });
        let is_stream = !matches!(self.destination, Destination::File(_));
        match published {
            // A stream's reader may leave early, as `head` does.
            Err(error) if is_stream && error.kind() == ErrorKind::BrokenPipe => Ok(()),
            other => other.map_err(|error| self.destination.failure(&error)),
        }
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Gives `path` the contents of `spool`, in one step where the file system allows it.
fn replace(path: &Path, mut spool: &File) -> io::Result<()> {
    let mut copy_to = |mut file: &File| {
        spool.rewind()?;
        io::copy(&mut spool, &mut file).map(drop)
    };
    let earlier = fs::metadata(path).ok();
    // An empty file has nothing to lose, and whoever made it for us may be holding it open.
    if earlier.as_ref().is_none_or(|earlier| earlier.len() > 0) {
        let renamed = (|| {
            let mode = earlier
                .as_ref()
                .map_or(0o666, |earlier| earlier.mode() & 0o777);
            let new = (tempfile::Builder::new().permissions(Permissions::from_mode(mode)))
                .tempfile_in(folder(path))?;
            if let Some(earlier) = &earlier {
                fchown(&new, Some(earlier.uid()), Some(earlier.gid()))?;
                new.as_file().set_permissions(earlier.permissions())?;
            }
            copy_to(new.as_file())?;
            io::Result::Ok(new.persist(path).map(drop)?)
        })();
        // Another user's file, one in a read-only folder and a mount point can only be rewritten.
        use ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
        let kind = renamed.as_ref().err().map(io::Error::kind);
        if !matches!(
            kind,
            Some(PermissionDenied | ReadOnlyFilesystem | ResourceBusy)
        ) {
            return renamed;
        }
    }
    copy_to(&File::create(path)?)
}
