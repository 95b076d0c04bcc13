//! The semaphore.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futexkit::Semaphore;
use futexkit::futex::Futex;
use futexkit_sys::os::{Model, Question, Report, settle};

use crate::support::{Data, Doomed, GRACE, LONG, assert_some_change, join_all, spawn};

const TWO: Model = Model::preemptions(3);
const THREE: Model = Model::preemptions(2).spurious_wakes(0).stale_reads(0);

const QUEUED: u32 = 1 << 30;
const RESERVED: u32 = 1 << 31;

/// Every waiter is starving, and futex calls take time.
const SLOW: Model = THREE.starving().waits_take(Duration::from_millis(2));

/// Makes the caller's next request younger than the others'. Each thread has its own clock.
fn let_time_pass() {
    let word: Futex = Futex::new(0);
    (0..3).for_each(|_| _ = word.wait(1));
}

#[test]
fn one_permit_excludes() {
    TWO.check(|| {
        let scene = Arc::new((Semaphore::new(1), Data::new()));
        let bump = |(semaphore, data): &(Semaphore, Data)| {
            let _permit = semaphore.permit();
            data.bump()
        };
        let other = spawn(&scene, bump);
        assert_eq!(bump(&scene) + bump(&scene) + other.join(), 6);
    });
}

#[test]
fn two_releases_wake_two() {
    THREE.check(|| {
        let semaphore = Arc::new(Semaphore::new(0));
        let waiters = [(); 2].map(|()| spawn(&semaphore, Semaphore::acquire));
        semaphore.release();
        semaphore.release();
        join_all(waiters);
        assert_eq!(semaphore.available_permits(), 0);
    });
}

#[test]
fn large_request_that_times_out_passes_its_permits_on() {
    SLOW.check(|| {
        let semaphore = Arc::new(Semaphore::new(0));
        let large = spawn(&semaphore, |semaphore| {
            drop(semaphore.try_permit_many_for(2, LONG));
        });
        let small = spawn(&semaphore, |semaphore| drop(semaphore.permit()));
        let_time_pass();
        semaphore.release();
        semaphore.release();
        join_all([large, small]);
        assert!(semaphore.try_acquire_many(2) && !semaphore.try_acquire());
    });
}

#[test]
fn large_request_that_times_out_wakes_the_one_behind_it() {
    SLOW.check(|| {
        let semaphore = Arc::new(Semaphore::new(0));
        let large = spawn(&semaphore, |semaphore| {
            drop(semaphore.try_permit_many_for(2, LONG));
        });
        settle();
        let small = spawn(&semaphore, |semaphore| {
            let_time_pass();
            drop(semaphore.permit());
        });
        settle();
        let_time_pass();
        semaphore.release();
        settle();
        semaphore.release();
        join_all([large, small]);
    });
}

#[test]
fn overtaken_waiter_passes_its_wake_up_on() {
    THREE.check(|| {
        let semaphore = Arc::new(Semaphore::new(0));
        let [large, small] = [2, 1].map(|permits| {
            let waiter = spawn(&semaphore, move |semaphore| {
                drop(semaphore.permit_many(permits))
            });
            settle();
            waiter
        });
        semaphore.release_many(2);
        let overtook = semaphore.try_acquire();
        small.join();
        semaphore.release_many(overtook.into());
        large.join();
    });
}

#[test]
fn thread_that_overtakes_a_sleeper_sees_the_release() {
    THREE.check(|| {
        let scene = Arc::new((Semaphore::new(0), Data::new()));
        let sleeper = spawn(&scene, |(semaphore, _)| drop(semaphore.permit()));
        settle();
        let overtaker = spawn(&scene, |(semaphore, data)| {
            semaphore.try_permit().map(|_permit| data.get())
        });
        scene.1.bump();
        scene.0.release();
        sleeper.join();
        assert_ne!(overtaker.join(), Some(0));
    });
}

/// It comes between a large request's leaving and its sharing out what was saved for it.
#[test]
fn newcomer_that_gets_a_permit_wakes_whom_it_claimed() {
    let model = Model::preemptions(1).spurious_wakes(0).stale_reads(0);
    model
        .starving()
        .waits_take(Duration::from_millis(2))
        .check(|| {
            let semaphore = Arc::new(Semaphore::new(0));
            let large = spawn(&semaphore, |semaphore| {
                drop(semaphore.try_permit_many_for(3, LONG));
            });
            settle();
            let small = spawn(&semaphore, |semaphore| {
                let_time_pass();
                drop(semaphore.permit());
            });
            settle();
            let_time_pass();
            semaphore.release_many(2);
            let newcomer = spawn(&semaphore, |semaphore| {
                let_time_pass();
                drop(semaphore.permit());
            });
            settle();
            semaphore.release();
            join_all([large, small, newcomer]);
        });
}

#[test]
fn next_owner_may_free_it() {
    Model::preemptions(2).spurious_wakes(0).check(|| {
        let semaphore = Arc::new(Doomed::new(Semaphore::new(0)));
        let releaser = spawn(&semaphore, |semaphore| semaphore.get().release());
        while !semaphore.get().try_acquire_for(LONG) {}
        // SAFETY: the only call.
        unsafe { semaphore.free() };
        releaser.join();
    });
}

/// The second release is for a permit that the first sleeper is coming for, if it was overtaken.
#[test]
fn waiter_that_was_counted_on_wakes_the_next() {
    for model in [THREE, SLOW] {
        model.check(|| {
            let semaphore = Arc::new(Semaphore::new(0));
            let first = spawn(&semaphore, |semaphore| drop(semaphore.try_permit_for(LONG)));
            settle();
            let second = spawn(&semaphore, |semaphore| drop(semaphore.permit()));
            settle();
            let_time_pass();
            semaphore.release();
            drop(semaphore.try_permit());
            join_all([first, second]);
            assert_eq!(semaphore.available_permits(), 1);
        });
    }
}

type Scene = (Semaphore, Data);

fn bumps((semaphore, data): &Scene) {
    let _permit = semaphore.permit();
    data.bump();
}

/// The only permit is out until `sleepers` threads wait for it. Its holder goes on as `then`.
fn overtaking(
    model: Model,
    sleepers: usize,
    then: impl Fn(&Scene) + Send + Sync + 'static,
) -> Report {
    model.check(move || {
        let scene = Arc::new((Semaphore::new(0), Data::new()));
        let sleepers = Vec::from_iter((0..sleepers).map(|_| {
            let sleeper = spawn(&scene, bumps);
            settle();
            sleeper
        }));
        scene.1.bump();
        scene.0.release();
        then(&scene);
        join_all(sleepers);
        assert!(scene.0.try_acquire() && !scene.0.try_acquire());
    })
}

/// Takes the permit ahead of the woken waiter if it can, and keeps it until that one sleeps again.
fn overtakes((semaphore, data): &Scene) -> bool {
    let permit = semaphore.try_permit();
    if permit.is_some() {
        settle();
        data.bump();
    }
    permit.is_some()
}

/// `RESERVED` outlasts a hold of the guard only if the flag is set.
fn assert_offered(report: &Report) {
    assert_some_change(report, "a permit is offered", |old, new| {
        old & RESERVED != 0 && new == RESERVED | 1
            || (old, new) == (RESERVED | QUEUED, RESERVED | QUEUED | 1)
    });
}

#[test]
fn spinner_takes_a_permit() {
    let report = THREE.decisions(1, &[Question::Spin]).check(|| {
        let scene = Arc::new((Semaphore::new(1), Data::new()));
        let other = spawn(&scene, bumps);
        bumps(&scene);
        other.join();
        assert!(scene.0.try_acquire() && !scene.0.try_acquire());
    });
    let takes = report.after(Question::Spin).changes.contains(&(1, 0));
    assert!(takes, "never reached: a spinner acquires");
}

#[test]
fn newcomer_rests_while_the_guard_is_taken() {
    let report = THREE
        .decisions(1, &[Question::Rest, Question::Nap])
        .check(|| {
            let scene = Arc::new((Semaphore::new(0), Data::new()));
            let others = [(); 2].map(|()| spawn(&scene, bumps));
            scene.0.release();
            join_all(others);
            assert!(scene.0.try_acquire() && !scene.0.try_acquire());
        });
    let takes = |old: u32, new: u32| old & !QUEUED == 1 && new == old - 1;
    assert_some_change(
        &report.after(Question::Rest),
        "it acquires after a rest",
        takes,
    );
    assert_some_change(&report.after(Question::Nap), "it naps", |_, _| true);
}

/// No time limit ends the giving way here.
#[test]
fn starving_waiter_is_offered_the_permit() {
    for sleepers in [1, 2] {
        assert_offered(&overtaking(
            THREE.timeouts(0).starving(),
            sleepers,
            |scene| {
                if overtakes(scene) {
                    bumps(scene);
                }
            },
        ));
    }
}

#[test]
fn thread_that_has_given_way_revokes_the_offer() {
    let model = THREE
        .timers(GRACE)
        .decisions(2, &[Question::Starving, Question::GiveWay]);
    let report = overtaking(model, 1, |scene| {
        if overtakes(scene) {
            bumps(scene);
        }
    });
    assert_offered(&report);
    assert_some_change(
        &report.after(Question::GiveWay),
        "it takes the permit",
        |old, new| old == RESERVED | QUEUED | 1 && new & !QUEUED == 0,
    );
}

#[test]
fn try_acquire_revokes_the_offer() {
    static REVOKED: AtomicBool = AtomicBool::new(false);
    let model = THREE
        .timeouts(0)
        .starving()
        .decisions(1, &[Question::TryGivesWay]);
    assert_offered(&overtaking(model, 1, |scene| {
        if overtakes(scene)
            && let Some(_permit) = scene.0.try_permit()
        {
            REVOKED.fetch_or(scene.1.bump() == 3, Relaxed);
        }
    }));
    assert!(REVOKED.load(Relaxed), "never reached: the try comes first");
}

/// A waiter that is about to enter the kernel looks like one that runs a signal handler.
#[test]
fn interrupted_waiter_is_woken_beside_the_next() {
    let report = THREE.check(|| {
        let scene = Arc::new((Semaphore::new(0), Data::new()));
        let waiters = [(); 2].map(|()| spawn(&scene, bumps));
        scene.0.release();
        join_all(waiters);
        assert!(scene.0.try_acquire() && !scene.0.try_acquire());
    });
    assert!(
        report.requeues.contains(&0),
        "never reached: an interrupted waiter"
    );
}

#[test]
fn next_owner_may_free_it_after_an_offer() {
    assert_offered(&THREE.timeouts(0).starving().check(|| {
        let scene = Arc::new((Doomed::new(Semaphore::new(0)), futexkit::Once::new()));
        let next = spawn(&scene, |(semaphore, last_release)| {
            semaphore.get().acquire();
            last_release.wait();
            // SAFETY: the only call.
            unsafe { semaphore.free() };
        });
        let (semaphore, last_release) = (scene.0.get(), &scene.1);
        settle();
        semaphore.release();
        let overtook = semaphore.try_acquire();
        last_release.call_once(|| ());
        if overtook {
            settle();
            semaphore.release();
        }
        next.join();
    }));
}
