//! The asymmetric lock. Under loom its quiet spell is two unlocks long. It has no model
//! of the next owner freeing it, because it must outlive each unlock.

use std::sync::Arc;

use futexkit::lock_api::Mutex;
use futexkit::raw::Asymmetric;
use futexkit_sys::os::{Model, Question, Report, settle};

use crate::mutex::*;
use crate::support::{Data, spawn};

// A plain unlock misses a waiter by a stale read, so only `CROWDED` does without one.
const TWO: Model = Model::preemptions(3);
const THREE: Model = Model::preemptions(2).spurious_wakes(0);
const CROWDED: Model = THREE.stale_reads(0);

/// `ASKED | FENCED`: the state of a fenced lock that nobody waits for.
const FENCED: u32 = 0b11;

fn assert_becomes_fenced_and_plain_again(report: &Report) {
    let fenced = report.changes.iter().any(|&(_, new)| new == FENCED);
    assert!(fenced, "never reached: fenced");
    let plain = report.changes.contains(&(FENCED, 0));
    assert!(plain, "never reached: back to plain");
}

/// After one spell of contention, `actors` race the unlock that ends the quiet spell.
fn second_spell(model: Model, actors: &[Actor<Asymmetric>]) {
    let actors = actors.to_vec();
    let report = model.check(move || {
        let mutex = Arc::new(Mutex::<Asymmetric, _>::new(Data::new()));
        let guard = mutex.lock();
        let first = spawn(&mutex, locks);
        settle();
        drop(guard);
        let total = first.join() + run_at_once(&mutex, &actors);
        assert_at_rest(&mutex, total);
    });
    assert_becomes_fenced_and_plain_again(&report);
}

#[test]
fn two_threads() {
    assert_becomes_fenced_and_plain_again(&race::<Asymmetric>(TWO, &[locks_twice, locks]));
}

#[test]
fn three_threads() {
    race::<Asymmetric>(THREE, &[locks, locks, locks]);
}

#[test]
fn sleepers_are_overtaken() {
    release::<Asymmetric>(THREE, &[locks, locks], unlock, locks, &[]);
}

#[test]
fn try_lock_meets_a_timeout() {
    release::<Asymmetric>(TWO.spurious_wakes(0), &[may_time_out], unlock, tries, &[]);
}

#[test]
fn timed_out_waiter_strands_nobody() {
    release::<Asymmetric>(CROWDED, &[may_time_out, locks], unlock, idle, &[]);
}

#[test]
fn waiter_woken_after_its_deadline_strands_nobody() {
    let model = CROWDED.timeouts(0).waits_take(crate::support::LONG);
    release::<Asymmetric>(model, &[may_time_out, locks], unlock, tries, &[]);
}

#[test]
fn waiter_meets_the_return_to_plain() {
    second_spell(TWO.spurious_wakes(0), &[locks_twice, locks]);
}

#[test]
fn waiter_that_follows_a_fenced_unlock_sees_the_lock_free() {
    let model = Model::preemptions(2).spurious_wakes(0).stale_swaps();
    second_spell(model, &[locks_twice, locks]);
}

/// One waiter calls `membarrier` and sets `FENCED`. The other skips the call, and must not be
/// stranded by a try that misses the plain unlock. Each may miss it on two tries.
#[test]
fn waiter_relies_on_the_membarrier_of_another() {
    let model = Model::preemptions(1).spurious_wakes(0).timeouts(0);
    let model = model.stale_reads(4).stale_swaps();
    release::<Asymmetric>(model, &[], unlock, idle, &[may_time_out, locks]);
}

#[test]
fn membarrier_refused_from_the_start() {
    let report = race::<Asymmetric>(TWO.membarriers(0), &[locks_twice, locks]);
    assert_becomes_fenced_and_plain_again(&report);
}

#[test]
fn membarrier_refused_to_a_timed_waiter() {
    release::<Asymmetric>(TWO.membarriers(0), &[], unlock, tries, &[may_time_out]);
}

#[test]
fn membarrier_refused_to_two_waiters() {
    let model = THREE.membarriers(0).timeouts(0);
    release::<Asymmetric>(model, &[], unlock, idle, &[locks, locks]);
}

#[test]
fn membarrier_refused_late() {
    second_spell(TWO.spurious_wakes(0).membarriers(1), &[locks_twice, locks]);
}

#[test]
fn spinner_takes_a_free_lock() {
    spinner_acquires::<Asymmetric>(THREE, |old, new| (old, new) == (0, 1));
}

#[test]
fn spinner_strands_no_sleeper() {
    let model = CROWDED.decisions(1, &[Question::Spin]);
    let report = release::<Asymmetric>(model, &[locks], unlock, idle, &[locks]);
    let takes = report.after(Question::Spin).changes.contains(&(0, 1));
    assert!(takes, "never reached: a spinner acquires");
}
