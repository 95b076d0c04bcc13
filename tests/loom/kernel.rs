//! The model of the kernel itself: it must show what the other models rely on.

use std::collections::BTreeSet;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use futexkit::futex::{Deadline, Futex, RequeueOutcome, TimedWaitOutcome};
use futexkit_sys::os::{Model, catch, heavy_fence, light_fence, settle, unwind};

use crate::support::{Data, Doomed, LONG, join_all, spawn};

const QUIET: Model = Model::preemptions(2).spurious_wakes(0);

fn word() -> Futex {
    Futex::new(0)
}

/// Asserts that `body` gives each of `expected`, and nothing else.
fn assert_outcomes(model: Model, expected: &[&str], body: fn() -> String) {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let sink = seen.clone();
    model.check(move || {
        let outcome = body();
        sink.lock().unwrap().insert(outcome);
    });
    assert_eq!(Vec::from_iter(seen.lock().unwrap().iter()), expected);
}

#[test]
#[should_panic(expected = "Causality violation")]
fn wake_orders_no_memory() {
    QUIET.check(|| {
        let shared = Arc::new((word(), Data::new()));
        let sleeper = spawn(&shared, |(word, data)| (word.wait(0), data.get()));
        settle();
        shared.1.bump();
        shared.0.wake(1);
        sleeper.join();
    });
}

#[test]
#[should_panic(expected = "sleeps for ever")]
fn neither_spurious_wake_nor_timeout_hides_a_lost_wake_up() {
    Model::preemptions(2).check(|| {
        word().wait_for(0, LONG);
    });
}

#[test]
#[should_panic(expected = "used after it was dropped")]
fn use_after_drop_is_reported() {
    QUIET.check(|| {
        let word = Doomed::new(word());
        // SAFETY: the only call.
        unsafe { word.free() };
        word.get().load(Relaxed);
    });
}

#[test]
fn wake_races_the_check_the_timeout_and_a_spurious_wake() {
    let race = || {
        let word = Arc::new(word());
        let sleeper = spawn(&word, |word| {
            let deadline = Deadline::after(LONG);
            let outcome = word.wait_until(0, deadline);
            assert_eq!(deadline.has_passed(), outcome == TimedWaitOutcome::TimedOut);
            outcome
        });
        word.store(1, Relaxed);
        let woken = word.wake(1);
        format!("{:?} {woken}", sleeper.join())
    };
    let outcomes = ["TimedOut 0", "ValueChanged 0", "Woken 0", "Woken 1"];
    assert_outcomes(QUIET.spurious_wakes(1), &outcomes, race);
    let outcomes = ["Interrupted 0", "ValueChanged 0", "Woken 1"];
    assert_outcomes(QUIET.spurious_wakes(2).timeouts(0), &outcomes, race);
}

#[test]
fn wake_picks_any_sleeper_whose_mask_matches() {
    assert_outcomes(QUIET, &["1", "3"], || {
        let shared = Arc::new((word(), word()));
        let mask = |bits| NonZeroU32::new(bits).unwrap();
        let sleepers = [1, 2, 3].map(|bits| {
            let sleeper = spawn(&shared, move |(word, last)| {
                word.wait_bitset(0, mask(bits));
                last.store(bits, Relaxed);
            });
            settle();
            sleeper
        });
        assert_eq!(shared.0.wake_bitset(1, mask(1)), 1);
        settle();
        let first = shared.1.swap(0, Relaxed);
        assert_eq!(shared.0.wake(u32::MAX), 2);
        join_all(sleepers);
        first.to_string()
    });
}

#[test]
fn requeue_moves_sleepers() {
    QUIET.check(|| {
        let shared = Arc::new((word(), word()));
        let sleepers = [(); 2].map(|()| spawn(&shared, |(from, _)| from.wait(0)));
        settle();
        let (from, to) = &*shared;
        let requeue = |expected| from.compare_requeue(expected, 1, to, 1);
        assert_eq!(requeue(1), RequeueOutcome::ValueChanged);
        let (woken, requeued) = (1, 1);
        assert_eq!(requeue(0), RequeueOutcome::Done { woken, requeued });
        assert_eq!((from.wake(1), to.wake(1)), (0, 1));
        join_all(sleepers);
    });
}

/// Each of two threads stores, fences and loads the other's word. Can both miss?
fn store_buffering(fence: fn()) -> String {
    let words = Arc::new((word(), word()));
    let other = spawn(&words, |(theirs, own)| {
        own.store(1, Relaxed);
        light_fence();
        theirs.load(Relaxed)
    });
    words.0.store(1, Relaxed);
    fence();
    let seen = words.1.load(Relaxed) | other.join();
    if seen == 0 { "missed" } else { "seen" }.into()
}

#[test]
fn light_fence_orders_only_with_a_heavy_one_that_succeeds() {
    let (model, either) = (QUIET.stale_reads(2), ["missed", "seen"]);
    let heavy = || store_buffering(|| _ = heavy_fence());
    assert_outcomes(model, &["seen"], heavy);
    assert_outcomes(model.membarriers(0), &either, heavy);
    assert_outcomes(model, &either, || store_buffering(light_fence));
}

#[test]
fn load_is_tried_on_both_sides_of_a_load_and_store() {
    assert_outcomes(QUIET, &["0", "1"], || {
        let word = Arc::new(word());
        let writer = spawn(&word, |word| word.store(word.load(Relaxed) + 1, Relaxed));
        let seen = word.load(Relaxed);
        writer.join();
        seen.to_string()
    });
}

#[test]
fn swap_is_stale_only_on_request() {
    let swap_after_a_store = || {
        let word = Arc::new(word());
        let other = spawn(&word, |word| word.store(1, Relaxed));
        settle();
        let seen = word.swap(0, Relaxed);
        other.join();
        format!("{seen} then {}", word.load(Relaxed))
    };
    assert_outcomes(QUIET, &["1 then 0"], swap_after_a_store);
    let both = ["0 then 1", "1 then 0"];
    assert_outcomes(QUIET.stale_swaps(), &both, swap_after_a_store);
}

#[test]
#[should_panic(expected = "by mistake")]
fn only_an_unwinding_on_purpose_is_caught() {
    QUIET.check(|| {
        catch(|| unwind());
        catch(|| panic!("by mistake"));
    });
}
