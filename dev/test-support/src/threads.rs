//! Threads that a test can watch through /proc, to force an interleaving.

use super::{eventually, leak};
use std::panic::resume_unwind;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// A thread whose scheduler state is visible.
pub struct Watched<T> {
    tid: i32,
    handle: JoinHandle<T>,
}

/// Starts `body` and returns once the thread runs.
pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> Watched<T> {
    // Not a channel: the thread must not be seen asleep on anything but `body`.
    let tid = leak(AtomicI32::new(0));
    let handle = thread::spawn(move || {
        tid.store(nix::unistd::gettid().as_raw(), Relaxed);
        body()
    });
    eventually("the thread starts", || tid.load(Relaxed) != 0);
    let tid = tid.load(Relaxed);
    Watched { tid, handle }
}

/// Starts `body` and returns once it sleeps in the kernel. Fails if it ends instead.
#[track_caller]
pub fn sleeper<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> Watched<T> {
    let thread = spawn(body);
    thread.assert_sleeps();
    thread
}

/// Like [`sleeper`], for a wait whose timeout may expire before the sleep is seen.
pub fn timed_sleeper<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> Watched<T> {
    let thread = spawn(body);
    thread.settle();
    thread
}

/// Joins every thread and returns the results in order.
pub fn join_all<T>(threads: impl IntoIterator<Item = Watched<T>>) -> Vec<T> {
    let all_started: Vec<_> = threads.into_iter().collect();
    all_started.into_iter().map(Watched::join).collect()
}

/// How many of the sleeping `threads` are woken by `action`, directly or through each other.
pub fn woken_by<T>(threads: &[Watched<T>], action: impl FnOnce()) -> usize {
    let before = sleeps_once_quiet(threads);
    action();
    let after = sleeps_once_quiet(threads);
    before.iter().zip(&after).filter(|(a, b)| a != b).count()
}

fn sleeps_once_quiet<T>(threads: &[Watched<T>]) -> Vec<Option<String>> {
    let mut last = Vec::new();
    eventually("all threads stay asleep", || {
        threads.iter().for_each(Watched::settle);
        // A thread that has returned can still be in /proc, without having slept again.
        let sleeps = |thread: &Watched<T>| {
            (thread.status("voluntary_ctxt_switches:")).filter(|_| !thread.is_finished())
        };
        let previous = std::mem::replace(&mut last, threads.iter().map(sleeps).collect());
        previous == last
    });
    last
}

impl<T> Watched<T> {
    pub fn tid(&self) -> i32 {
        self.tid
    }

    pub fn is_finished(&self) -> bool {
        self.handle.is_finished()
    }

    /// Waits until the thread sleeps or has ended.
    #[track_caller]
    pub fn settle(&self) {
        eventually("the thread sleeps or ends", || {
            self.is_finished() || self.status("State:").is_some_and(|s| s.starts_with('S'))
        });
    }

    /// Waits until the thread sleeps. Fails if it ends instead.
    #[track_caller]
    pub fn assert_sleeps(&self) {
        self.settle();
        assert!(!self.is_finished(), "the thread should still be waiting");
    }

    /// Returns the thread's result, or passes its panic on.
    pub fn join(self) -> T {
        self.handle.join().unwrap_or_else(|e| resume_unwind(e))
    }

    /// A field of the thread's /proc status; `None` once the thread is gone.
    fn status(&self, field: &str) -> Option<String> {
        let text = std::fs::read_to_string(format!("/proc/self/task/{}/status", self.tid)).ok()?;
        let value = text.lines().find_map(|line| line.strip_prefix(field));
        Some(value.expect("a field of /proc status").trim().to_owned())
    }
}
