//! A wait on a condition variable ends by taking the mutex again, inside glibc, where the preload
//! cannot see it. The futex that the thread sleeps on tells the two waits apart.

use std::collections::BTreeMap;
use std::mem;

use futexkit_wire::{Entry, Kind};

use crate::task::{Call, Thread};

/// When each wait was first seen to be for the mutex, by its thread and the start of its call.
#[derive(Default)]
pub struct Retakes(BTreeMap<(u64, u64), u64>);

impl Retakes {
    /// Rewrites such waits on `board` as waits for the mutex. The time spent waiting for the
    /// notification does not count, or an idle worker that meets a busy mutex would seem stuck.
    pub fn show(&mut self, board: &mut [Entry], threads: &BTreeMap<u32, Thread>, now: u64) {
        let known = mem::take(&mut self.0);
        for entry in board {
            let key = (entry.thread, entry.since);
            let call = threads
                .get(&(entry.thread as u32))
                .map(|thread| thread.call);
            // glibc's mutex begins with its futex word.
            let is_on_mutex = matches!(call, Some(Call::Futex(it)) if it.address == entry.retakes);
            if entry.wait.kind() == Some(Kind::Condvar) && (is_on_mutex || known.contains_key(&key))
            {
                entry.since = known.get(&key).copied().unwrap_or(now);
                entry.wait.object = entry.retakes;
                entry.is_timed = 0;
                entry.wait.kind = Kind::Mutex as u64;
                self.0.insert(key, entry.since);
            }
        }
    }
}
