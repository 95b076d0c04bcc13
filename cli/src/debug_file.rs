//! Finds the files into which an ELF file's debug information was split, where gdb would look.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use object::{Object, ReadCache};

const STORE: &str = "usr/lib/debug";

pub fn open(path: &Path) -> Option<ReadCache<File>> {
    // Opening a FIFO would block.
    path.is_file().then_some(())?;
    File::open(path).ok().map(ReadCache::new)
}

/// The debug file of `file`, which is at `path`. That of another build is not taken.
pub fn separate<'a>(path: &Path, file: &impl Object<'a>) -> Option<PathBuf> {
    file.section_by_name(".debug_info")
        .is_none()
        .then_some(())?;
    let id = file.build_id().ok().flatten();
    let link = file.gnu_debuglink().ok().flatten();
    let mut candidates = id.map(|id| by_id(path, id)).unwrap_or_default();
    if let Some((name, _)) = link {
        let (name, folder) = (OsStr::from_bytes(name), folder(path));
        for root in roots(path) {
            let beside = root.join(&folder);
            let stored = root.join(STORE).join(&folder);
            candidates.extend([beside.join(".debug"), beside, stored].map(|it| it.join(name)));
        }
    }
    candidates.into_iter().find(|it| match (id, link) {
        (Some(id), _) => has_id(it, id),
        (None, Some((_, sum))) => {
            it.is_file() && fs::read(it).is_ok_and(|bytes| crc32fast::hash(&bytes) == sum)
        }
        (None, None) => false,
    })
}

/// The file in which `dwz` has put what the debug file at `path` shares with others.
pub fn supplement(path: &Path) -> Option<PathBuf> {
    let data = open(path)?;
    let file = object::File::parse(&data).ok()?;
    let (name, id) = file.gnu_debugaltlink().ok()??;
    let name = Path::new("/")
        .join(folder(path))
        .join(OsStr::from_bytes(name));
    let name = name.strip_prefix("/").ok()?;
    (roots(path).into_iter().map(|root| root.join(name)))
        .chain(by_id(path, id))
        .find(|it| has_id(it, id))
}

fn has_id(path: &Path, id: &[u8]) -> bool {
    open(path).is_some_and(|data| {
        object::File::parse(&data).is_ok_and(|file| file.build_id() == Ok(Some(id)))
    })
}

fn by_id(path: &Path, id: &[u8]) -> Vec<PathBuf> {
    let hex: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let (first, rest) = hex.split_at(hex.len().min(2));
    let name = format!("{STORE}/.build-id/{first}/{rest}.debug");
    roots(path).iter().map(|root| root.join(&name)).collect()
}

/// If `path` leads through /proc, the root of that process, which may be in a container. Then ours.
fn roots(path: &Path) -> Vec<PathBuf> {
    let theirs = (path.starts_with("/proc")).then(|| PathBuf::from_iter(path.iter().take(3)));
    (theirs.map(|process| process.join("root")).into_iter())
        .chain(["/".into()])
        .collect()
}

/// The folder of the file at `path`, from its root.
fn folder(path: &Path) -> PathBuf {
    let real = match path.starts_with("/proc") {
        true => fs::read_link(path)
            .unwrap_or_else(|_| Path::new("/").join(PathBuf::from_iter(path.iter().skip(4)))),
        false => path.canonicalize().unwrap_or_default(),
    };
    real.parent().unwrap_or(&real).iter().skip(1).collect()
}
