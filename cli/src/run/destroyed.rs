//! The report of an object that was destroyed while in use.

use futexkit_wire::{self as wire, Kind};

use super::names::Names;

/// `event` is one of the two for a destruction, and `rest` its numbers.
pub fn lines(event: &str, rest: &str, process: &str, names: &mut Names) -> Option<Vec<String>> {
    let numbers: Vec<u64> = rest.split(' ').flat_map(str::parse).collect();
    let [kind, object, used_at, destroyed_at] = numbers.try_into().ok()?;
    let nouns = [
        (Kind::Mutex, "a", "mutex"),
        (Kind::Write, "an", "rwlock"),
        (Kind::Semaphore, "a", "semaphore"),
        (Kind::Condvar, "a", "condvar"),
        (Kind::Barrier, "a", "barrier"),
    ];
    let (_, article, noun) = nouns.into_iter().find(|it| it.0 as u64 == kind)?;
    let name = (names.variable(object)).unwrap_or_else(|| format!("{noun} {object:#x}"));
    let (state, verb) = match event {
        wire::DESTROYED_HELD => ("while held", "took"),
        _ => ("under a waiter", "waits on"),
    };
    let mut lines = vec![format!(
        "futexkit: misuse in {process}: {article} {noun} was destroyed {state}"
    )];
    lines.extend(names.site(&format!("  a thread {verb} {name} in"), used_at));
    lines.extend(names.site("  and it was destroyed in", destroyed_at));
    if kind == Kind::Condvar as u64 {
        lines.push("  On plain glibc this blocks until the waiter leaves: wake it first.".into());
    }
    Some(lines)
}
