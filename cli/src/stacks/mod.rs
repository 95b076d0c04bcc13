//! Where the threads of another process wait: their stacks, named, folded and grouped.
//!
//! No thread is stopped, since a stop fails calls such as `epoll_wait` and cuts a `write` short.
//! /proc gives the stack pointer and code address of a thread that sleeps, and its stack stands
//! still meanwhile. A thread that runs has no stack here.

mod fold;
mod frame;
mod machine;
mod memory;
mod tables;
mod unwind;

use std::collections::HashMap;
use std::ops::Range;

use futexkit::text::printable;
use serde::Serialize;

pub use self::fold::Kind;
use self::frame::Frame;
use self::unwind::{Trail, Unwinder};
use crate::proc;
use crate::symbols::Symbols;

/// How often to look at a thread that runs or moves, in the hope of finding it asleep.
const LOOKS: usize = 4;
/// In frames: the most that the text shows of one stack.
const SHOWN: usize = 24;

/// How many threads the text names for one stack.
pub const NAMED: usize = 4;

/// A stack, and the threads that have it.
#[derive(Debug, Serialize)]
pub struct Stack {
    pub threads: Vec<u32>,
    pub kind: Kind,
    /// Such as "waits to write an RwLock".
    pub phrase: String,
    /// Innermost first.
    frames: Vec<Frame>,
    /// The frames from the program's innermost to its outermost.
    own: Range<usize>,
    /// Whether the frames reach the start of the thread.
    complete: bool,
    /// Whether a frame was found by its shape, where the unwind tables were not enough.
    inferred: bool,
}

/// The stacks of those `threads` of `process` that sleep and can be read. Waits for locks come
/// first and idle threads last, and otherwise the order is that of `threads`.
pub fn take(process: u32, threads: &[u32], symbols: &mut Symbols) -> Vec<Stack> {
    // The files of a thread that has exited are empty.
    let is_live = |id: &&u32| std::fs::read_link(format!("/proc/{process}/task/{id}/exe")).is_ok();
    let live = threads.iter().find(is_live);
    let Some(mut unwinder) = live.and_then(|&id| Unwinder::open(id, symbols)) else {
        return Vec::new();
    };
    let mut groups: HashMap<_, (usize, Vec<u32>)> = HashMap::new();
    for (order, &id) in threads.iter().enumerate() {
        if let Some(seen) = (0..LOOKS).find_map(|_| look(process, id, &mut unwinder)) {
            groups.entry(seen).or_insert((order, Vec::new())).1.push(id);
        }
    }
    let mut stacks = Vec::new();
    for ((call, trail), (order, threads)) in groups {
        let frames = frame::name(&trail.steps, &mut unwinder);
        let own = fold::own(&frames);
        let (kind, phrase) = fold::phrase(&frames[..own.start], call);
        let stack = Stack {
            threads,
            kind,
            phrase,
            frames,
            own,
            complete: trail.complete,
            inferred: trail.inferred,
        };
        stacks.push((order, stack));
    }
    stacks.sort_by_key(|(order, stack)| (stack.kind, *order));
    stacks.into_iter().map(|(_, stack)| stack).collect()
}

/// The thread's system call and its trail, if it was at one place before and after the walk.
fn look(process: u32, id: u32, unwinder: &mut Unwinder<'_>) -> Option<(Option<usize>, Trail)> {
    let read = || proc::text(format!("/proc/{process}/task/{id}/syscall"));
    let before = read()?;
    let mut words = before.split_whitespace();
    let call = words.next()?.parse().ok();
    let mut last = || u64::from_str_radix(words.next_back()?.strip_prefix("0x")?, 16).ok();
    let (pc, sp) = (last()?, last().filter(|&sp| sp != 0)?);
    let trail = unwinder.walk(sp, pc, call.is_some());
    (read()? == before).then_some((call, trail))
}

impl Stack {
    /// The call that waits, and then the program's frames. Safe to print.
    pub fn lines(&self) -> Vec<String> {
        let (before, own) = (
            &self.frames[..self.own.start],
            &self.frames[self.own.clone()],
        );
        let mut lines = Vec::new();
        let shown = if own.is_empty() { before } else { own };
        if let Some(call) = before.last().filter(|_| !own.is_empty()) {
            lines.push(match call.function {
                Some(_) => format!("in {}", call.short_name()),
                None => format!("in {call}"),
            });
        }
        let mut runs = shown.chunk_by(PartialEq::eq);
        for run in runs.by_ref().take(SHOWN) {
            if run[0].interrupted {
                lines.push("-- a signal handler, which interrupted: --".into());
            }
            lines.push(match run.len() {
                1 => run[0].to_string(),
                times => format!("{} ({times} times)", run[0]),
            });
        }
        match runs.flatten().count() {
            0 if self.complete => {}
            0 => lines.push("(its callers are unknown)".into()),
            more => lines.push(format!(
                "({more} more, which `futexkit stuck --json` lists)"
            )),
        }
        lines.iter().map(|it| printable(it).to_string()).collect()
    }

    /// Whether any of the program's frames has a file and a line.
    pub fn has_source(&self) -> bool {
        (self.frames[self.own.clone()].iter())
            .any(|frame| frame.line.is_some() && !fold::is_in_library(frame))
    }
}

impl Stack {
    /// Whether it waits inside this crate's code, other than for an `AsyncMutex`, whose holder the
    /// feature `observe` does not note.
    pub fn is_in_futexkit(&self) -> bool {
        let mut names = self.frames[..self.own.start]
            .iter()
            .flat_map(|it| &it.function);
        self.phrase != fold::ASYNC_MUTEX
            && names.any(|name| name.trim_start_matches('<').starts_with("futexkit::"))
    }
}

/// A heading and the indented frames for each of `stacks`. `name` gives a thread's name.
pub fn text(stacks: &[Stack], name: impl Fn(u32) -> String) -> Vec<String> {
    let mut lines = Vec::new();
    for stack in stacks {
        let who = |&id: &u32| format!("{id} ({})", printable(&name(id)));
        let named = Vec::from_iter(stack.threads.iter().take(NAMED).map(who)).join(", ");
        let tag = match stack.kind {
            Kind::Lock => "[lock] ",
            Kind::Idle => "[idle] ",
            Kind::Other => "",
        };
        let phrase = &stack.phrase;
        lines.push(match stack.threads.len() {
            1 => format!("{tag}Thread {named} {phrase}"),
            all @ ..=NAMED => format!("{tag}Each of {all} threads {phrase}: {named}"),
            all => format!("{tag}Each of {all} threads {phrase}: {named}, ..."),
        });
        lines.extend(stack.lines().iter().map(|line| format!("    {line}")));
    }
    lines
}
