//! The two-phase lock. Each model also asserts that it reaches the changes of the
//! word that it is there for.

#[expect(dead_code, reason = "only the predicates are of use here")]
#[path = "../../src/mutex/two_phase/state.rs"]
mod state;

use futexkit::lock_api::MutexGuard;
use futexkit::raw::{Rounds, TwoPhase};
use futexkit_sys::os::{Model, Question};

use self::state::{State, TICKS};
use crate::mutex::*;
use crate::support::{Data, GRACE, assert_reached};

type Sleeps = TwoPhase<Rounds<0>>;
type Spins = TwoPhase<Rounds<1>>;
/// A spinner that loses the race for the lock has another look.
type SpinsTwice = TwoPhase<Rounds<2>>;

/// Sleepers starve, and giving way never ends by itself: an offer that woke nobody would hang.
const STARVING: Model = CROWDED.timeouts(0).starving();

common_models!(Sleeps, 3, 2);

mod spinning {
    use super::*;

    common_models!(Spins, 3, 2);
}

fn fair<R: futexkit::lock_api::RawMutexFair>(guard: MutexGuard<'_, R, Data>) {
    MutexGuard::unlock_fair(guard);
}

/// `state` after one waiter has left, if it has any.
fn one_fewer(state: State) -> Option<State> {
    state.surely_has_waiters().then(|| state.minus_waiter())
}

#[test]
fn sleepers_are_overtaken_and_time_out() {
    let model = CROWDED;
    assert_reached! {
        release::<Sleeps>(model, &[may_time_out, locks], unlock, locks, &[]), State,
        |old, new|
        "a newcomer sleeps": new == old.plus_waiter().with_wake(),
        "the unlock carries": old.0 & TICKS == TICKS && new.0 & TICKS == 0 && new.is_held(),
        "an unlock wakes": old.wants_wake() && new == old.released(),
        "an unlock need not wake":
            old.surely_has_waiters() && !old.wants_wake() && !new.is_held(),
        "a newcomer overtakes": old.surely_has_waiters() && new == old.taken(),
        "a waiter sleeps again": new == old.with_wake(),
        "a waiter acquires and leaves one behind":
            !old.is_held() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
        "the last waiter acquires":
            !old.is_held() && Some(new) == one_fewer(old.taken()) && !new.wants_wake(),
        "a waiter gives up and leaves one behind": Some(new) == one_fewer(old) && new.wants_wake(),
        "the last waiter gives up": Some(new) == one_fewer(old) && !new.wants_wake(),
    }
}

#[test]
fn spinners_acquire_or_give_up() {
    let model = Model::preemptions(4).spurious_wakes(0);
    assert_reached! {
        release::<Spins>(model, &[locks], unlock, locks, &[]), State,
        |old, new|
        "a spinner gives up and sleeps": new == old.plus_waiter().with_wake(),
        "a waiter acquires": !old.is_held() && Some(new) == one_fewer(old.taken()),
    }
}

#[test]
fn two_newcomers_spin_for_one_release() {
    let model = Model::preemptions(3).spurious_wakes(0).stale_reads(0);
    assert_reached! {
        release::<SpinsTwice>(model, &[], unlock, idle, &[locks, locks]), State,
        |old, new|
        "one wins while the other sleeps": old.surely_has_waiters() && new == old.taken(),
        "both give up": old.surely_has_waiters() && new == old.plus_waiter().with_wake(),
    }
}

/// The unlock wakes one sleeper, and a spurious wake-up the other.
#[test]
fn two_waiters_spin_for_one_release_or_grant() {
    let model = CROWDED.spurious_wakes(1);
    assert_reached! {
        release::<SpinsTwice>(model, &[locks, locks], unlock, idle, &[]), State,
        |old, new|
        "one of two acquires":
            !old.is_held() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
    }
    assert_reached! {
        release::<SpinsTwice>(model, &[locks, locks], fair, idle, &[]), State,
        |old, new|
        "one of two accepts":
            old.is_granted() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
    }
}

#[test]
fn adaptive_spinner_acquires() {
    spinner_acquires::<TwoPhase>(THREE, |old, new| {
        !State(old).is_held() && State(new).is_held()
    });
}

#[test]
fn threads_spin_and_nap_beside_a_sleeper() {
    let model = CROWDED.decisions(1, &[Question::Spin, Question::Nap]);
    let report = release::<TwoPhase>(model, &[locks], unlock, locks, &[locks]);
    assert_reached! {
        report.after(Question::Spin), State,
        |old, new|
        "a spinner overtakes": old.surely_has_waiters() && !old.is_held() && new == old.taken(),
    }
    assert_reached! {
        report.after(Question::Nap), State,
        |old, new|
        "a newcomer acquires after its nap": !old.is_held() && new == old.taken(),
    }
}

#[test]
fn resting_waiter_strands_nobody() {
    let model = CROWDED.decisions(1, &[Question::Rest]);
    assert_reached! {
        release::<Sleeps>(model, &[locks], unlock, idle, &[may_time_out]).after(Question::Rest), State,
        |old, new|
        "a newcomer overtakes after its rest": old.surely_has_waiters() && !old.is_held() && new == old.taken(),
    }
    assert_reached! {
        release::<Sleeps>(model, &[locks, locks], unlock, locks, &[]).after(Question::Rest), State,
        |old, new|
        "a woken waiter rests, acquires and leaves one behind":
            !old.is_held() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
    }
}

#[test]
fn starving_waiter_is_offered_the_lock() {
    assert_reached! {
        release::<Sleeps>(STARVING.stale_reads(1), &[locks], unlock, locks_twice, &[]), State,
        |old, new|
        "a waiter asks for an offer": !old.wants_offer() && new == old.with_wake().with_starving_sleeper(),
        "an unlock offers": new.is_offered() && new == old.offered(),
        "a newcomer gives way": old.is_offered() && new == old.plus_waiter().with_wake(),
        "the waiter takes the offer": old.is_offered() && Some(new) == one_fewer(old.taken()),
    }
}

#[test]
fn offer_is_passed_on() {
    assert_reached! {
        release::<Sleeps>(STARVING, &[locks, locks], unlock, locks_twice, &[]), State,
        |old, new|
        "by a waiter that asked for it":
            old.is_offered() && !new.is_handed_off() && new.has_starving_sleeper(),
        "by a waiter that was next in turn":
            old.is_offered() && !new.is_handed_off() && new.wants_offer() && !new.has_starving_sleeper(),
    }
}

/// The waiter starves only once, so it has no claim but its wake.
#[test]
fn woken_waiter_takes_the_offer_and_ends_them() {
    let model = CROWDED
        .timeouts(0)
        .timers(GRACE)
        .decisions(2, &[Question::Starving]);
    assert_reached! {
        release::<Sleeps>(model, &[locks, locks], unlock, locks, &[]), State,
        |old, new|
        "it leaves one behind": old.is_offered() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
    }
}

#[test]
fn thread_that_has_given_way_revokes_the_offer() {
    let model = TWO
        .spurious_wakes(0)
        .starving()
        .decisions(1, &[Question::GiveWay]);
    assert_reached! {
        release::<Sleeps>(model, &[locks], unlock, locks_twice, &[]).after(Question::GiveWay), State,
        |old, new|
        "a newcomer takes it": old.is_offered() && new == old.taken(),
    }
}

#[test]
fn try_lock_revokes_the_offer() {
    // A spurious wake-up makes the waiter ask, which leaves preemptions for it to race the try.
    release::<Sleeps>(TWO.timeouts(0).starving(), &[locks], unlock, tries, &[]);
    let locks_and_tries: Actor<Sleeps> = |mutex| locks(mutex) + tries(mutex);
    assert_reached! {
        release::<Sleeps>(STARVING.stale_reads(1), &[locks], unlock, locks_and_tries, &[]), State,
        |old, new|
        "the try takes it": old.is_offered() && new == old.taken(),
    }
    let model = STARVING.decisions(1, &[Question::TryGivesWay]);
    assert_reached! {
        release::<Sleeps>(model, &[locks], unlock, locks_and_tries, &[]).after(Question::TryGivesWay), State,
        |old, new|
        "the try acquires after giving way": !old.is_held() && new == old.taken(),
    }
}

#[test]
fn spinner_takes_the_offer() {
    let model = Model::preemptions(3).timeouts(0).starving();
    assert_reached! {
        release::<Spins>(model, &[locks], unlock, locks, &[]), State,
        |old, new|
        "the waiter takes it": old.is_offered() && !new.is_handed_off(),
    }
}

#[test]
fn starving_waiter_that_times_out_strands_nobody() {
    assert_reached! {
        release::<Sleeps>(STARVING.timeouts(1), &[may_time_out, locks], unlock, locks, &[]), State,
        |old, new|
        "it leaves its request to another": old.wants_offer() && Some(new) == one_fewer(old) && new.wants_offer(),
    }
    assert_reached! {
        release::<Sleeps>(STARVING.timeouts(1), &[may_time_out], unlock, locks, &[]), State,
        |old, new|
        "the last withdraws it": old.wants_offer() && Some(new) == one_fewer(old) && !new.wants_offer(),
    }
}

#[test]
fn fair_unlock_keeps_latecomers_out() {
    assert_reached! {
        release::<Sleeps>(CROWDED, &[locks], fair, locks, &[locks]), State,
        |old, new|
        "a grant to any waiter": !old.is_granted() && new.is_granted(),
        "a latecomer sleeps": new == old.with_latecomer(),
        "a waiter accepts and lets latecomers in":
            old.has_latecomers() && Some(new) == one_fewer(old.taken()),
    }
}

#[test]
fn starving_latecomer_joins_the_count() {
    // A spurious wake-up lets the latecomer look again while the grant is still open.
    let model = STARVING.spurious_wakes(1);
    assert_reached! {
        release::<Sleeps>(model, &[locks], fair, locks, &[locks]), State,
        |old, new|
        "a latecomer joins the count": old.has_latecomers() && new == old.plus_waiter(),
        "one of two waiters accepts":
            old.has_latecomers() && Some(new) == one_fewer(old.taken()) && new.wants_wake(),
    }
}

#[test]
fn fair_unlock_meets_timeouts() {
    let model = TWO.timeouts(2);
    assert_reached! {
        release::<Sleeps>(model, &[], fair, may_time_out, &[may_time_out]), State,
        |old, new|
        "a waiter accepts": old.is_granted() && !new.is_granted(),
    }
}

#[test]
fn fair_unlock_meets_an_offer() {
    let locks_fairly: Actor<Sleeps> = |mutex| {
        let guard = mutex.lock();
        guard.bump();
        fair(guard);
        1
    };
    assert_reached! {
        release::<Sleeps>(STARVING, &[locks, locks], unlock, locks_fairly, &[]), State,
        |old, new|
        "a grant in place of an offer": old.wants_offer() && new == old.granted(),
        "a grant to any waiter": !old.is_granted() && new.is_granted(),
    }
}

#[test]
fn fair_unlock_serves_the_sleeper_first() {
    fn comes_last(mutex: &futexkit::lock_api::Mutex<Sleeps, Data>) -> u32 {
        assert_eq!(mutex.lock().bump(), 3, "the sleeper was overtaken");
        1
    }
    // A stale read may miss the sleeper, since `settle` orders no memory.
    release::<Sleeps>(TWO.stale_reads(0), &[locks], fair, comes_last, &[]);
}

#[test]
fn next_owner_may_free_it_after_a_hand_off() {
    assert_reached! {
        next_owner_frees::<Sleeps>(TWO.starving(), unlock), State,
        |old, new|
        "an offer": new.is_offered(),
    }
    assert_reached! {
        next_owner_frees::<Sleeps>(TWO, fair), State,
        |old, new|
        "a grant": new.is_granted(),
    }
}
