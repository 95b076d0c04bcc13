//! The futex call. It promises what futex(2) does: the check and the sleep are one
//! step, and a wake reaches some sleeper. It orders no memory.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::io::Errno;

use super::bounds::Model;
use super::execution::{Execution, Key, Sleeper, Status};
use super::run::SEEN;
use super::steer::in_same_step;
use super::sync::AtomicU32;
use super::{policy, thread};
use crate::futex::Deadline;

pub(crate) type Result<T> = core::result::Result<T, Errno>;

/// The kernel's two waits.
pub(crate) enum Wait {
    Plain(Option<Duration>),
    Bitset(NonZeroU32, Option<Deadline>),
}

/// How many futex calls this execution has made.
pub fn futex_calls() -> usize {
    Execution::current().futex_calls.get()
}

pub(crate) fn wait(word: &AtomicU32, private: bool, expected: u32, how: Wait) -> Result<()> {
    let execution = Execution::current();
    let Model {
        wait_time, timers, ..
    } = *execution.model.borrow();
    let start = thread::with_current(|thread| {
        let start = thread.clock;
        thread.clock = start.saturating_add(wait_time);
        start
    });
    let is_relative = matches!(how, Wait::Plain(Some(_)));
    let (mask, deadline) = match how {
        Wait::Plain(timeout) => (NonZeroU32::MAX, timeout.map(|t| start.saturating_add(t))),
        Wait::Bitset(mask, deadline) => (mask, deadline.map(Deadline::time)),
    };
    compare(&execution, word, expected)?;
    if deadline.is_some_and(|deadline| deadline <= start) {
        return Err(Errno::TIMEDOUT);
    }
    let (thread, key) = (thread::index(), key(word, private));
    let sleepers = &execution.sleepers;
    sleepers.borrow_mut().push(Sleeper { thread, key, mask });
    let position = || sleepers.borrow().iter().position(|s| s.thread == thread);

    let is_short = deadline.is_some_and(|deadline| deadline - start <= timers);
    let outcome = if deadline.is_some() && policy::is_resting() {
        Err(Errno::TIMEDOUT)
    } else if let Some(outcome) = choose_early_end(&execution, deadline.is_some()) {
        // The thread is asleep for as long as loom keeps it here, and a wake may win.
        thread::let_settle(|| position().is_some());
        outcome
    } else if position().is_none() {
        return Ok(());
    } else if is_short || is_relative && execution.fences.refused.get() {
        thread::block(Status::OnTimer);
        Err(Errno::TIMEDOUT)
    } else {
        thread::block(Status::Asleep);
        return Ok(());
    };
    execution.futex_gate.pass();
    let Some(position) = position() else {
        return Ok(());
    };
    sleepers.borrow_mut().remove(position);
    if let (Err(Errno::TIMEDOUT), Some(deadline)) = (outcome, deadline) {
        thread::with_current(|thread| thread.clock = thread.clock.max(deadline));
    }
    outcome
}

/// How this sleep ends if no wake comes first. `None`: it does not.
fn choose_early_end(execution: &Execution, timed: bool) -> Option<Result<()>> {
    let left = *execution.model.borrow();
    if timed && left.timeouts > 0 && execution.toss() {
        execution.model.borrow_mut().timeouts = left.timeouts - 1;
        return Some(Err(Errno::TIMEDOUT));
    }
    if left.spurious_wakes > 0 && execution.toss() {
        execution.model.borrow_mut().spurious_wakes = left.spurious_wakes - 1;
        // Tossing for this too would double the work, so the two kinds alternate.
        let is_signal = left.spurious_wakes.is_multiple_of(2);
        return Some(if is_signal { Err(Errno::INTR) } else { Ok(()) });
    }
    None
}

pub(crate) fn wake(
    address: usize,
    private: bool,
    count: u32,
    mask: Option<NonZeroU32>,
) -> Result<u32> {
    let execution = Execution::current();
    enter(&execution);
    let mask = mask.unwrap_or(NonZeroU32::MAX);
    Ok(wake_some(&execution, (address, private), mask, count))
}

pub(crate) fn requeue(
    word: &AtomicU32,
    private: bool,
    expected: u32,
    wake: u32,
    target: &AtomicU32,
    requeue: u32,
) -> Result<u32> {
    let execution = Execution::current();
    compare(&execution, word, expected)?;
    let from = key(word, private);
    let mut total = wake_some(&execution, from, NonZeroU32::MAX, wake);
    for mut sleeper in remove(&execution, from, NonZeroU32::MAX, requeue) {
        sleeper.key = key(target, private);
        execution.sleepers.borrow_mut().push(sleeper);
        total += 1;
    }
    SEEN.with_borrow_mut(|report| report.requeues.insert(total));
    Ok(total)
}

fn key(word: &AtomicU32, private: bool) -> Key {
    (std::ptr::from_ref(word).addr(), private)
}

pub(super) fn enter(execution: &Execution) {
    execution.futex_gate.pass();
    execution.futex_calls.update(|calls| calls + 1);
}

/// Enters the kernel and checks the word, in one step.
fn compare(execution: &Execution, word: &AtomicU32, expected: u32) -> Result<()> {
    let value = word.newest(Relaxed);
    in_same_step(|| enter(execution));
    (value == expected).then_some(()).ok_or(Errno::AGAIN)
}

fn wake_some(execution: &Execution, key: Key, mask: NonZeroU32, count: u32) -> u32 {
    let woken = remove(execution, key, mask, count);
    for sleeper in &woken {
        mark_woken(execution, sleeper.thread);
    }
    woken.len() as u32
}

/// Wakes the thread that has slept longest on a private word, and returns it.
pub(super) fn wake_oldest(execution: &Execution, word: &AtomicU32) -> Option<usize> {
    let mut sleepers = execution.sleepers.borrow_mut();
    let oldest = sleepers.iter().position(|s| s.key == key(word, true))?;
    let thread = sleepers.remove(oldest).thread;
    mark_woken(execution, thread);
    Some(thread)
}

/// Moves that thread to another private word instead. Returns whether there was one.
pub(super) fn move_oldest(execution: &Execution, word: &AtomicU32, target: &AtomicU32) -> bool {
    let mut sleepers = execution.sleepers.borrow_mut();
    let Some(oldest) = sleepers.iter().position(|s| s.key == key(word, true)) else {
        return false;
    };
    let (sleeper, key) = (sleepers.remove(oldest), key(target, true));
    sleepers.push(Sleeper { key, ..sleeper });
    true
}

fn mark_woken(execution: &Execution, thread: usize) {
    let status = &mut execution.threads.borrow_mut()[thread].status;
    if matches!(status, Status::Asleep | Status::OnTimer | Status::Dozing) {
        *status = Status::Woken;
    }
}

/// Takes out up to `count` matching sleepers. The kernel promises no order, so
/// every choice is explored.
fn remove(execution: &Execution, key: Key, mask: NonZeroU32, count: u32) -> Vec<Sleeper> {
    let matches = |sleeper: &Sleeper| sleeper.key == key && sleeper.mask.get() & mask.get() != 0;
    let sleepers = &execution.sleepers;
    let matching = sleepers.borrow().iter().filter(|s| matches(s)).count();
    let mut wanted = matching.min(count as usize);
    let take: Vec<bool> = (0..matching)
        .map(|index| {
            let take = wanted > 0 && (wanted == matching - index || !execution.toss());
            wanted -= usize::from(take);
            take
        })
        .collect();
    let mut take = take.into_iter();
    sleepers
        .borrow_mut()
        .extract_if(.., |sleeper| matches(sleeper) && take.next() == Some(true))
        .collect()
}
