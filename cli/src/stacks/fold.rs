//! Tells the libraries' frames from the program's, and says in a phrase what the former wait for.

use std::ops::Range;

use serde::Serialize;
use syscalls::Sysno;

use super::frame::Frame;

/// In the order in which they matter to someone who looks for a hang.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// It waits for another thread to let go of something.
    Lock,
    /// Either, as far as the stack tells.
    Other,
    /// It waits for work, or for time to pass.
    Idle,
}

const MODULES: &str = "libc.so libc-2. libpthread ld-linux ld-musl libstdc++ libc++ libfutexkit";
const RUNTIME: &str = "std:: core:: alloc:: rustix:: __rust __gthread_ __libc_ __pthread_ ___pthread_ \
                       __lll_ __futex_ pthread_";
const RUNTIME_EXACTLY: &str = "_start start_thread clone clone3 __clone3 syscall";
const LOCK_CRATES: &str = "futexkit:: futexkit_sys:: parking_lot:: parking_lot_core:: lock_api::";
const SOURCES: &str = "/rustc/ /rustlib/src/ /include/c++/ /lock_api- /parking_lot- \
                       /parking_lot_core- /rustix- /include/futexkit";

pub const ASYNC_MUTEX: &str = "waits to lock an AsyncMutex";

/// Words of which a frame's function or file has one, words of which its function has one, and
/// what that means. The first row that fits counts.
#[rustfmt::skip]
const PHRASES: [(&str, &str, Kind, &str); 28] = [
    ("mpsc mpmc", "recv", Kind::Idle, "waits to receive from a channel"),
    ("mpsc mpmc", "send", Kind::Other, "waits to send to a full channel"),
    ("futexkit::channel::select /channel/select.rs", "select run park", Kind::Other, "waits in a select"),
    ("futexkit::channel /channel/", "recv", Kind::Idle, "waits to receive from a channel"),
    ("futexkit::channel /channel/", "send", Kind::Other, "waits to send to a full channel"),
    ("futexkit::cancel /cancel.rs", "wait", Kind::Idle, "waits for a cancellation"),
    ("async_mutex", "lock", Kind::Lock, ASYNC_MUTEX),
    ("barrier", "wait", Kind::Other, "waits at a barrier"),
    ("pthread_cond_ condition_variable", "wait", Kind::Idle, "waits on a condition variable"),
    ("condvar", "wait is_notified", Kind::Idle, "waits on a Condvar"),
    ("monitor", "wait when", Kind::Idle, "waits for a Monitor's condition"),
    ("pthread_rwlock_", "wrlock", Kind::Lock, "waits to write an rwlock"),
    ("pthread_rwlock_", "rdlock", Kind::Lock, "waits to read an rwlock"),
    ("rwlock read_mostly", "upgrade", Kind::Lock, "waits to upgrade an RwLock"),
    ("rwlock read_mostly", "write exclusive", Kind::Lock, "waits to write an RwLock"),
    ("rwlock read_mostly", "read shared upgradable", Kind::Lock, "waits to read an RwLock"),
    ("pthread_mutex_ futexkit_mutex_", "lock", Kind::Lock, "waits to lock a mutex"),
    ("std::mutex:: std_mutex.h", "lock", Kind::Lock, "waits to lock a mutex"),
    ("reentrant remutex", "lock", Kind::Lock, "waits to lock a reentrant mutex"),
    ("mutex monitor", "lock", Kind::Lock, "waits to lock a Mutex"),
    ("::once /once pthread_once __cxa_guard_", "", Kind::Lock, "waits for an initialisation to end"),
    ("semaphore sem_", "acquire wait", Kind::Other, "waits for a semaphore"),
    ("thread", "join", Kind::Other, "waits for a thread to exit"),
    ("thread::scope", "", Kind::Other, "waits for the threads of a scope"),
    ("thread::park thread::functions::park futexkit::park", "", Kind::Idle, "is parked"),
    ("lock_wait_private", "", Kind::Lock, "waits for a lock inside libc"),
    ("lll_lock_wait", "", Kind::Lock, "waits to lock a mutex"),
    ("futexkit::", "lock_slow", Kind::Lock, "waits to lock a Mutex"),
];

fn any(words: &str, test: impl FnMut(&str) -> bool) -> bool {
    words.split(' ').any(test)
}

/// Whether the frame is in a shared library of the system's, or in ours.
pub fn is_in_library(frame: &Frame) -> bool {
    any(MODULES, |name| frame.module_name().starts_with(name))
}

fn is_named(frame: &Frame, prefixes: &str) -> bool {
    let name = frame.function.as_deref().unwrap_or_default();
    let name = name.trim_start_matches("void ").trim_start_matches('<');
    any(prefixes, |prefix| name.starts_with(prefix))
}

/// The frames from the program's innermost to its outermost. Those before wait on its behalf, and
/// those after started the thread. Empty, and at the end, if all are the libraries'.
pub fn own(frames: &[Frame]) -> Range<usize> {
    // An inlined function may lack its path, but its file is near those of the others of its crate.
    let folders: Vec<_> = (frames.iter().filter(|frame| is_named(frame, LOCK_CRATES)))
        .filter_map(|frame| frame.file.as_ref()?.rsplit_once("/src/"))
        .flat_map(|(root, _)| [format!("{root}/src/"), format!("{root}/sys/src/")])
        .collect();
    let is_own = |frame: &Frame| {
        let file = frame.file.as_deref().unwrap_or_default();
        // Code that the compiler merged from several places has no line, and could be anyone's.
        !(frame.inlined && frame.file.is_none()
            || is_in_library(frame)
            || is_named(frame, RUNTIME)
            || is_named(frame, LOCK_CRATES)
            || any(RUNTIME_EXACTLY, |name| {
                frame.function.as_deref() == Some(name)
            })
            || any(SOURCES, |part| file.contains(part))
            || folders.iter().any(|folder| file.starts_with(folder)))
    };
    // The `main` that rustc writes only calls the runtime, and a stripped `_start` only libc.
    let is_glue = |index: usize| {
        let calls = |name| index > 0 && is_named(&frames[index - 1], name);
        frames[index].function.as_deref() == Some("main") && calls("std::rt::")
            || calls("__libc_start_main") && index + 1 == frames.len()
    };
    let mut own = (0..frames.len()).filter(|&index| is_own(&frames[index]) && !is_glue(index));
    match own.next() {
        Some(first) => first..own.next_back().unwrap_or(first) + 1,
        // Without debug information, a Rust thread's closure has the name of what it is inlined in.
        None => (frames.iter())
            .position(|it| it.short_name().ends_with("__rust_begin_short_backtrace"))
            .map_or(frames.len()..frames.len(), |index| index..index + 1),
    }
}

/// What a thread does that is in system call `call`, under these frames of the libraries.
pub fn phrase(frames: &[Frame], call: Option<usize>) -> (Kind, String) {
    let Some(number) = call else {
        return (Kind::Other, "is in no system call".into());
    };
    let call = Sysno::new(number).map_or(format!("system call {number}"), |it| it.name().into());
    // What a handler interrupted is not what it waits for.
    let frames = frames.iter().take_while(|frame| !frame.interrupted);
    let meanings: Vec<_> = frames.clone().filter_map(meaning).collect();
    let sleeps = |frame: &Frame| frame.short_name().ends_with("nanosleep");
    let (kind, phrase) = match (call.as_str(), &meanings[..]) {
        ("futex" | "futex_waitv" | "restart_syscall", [.., outer]) => {
            match frames.clone().filter(is_locking).filter_map(meaning).last() {
                // Such as a condvar's waiter that has been woken, and needs its mutex back.
                Some(lock) if outer.0 != Kind::Lock => lock,
                _ => *outer,
            }
        }
        ("futex" | "futex_waitv", []) => (Kind::Other, "waits on a futex"),
        ("restart_syscall", []) if !frames.clone().any(sleeps) => {
            (Kind::Other, "is in a timed wait")
        }
        ("nanosleep" | "clock_nanosleep" | "restart_syscall", _) => (Kind::Idle, "sleeps"),
        ("flock" | "fcntl", _) => (Kind::Lock, "waits to lock a file"),
        ("accept" | "accept4", _) => (Kind::Idle, "waits for a connection"),
        ("pause" | "rt_sigsuspend" | "rt_sigtimedwait", _) => (Kind::Idle, "waits for a signal"),
        ("wait4" | "waitid", _) => (Kind::Other, "waits for a child process"),
        _ if any("poll select io_uring_enter", |it| call.contains(it)) => {
            (Kind::Idle, "waits for events")
        }
        _ => return (Kind::Other, format!("is in {call}")),
    };
    (kind, phrase.into())
}

fn is_locking(frame: &&Frame) -> bool {
    let name = frame.short_name();
    let last = name.rsplit("::").next().unwrap_or_default();
    any("lock lock_slow lock_contended", |it| last == it) || last.contains("lll_lock_wait")
}

fn meaning(frame: &Frame) -> Option<(Kind, &'static str)> {
    let function = frame.short_name().to_lowercase();
    let file = frame.file.as_deref().unwrap_or_default();
    // The folders above a crate are named by the user.
    let file = file.rsplit_once("/src").map_or(file, |(_, within)| within);
    let last = function.rsplit("::").next().unwrap_or_default();
    let row = PHRASES.iter().find(|(things, actions, ..)| {
        any(things, |it| function.contains(it) || file.contains(it))
            && any(actions, |it| last.contains(it))
    });
    row.map(|&(_, _, kind, phrase)| (kind, phrase))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is `FUNCTION`, or `FUNCTION FILE`; a `+` before it says that it is inlined.
    fn fold(lines: &[&str]) -> (Range<usize>, Kind, String) {
        let frame = |line: &&str| {
            let mut words = line.trim_start_matches('+').split(' ').map(String::from);
            Frame {
                function: words.next(),
                file: words.next(),
                inlined: line.starts_with('+'),
                ..Frame::default()
            }
        };
        let frames: Vec<_> = lines.iter().map(frame).collect();
        let own = own(&frames);
        let (kind, phrase) = phrase(&frames[..own.start], Some(Sysno::futex as usize));
        (own, kind, phrase)
    }

    #[test]
    fn inlined_frames_without_a_path_or_a_line_are_folded() {
        let folded = fold(&[
            "+try_sleep",
            "futexkit::wait::sleep /kit/src/wait/mod.rs",
            "+write<Raw,Mutex<u8>> /kit/src/poison/rwlock.rs",
            "+{closure#0} /mutex/src/main.rs",
            "std::thread::start /rustc/0/library/std/src/thread.rs",
        ]);
        assert_eq!(
            folded,
            (3..4, Kind::Lock, "waits to write an RwLock".into())
        );
    }

    #[test]
    fn a_condvars_waiter_is_idle_until_it_needs_its_mutex_back() {
        for (innermost, kind) in [
            ("lock_api::mutex::MutexGuard::unlocked", Kind::Idle),
            ("futexkit::mutex::Raw::lock_slow", Kind::Lock),
        ] {
            let start = "std::sys::backtrace::__rust_begin_short_backtrace";
            let folded = fold(&[innermost, "futexkit::condvar::Condvar::wait", start]);
            assert_eq!((folded.0, folded.1), (2..3, kind));
        }
    }
}
