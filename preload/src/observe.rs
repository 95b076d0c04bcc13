//! What happens to calls while they are observed, and the report at exit.

use std::ffi::{OsStr, c_void};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futexkit::text::printable;
use futexkit_sys::os;

use crate::{environment, mode};

/// The return address of the program's call.
pub(crate) type Caller = *const c_void;

static MUTEX_LOCKS: AtomicU64 = AtomicU64::new(0);
static COND_WAITS: AtomicU64 = AtomicU64::new(0);
static REPORT: OnceLock<PathBuf> = OnceLock::new();

/// A lock call has acquired an ordinary mutex.
#[inline]
pub(crate) fn mutex_locked() {
    count(&MUTEX_LOCKS);
}

/// A wait on a condition variable begins.
#[inline]
pub(crate) fn cond_wait() {
    count(&COND_WAITS);
}

#[inline]
fn count(counter: &AtomicU64) {
    if mode::is_observed() {
        counter.fetch_add(1, Relaxed);
    }
}

/// Settles the mode and the file before `main` can change its environment or directory.
pub(crate) fn start() {
    if mode::is_observed()
        && let Some(file) = environment::report_file()
    {
        let file = Path::new(OsStr::from_bytes(file));
        os::keeping_errno(|| {
            REPORT.get_or_init(|| path::absolute(file).unwrap_or_else(|_| file.into()));
            // SAFETY: the handler only stores to atomics.
            unsafe { libc::pthread_atfork(None, None, Some(count_from_zero)) };
        });
    }
}

extern "C" fn count_from_zero() {
    MUTEX_LOCKS.store(0, Relaxed);
    COND_WAITS.store(0, Relaxed);
}

pub(crate) fn finish() {
    unsafe extern "C" {
        fn pthread_setcancelstate(state: i32, old: *mut i32) -> i32;
    }
    const DISABLE: i32 = 1;

    let Some(file) = REPORT.get() else { return };
    let mut state = 0;
    // SAFETY: `state` is writable. File calls are cancellation points, and this is Rust.
    unsafe { pthread_setcancelstate(DISABLE, &mut state) };
    if let Err(error) = append_report(file) {
        let _ = writeln!(io::stderr(), "futexkit: cannot report to {file:?}: {error}");
    }
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(state, &mut state) };
}

fn append_report(file: &Path) -> io::Result<()> {
    let (locks, waits) = (MUTEX_LOCKS.load(Relaxed), COND_WAITS.load(Relaxed));
    let comm = fs::read("/proc/self/comm").unwrap_or_else(|_| b"?".into());
    let program = String::from_utf8_lossy(comm.trim_ascii_end());
    let line = format!(
        "futexkit: pid={} lock={} mutex_locks={locks} cond_waits={waits} program={}\n",
        std::process::id(),
        mode::name(),
        printable(&program),
    );
    // One write, so that the lines of several processes do not mix.
    OpenOptions::new()
        .append(true)
        .create(true)
        .open(file)?
        .write_all(line.as_bytes())
}
