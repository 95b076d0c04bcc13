//! The read-mostly lock. Under loom an ordinary read opens the slots, the next read begins a
//! light spell if the model has a `membarrier` left, and a thread has one slot.

use std::sync::Arc;

use futexkit::ReadMostlyLock;
use futexkit_sys::os::{self, Model, settle};

use crate::support::{Data, Doomed, LONG, join_all, spawn};

type Lock = ReadMostlyLock<Data>;
/// Returns how often it wrote.
type Actor = fn(&Lock) -> u32;

const LIGHT: Model = Model::preemptions(2).spurious_wakes(0).stale_reads(2);
const FENCED: Model = LIGHT.membarriers(0);
const CROWDED: Model = Model::preemptions(1).spurious_wakes(0);

fn reads(lock: &Lock) -> u32 {
    lock.read().get();
    0
}

fn reads_twice(lock: &Lock) -> u32 {
    reads(lock) + reads(lock)
}

fn writes(lock: &Lock) -> u32 {
    lock.write().bump();
    1
}

fn writes_twice(lock: &Lock) -> u32 {
    writes(lock) + reads(lock) + writes(lock)
}

fn tries(lock: &Lock) -> u32 {
    lock.try_write().map(|data| data.bump()).is_some().into()
}

fn may_time_out(lock: &Lock) -> u32 {
    let guard = lock.try_write_for(LONG);
    guard.map(|data| data.bump()).is_some().into()
}

/// Takes the lock as far as the model lets it go.
fn warm(lock: &Lock) {
    reads_twice(lock);
    // SAFETY: nothing is unlocked.
    let state = format!("{:?}", unsafe { lock.raw() });
    assert!(!state.contains("ordinary"), "{state}");
}

fn warmed() -> Arc<Lock> {
    let lock = Arc::new(Lock::new(Data::new()));
    warm(&lock);
    lock
}

fn assert_at_rest(lock: &Lock, writes: u32) {
    let calls = os::futex_calls();
    assert_eq!(
        lock.try_write().expect("an idle lock is held").get(),
        writes
    );
    assert_eq!(os::futex_calls(), calls, "idle lock made a system call");
}

fn race(model: Model, start: fn() -> Arc<Lock>, own: Actor, others: &'static [Actor]) {
    model.check(move || {
        let lock = start();
        let threads: Vec<_> = others.iter().map(|&actor| spawn(&lock, actor)).collect();
        let total = own(&lock) + threads.into_iter().map(|t| t.join()).sum::<u32>();
        assert_at_rest(&lock, total);
    });
}

#[test]
fn light_reader_meets_a_writer() {
    race(LIGHT.spurious_wakes(1), warmed, reads, &[writes]);
}

#[test]
fn fenced_reader_meets_a_writer() {
    race(FENCED.spurious_wakes(1), warmed, reads, &[writes]);
}

#[test]
fn new_thread_meets_a_writer_that_has_the_only_row() {
    race(LIGHT, warmed, writes, &[reads]);
}

fn reads_and_exits(lock: &Lock) -> u32 {
    reads(lock);
    os::readers::exit();
    0
}

/// The reader sweeps in another thread's stead, so that the sweep always comes after the exit.
#[test]
fn writer_skips_a_freed_row() {
    fn is_swept(lock: &Lock) -> u32 {
        reads_and_exits(lock);
        os::readers::sweep_if_due();
        0
    }
    race(LIGHT, warmed, writes, &[is_swept]);
}

#[test]
fn freed_row_is_claimed_as_a_writer_comes() {
    let with_a_row_to_free = || {
        let lock = warmed();
        spawn(&lock, reads_and_exits).join();
        lock
    };
    race(LIGHT, with_a_row_to_free, writes, &[reads]);
}

#[test]
fn slots_open_as_a_writer_comes() {
    let fresh = || Arc::new(Lock::new(Data::new()));
    race(LIGHT, fresh, reads_twice, &[writes]);
    race(CROWDED, fresh, reads_twice, &[reads_twice, writes]);
}

#[test]
fn slots_open_again_between_writes() {
    race(LIGHT.stale_reads(1), warmed, reads_twice, &[writes_twice]);
}

/// The reader can begin in a light spell and back out in a fenced one.
#[test]
fn membarrier_refused_late() {
    race(LIGHT.membarriers(1), warmed, reads, &[writes_twice]);
}

#[test]
fn two_writers_give_back_one_proxy() {
    race(CROWDED, warmed, reads, &[writes, writes]);
}

#[test]
fn try_write_meets_a_reader() {
    race(LIGHT, warmed, reads_twice, &[tries]);
}

#[test]
fn writer_that_gives_up_strands_nobody() {
    race(LIGHT, warmed, reads_twice, &[may_time_out]);
    race(CROWDED, warmed, reads, &[may_time_out, writes]);
}

#[test]
fn try_read_and_try_write_do_not_both_fail() {
    LIGHT.check(|| {
        let lock = warmed();
        let writer = spawn(&lock, tries);
        let has_read = lock.try_read().map(|data| data.get()).is_some();
        assert!(writer.join() == 1 || has_read, "both failed");
    });
}

#[test]
fn reader_in_a_slot_reads_again_while_a_writer_waits() {
    LIGHT.check(|| {
        let lock = warmed();
        let outer = lock.read();
        let writer = spawn(&lock, writes);
        assert_eq!(lock.read().get(), outer.get());
        drop(outer);
        assert_at_rest(&lock, writer.join());
    });
}

#[test]
fn writer_frees_the_lock_under_a_leaving_reader() {
    for model in [LIGHT, FENCED] {
        model.check(|| {
            let lock = Arc::new(Doomed::new(Lock::new(Data::new())));
            warm(lock.get());
            let guard = lock.get().read();
            let writer = spawn(&lock, |lock| {
                writes(lock.get());
                // SAFETY: this is the last owner.
                unsafe { lock.free() };
            });
            drop(guard);
            writer.join();
        });
    }
}

#[test]
fn reader_frees_the_lock_under_a_leaving_writer() {
    LIGHT.check(|| {
        let lock = Arc::new(Doomed::new(Lock::new(Data::new())));
        warm(lock.get());
        let guard = lock.get().write();
        let reader = spawn(&lock, |lock| {
            reads_twice(lock.get());
            // SAFETY: this is the last owner.
            unsafe { lock.free() };
        });
        drop(guard);
        reader.join();
    });
}

#[test]
fn sleeping_writers_are_all_woken() {
    CROWDED.check(|| {
        let lock = warmed();
        let guard = lock.read();
        let writers = [spawn(&lock, writes), spawn(&lock, writes)];
        settle();
        drop(guard);
        join_all(writers);
        assert_at_rest(&lock, 2);
    });
}

#[test]
fn child_renames_the_lock_under_a_reader() {
    let forked = || {
        let lock = warmed();
        os::fork();
        lock
    };
    race(LIGHT.stale_reads(1), forked, reads, &[writes_twice]);
}
