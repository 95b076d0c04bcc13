//! Shows the command what each thread holds and waits for. Nothing here judges or times a wait,
//! so a hang is explained even when no thread of the program can run.
//!
//! A thread writes its own entry. Others only end its holds, by clearing their objects. Relaxed
//! but for the objects: the command believes only what has stood still for seconds.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, Release};

use futexkit::watch::{self, Lock};
use futexkit_wire::{self as wire, Call, Hold};

use super::channel::Channel;
use super::table::Table;

/// One thread's part of the board.
#[repr(transparent)]
pub(super) struct Entry(wire::Entry<AtomicU64>);

pub(super) struct Board {
    entries: Table<Entry, 16_384>,
    spare: Lock<Vec<&'static Entry>>,
    /// By hash: semaphores that a thread has posted without taking a unit first. They count
    /// events, so nobody holds them. One that is displaced comes back with its next post.
    signals: Box<[AtomicU64]>,
}

impl Board {
    pub(super) fn open(channel: &Channel) -> Self {
        let when_full = "more than 16384 threads at once: hangs of the rest are not explained";
        let entries = Table::new(wire::BOARD, when_full);
        // The command knows the process by this mapping, so it is made at once.
        let first = entries.grow(channel).map(|(_, entry)| entry);
        if first.is_some() {
            channel.send(wire::BOARD, "");
        }
        Self {
            entries,
            spare: Lock::new(first.into_iter().collect()),
            signals: (0..1021).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// An entry for the calling thread.
    #[cold]
    pub(super) fn join(&self, channel: &Channel) -> Option<&'static Entry> {
        let spare = self.spare.lock().pop();
        let entry = spare.or_else(|| Some(self.entries.grow(channel)?.1))?;
        entry.set_last_name([0; 2]);
        // SAFETY: the call has no arguments.
        let thread = unsafe { libc::syscall(libc::SYS_gettid) };
        entry.0.thread.store(thread as u64, Relaxed);
        Some(entry)
    }

    /// The calling thread is exiting. Takes its entry back, unless that has something to tell.
    #[cold]
    pub(super) fn leave(&self, entry: &'static Entry) -> bool {
        let is_clear = entry.0.wait.object.load(Relaxed) == 0
            && (entry.holds().iter()).all(|hold| hold.call.object.load(Relaxed) == 0);
        if is_clear {
            self.spare.lock().push(entry);
        } else {
            let mut name = [0u64; 2];
            // SAFETY: the kernel writes at most 16 bytes.
            unsafe { libc::syscall(libc::SYS_prctl, libc::PR_GET_NAME, name.as_mut_ptr()) };
            entry.set_last_name(name);
        }
        is_clear
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &'static wire::Entry<AtomicU64>> {
        self.entries.items().iter().map(|entry| &entry.0)
    }

    /// Ends every thread's hold of `object`.
    pub(super) fn forget(&self, object: u64) {
        for Hold { call, .. } in self.entries.items().iter().flat_map(Entry::holds) {
            if call.object.load(Relaxed) == object {
                _ = call.object.compare_exchange(object, 0, Relaxed, Relaxed);
            }
        }
    }

    fn signal(&self, semaphore: u64) -> &AtomicU64 {
        &self.signals[semaphore as usize % self.signals.len()]
    }

    pub(super) fn is_signal(&self, semaphore: u64) -> bool {
        self.signal(semaphore).load(Relaxed) == semaphore
    }

    /// Whichever it is now, nobody holds it.
    pub(super) fn set_signal(&self, semaphore: u64, is_signal: bool) {
        if is_signal != self.is_signal(semaphore) {
            let mark = if is_signal { semaphore } else { 0 };
            self.signal(semaphore).store(mark, Relaxed);
        }
        self.forget(semaphore);
    }
}

#[inline]
fn show(shared: &Call<AtomicU64>, call: Call) {
    shared.kind.store(call.kind, Relaxed);
    shared.site.store(call.site, Relaxed);
    // Release: the command, which reads the object first, finds the rest with it.
    shared.object.store(call.object, Release);
}

impl Entry {
    #[inline]
    fn holds(&self) -> &[Hold<AtomicU64>] {
        &self.0.holds[..self.0.used.load(Relaxed) as usize]
    }

    #[inline]
    fn hold(&self, object: u64) -> Option<&Hold<AtomicU64>> {
        (self.holds().iter()).rfind(|hold| hold.call.object.load(Relaxed) == object)
    }

    fn set_last_name(&self, name: [u64; 2]) {
        for (shared, word) in self.0.last_name.iter().zip(name) {
            shared.store(word, Relaxed);
        }
    }

    #[inline]
    pub(super) fn begin_wait(&self, call: Call, is_timed: bool) {
        self.set_timed(is_timed);
        self.0.since.store(watch::now(), Relaxed);
        show(&self.0.wait, call);
    }

    #[inline]
    pub(super) fn set_timed(&self, is_timed: bool) {
        self.0.is_timed.store(is_timed.into(), Relaxed);
    }

    #[inline]
    pub(super) fn will_retake(&self, mutex: u64) {
        self.0.retakes.store(mutex, Relaxed);
    }

    #[inline]
    pub(super) fn end_wait(&self) {
        self.0.wait.object.store(0, Relaxed);
    }

    /// Returns false if there is no room.
    #[inline]
    pub(super) fn took(&self, call: Call) -> bool {
        if let Some(Hold { count, .. }) = self.hold(call.object) {
            count.store(count.load(Relaxed) + 1, Relaxed);
            return true;
        }
        let used = self.holds().len();
        let Some(hold) = self.hold(0).or_else(|| {
            let next = self.0.holds.get(used)?;
            self.0.used.store(used as u64 + 1, Relaxed);
            Some(next)
        }) else {
            return false;
        };
        hold.count.store(1, Relaxed);
        show(&hold.call, call);
        true
    }

    /// Returns false if the thread did not hold `object`.
    #[inline]
    pub(super) fn released(&self, object: u64) -> bool {
        let Some(Hold { call, count }) = self.hold(object) else {
            return false;
        };
        match count.load(Relaxed) {
            1 => call.object.store(0, Relaxed),
            times => count.store(times - 1, Relaxed),
        }
        let is_held = |hold: &Hold<AtomicU64>| hold.call.object.load(Relaxed) != 0;
        let used = self
            .holds()
            .iter()
            .rposition(is_held)
            .map_or(0, |last| last + 1);
        self.0.used.store(used as u64, Relaxed);
        true
    }
}
