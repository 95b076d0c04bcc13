//! Splits one line of a log into who, when and what.

use std::sync::LazyLock;

use memchr::memmem::{self, Finder};
use memchr::{memchr_iter, memrchr};

use super::scan::{Nanos, SECOND, Scan};

#[derive(Clone, Copy, Debug)]
pub enum Stamp {
    Epoch(Nanos),
    TimeOfDay(Nanos),
    SincePrevious(Nanos),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syscall {
    Futex,
    /// `futex_waitv` and its relatives, whose arguments are not read.
    Futex2,
    Restart,
    Clone,
    Fork,
    Vfork,
    Exec,
    ExitGroup,
    Sigreturn,
    Other,
}

#[derive(Clone, Copy, Debug)]
pub enum Body<'a> {
    /// With the text after the opening bracket.
    Call(Syscall, &'a [u8]),
    /// With the text after `resumed>`.
    Resumed(Syscall, &'a [u8]),
    /// `asks_to_stop` is true of SIGINT and SIGTERM.
    Signal {
        asks_to_stop: bool,
    },
    Gone {
        killed: bool,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    pub tid: Option<u32>,
    pub stamp: Option<Stamp>,
    pub body: Body<'a>,
}

/// Below this a count of seconds is a delay (`-r`) or a thread id, and above it a date (`-ttt`).
const EARLIEST_DATE: u64 = 100_000_000;

static FUTEX: LazyLock<Finder> = LazyLock::new(|| Finder::new("futex"));

fn syscall(name: &[u8]) -> Syscall {
    match name {
        b"futex" | b"futex_time64" => Syscall::Futex,
        b"futex_waitv" | b"futex_wait" | b"futex_wake" | b"futex_requeue" => Syscall::Futex2,
        b"restart_syscall" => Syscall::Restart,
        b"clone" | b"clone3" => Syscall::Clone,
        b"fork" => Syscall::Fork,
        b"vfork" => Syscall::Vfork,
        b"execve" | b"execveat" => Syscall::Exec,
        b"exit_group" => Syscall::ExitGroup,
        b"rt_sigreturn" | b"sigreturn" => Syscall::Sigreturn,
        _ => Syscall::Other,
    }
}

fn thread_id(scan: &mut Scan) -> Option<u32> {
    let tid = scan.decimal().filter(|&tid| tid < EARLIEST_DATE)?;
    if scan.eat("<") {
        scan.skip_past(b'>')?;
    }
    Some(tid as u32)
}

fn stamp(scan: &mut Scan) -> Option<Stamp> {
    let first = scan.decimal()?;
    if scan.eat(":") {
        let minutes = scan.decimal()?;
        scan.expect(":")?;
        let seconds = scan.seconds()?;
        return (first < 24 && minutes < 60 && seconds < 61 * SECOND)
            .then(|| Stamp::TimeOfDay((first * 60 + minutes) * 60 * SECOND + seconds));
    }
    let time = scan.with_fraction(first)?;
    Some(match first {
        EARLIEST_DATE.. => Stamp::Epoch(time),
        _ => Stamp::SincePrevious(time),
    })
}

fn body(mut scan: Scan<'_>) -> Option<Body<'_>> {
    if scan.eat("<... ") {
        let name = scan.identifier();
        scan.expect(" resumed>")?;
        Some(Body::Resumed(syscall(name), scan.0))
    } else if scan.eat("--- ") {
        let name = scan.identifier();
        (name.starts_with(b"SIG") || name == b"stopped").then_some(Body::Signal {
            asks_to_stop: matches!(name, b"SIGINT" | b"SIGTERM"),
        })
    } else if scan.eat("+++ ") {
        let killed = scan.eat("killed by ");
        (killed || scan.eat("exited with ")).then_some(Body::Gone { killed })
    } else {
        let name = scan.identifier();
        (!name.is_empty() && scan.eat("(")).then(|| Body::Call(syscall(name), scan.0))
    }
}

/// Reads a line that strace began. Only a log written with `-o` has ids outside `[pid ]`.
fn whole(text: &[u8], bare_id: bool) -> Option<Line<'_>> {
    let mut scan = Scan(text);
    scan.blanks();
    let mut tid = None;
    if scan.eat("[pid") {
        scan.blanks();
        tid = Some(thread_id(&mut scan)?);
        scan.expect("]")?;
        scan.blanks();
    } else if bare_id {
        let mut ahead = scan;
        if let Some(id) = thread_id(&mut ahead)
            && ahead.blanks()
        {
            (tid, scan) = (Some(id), ahead);
        }
    }
    let mut time = None;
    if scan.0.first()?.is_ascii_digit() {
        time = Some(stamp(&mut scan)?);
        scan.blanks().then_some(())?;
    }
    // -r beside -t, then -n and -i.
    if scan.eat("(+") {
        scan.skip_past(b')')?;
        scan.blanks();
    }
    while scan.eat("[") {
        scan.take_while(|b| b.is_ascii_hexdigit() || b == b' ' || b == b'?');
        scan.expect("] ")?;
    }
    Some(Line {
        tid,
        stamp: time,
        body: body(scan)?,
    })
}

/// Where the text of a futex call starts, if the line has one outside another call's string.
pub fn futex_mention(text: &[u8]) -> Option<usize> {
    let at = FUTEX.find_iter(text).find(|&at| {
        let mut scan = Scan(&text[at..]);
        matches!(syscall(scan.identifier()), Syscall::Futex | Syscall::Futex2)
            && (scan.eat("(") || scan.eat(" resumed"))
    })?;
    let before = &text[..at];
    let quotes = memchr_iter(b'"', before).filter(|&quote| !before[..quote].ends_with(b"\\"));
    let quoted = quotes.count() % 2 == 1 && memrchr(b'"', &text[at..]).is_some();
    // -k prints stack frames after " > ", and -e write= dumps data after " | ".
    let aside = text.starts_with(b" > ") || text.starts_with(b" | ");
    (!quoted && !aside).then(|| before.strip_suffix(b"<... ").map_or(at, <[u8]>::len))
}

/// Reads a line that strace began after some of the program's output with no newline.
fn glued(text: &[u8]) -> Option<Line<'_>> {
    /// In bytes: longer than every prefix without an id.
    const PREFIX: usize = 80;
    let call = futex_mention(text)?;
    if let Some(at) = memmem::rfind(&text[..call], b"[pid ") {
        return whole(&text[at..], false);
    }
    (call.saturating_sub(PREFIX)..=call)
        .filter_map(|at| whole(&text[at..], false))
        .find(|line| {
            use Syscall::{Futex, Futex2};
            matches!(
                line.body,
                Body::Call(Futex | Futex2, _) | Body::Resumed(Futex | Futex2, _)
            )
        })
}

/// `None` for what strace did not write, and for the second half of a broken line.
pub fn parse(text: &[u8]) -> Option<Line<'_>> {
    match whole(text, true) {
        // What looks like another call may be the program's `step(1)` in front of a futex call.
        Some(line) if matches!(line.body, Body::Call(Syscall::Other, _)) => {
            // With no id or time it may be all the program's, and is of no use if it is strace's.
            glued(text).or((line.tid.is_some() || line.stamp.is_some()).then_some(line))
        }
        Some(line) => Some(line),
        None => glued(text).or_else(|| whole(&text[memmem::rfind(text, b"[pid ")?..], false)),
    }
}

/// The thread in a closing `strace: Process N attached`.
pub fn attached(text: &[u8]) -> Option<u32> {
    let text = text.trim_ascii_end().strip_suffix(b" attached")?;
    thread_id(&mut Scan(&text[memmem::rfind(text, b"Process ")? + 8..]))
}
