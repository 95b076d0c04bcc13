//! What passes between the preload and `futexkit run`. The command carries its own preload, so
//! none of it is an interface.
//!
//! The command makes a directory. Each process image picks a key, `PID-TIME`, and writes:
//!
//! - lines of `KIND KEY REST` to [`EVENTS`], each in one write;
//! - copies of its memory map to `KEY.maps`, before it mentions an address in them;
//! - a [`Stack`] for each call site to `KEY.stacks`;
//! - for a profile, a [`Row`] for each contended mutex to `KEY.rows`;
//! - for a check, an [`Entry`] for each thread to `KEY.board`.
//!
//! The last three are mapped, so they are up to date in a process that hangs or is killed. They
//! hold nothing but native-endian words, `W`, which are atomic in the preload. Times are in
//! nanoseconds. A *site* is zero for none, the number of a stack counting from 1, or above
//! [`MOST_STACKS`] a bare return address.

#![no_std]

/// The environment variable that names the directory.
pub const DIRECTORY: &str = "FUTEXKIT_INTERNAL_DIRECTORY";
/// The one that is set for `--check`.
pub const CHECK: &str = "FUTEXKIT_INTERNAL_CHECK";
/// The one that is set for `--profile`.
pub const PROFILE: &str = "FUTEXKIT_INTERNAL_PROFILE";

/// The file that all processes share.
pub const EVENTS: &str = "events";
/// The extension of the memory maps.
pub const MAPS: &str = "maps";
/// The extension of the [`Stack`]s.
pub const STACKS: &str = "stacks";
/// The extension of the [`Row`]s.
pub const ROWS: &str = "rows";
/// The extension of the [`Entry`]s, and the event that says that their file is mapped.
pub const BOARD: &str = "board";

/// The rest is the program's name.
pub const START: &str = "start";
/// The process has locked its first mutex. There is no rest.
pub const LOCKED: &str = "locked";
/// The rest is a sentence for the user.
pub const NOTICE: &str = "notice";
/// The rest is four decimal numbers a step: a mutex held, its site, one wanted, its site.
pub const CYCLE: &str = "cycle";
/// The rest is one step.
pub const RELOCK: &str = "relock";
/// The rest is four decimal numbers: a [`Kind`], an object, its waiter's site and its destroyer's.
pub const DESTROYED_AWAITED: &str = "destroyed-awaited";
/// The same, with its holder's site.
pub const DESTROYED_HELD: &str = "destroyed-held";

/// Return addresses, innermost first, and then zeros. Unoptimised C++ needs five to leave its
/// library.
pub type Stack<W = u64> = [W; 8];

/// No code is at so low an address.
pub const MOST_STACKS: usize = 65_535;

/// The figures of one mutex.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "the names say it")]
pub struct Row {
    pub mutex: u64,
    pub acquisitions: u64,
    pub contended: u64,
    pub total_wait: u64,
    pub longest_wait: u64,
    pub total_hold: u64,
    pub longest_hold: u64,
    pub longest_hold_site: u64,
    /// A site, its waits and their total time. Worst first.
    pub sites: [[u64; 3]; 8],
}

/// What one thread holds and waits for. It outlives a thread that exits with a hold.
#[repr(C)]
#[derive(Debug)]
pub struct Entry<W = u64> {
    /// The thread's id.
    pub thread: W,
    /// Zero until the thread exits, and then its name, padded with zeros.
    pub last_name: [W; 2],
    /// The call that it is in.
    pub wait: Call<W>,
    /// When that began, on the monotonic clock.
    pub since: W,
    /// Not zero if it is a wait for a lock or a semaphore, and has a deadline.
    pub is_timed: W,
    /// In a wait on a condition variable: the mutex that glibc takes again before it returns.
    pub retakes: W,
    /// No hold from this index on is in use.
    pub used: W,
    /// The locks that it holds, with gaps.
    pub holds: [Hold<W>; 64],
}

/// A lock that a thread holds.
#[repr(C)]
#[derive(Debug)]
pub struct Hold<W = u64> {
    /// The call that first took it.
    pub call: Call<W>,
    /// How many times the thread holds it.
    pub count: W,
}

/// A call that may block.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Call<W = u64> {
    /// The address of the pthread object, or zero for no call.
    pub object: W,
    /// A [`Kind`].
    pub kind: W,
    /// Where it is.
    pub site: W,
}

/// What a call asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    /// A mutex.
    Mutex,
    /// An rwlock, for reading.
    Read,
    /// An rwlock, for writing.
    Write,
    /// A unit of a semaphore.
    Semaphore,
    /// A mutex that one thread unlocks for another.
    Signal,
    /// A notification.
    Condvar,
    /// The rest of a barrier's threads.
    Barrier,
    /// Only for a hold: the first semaphore that a new thread both makes and takes. CPython
    /// before 3.13 posts it as the thread ends, so to wait for it is to join the thread.
    Life,
}

impl Call {
    /// `None` for no call.
    pub fn kind(&self) -> Option<Kind> {
        use Kind::*;
        let all = [
            Mutex, Read, Write, Semaphore, Signal, Condvar, Barrier, Life,
        ];
        (all.into_iter()).find(|&kind| self.object != 0 && kind as u64 == self.kind)
    }
}

/// Where Cargo has put this crate, so that the command's build script can build the preload from it.
pub const SOURCE: &str = env!("CARGO_MANIFEST_DIR");
