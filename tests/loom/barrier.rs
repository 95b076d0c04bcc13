//! The barrier.

use std::sync::Arc;

use futexkit::Barrier;
use futexkit_sys::os::Model;

use crate::support::{Data, Doomed, spawn};

/// Each thread writes before the first round and reads what the others wrote after it.
fn rounds<const N: usize>(model: Model, rounds: usize) {
    model.check(move || {
        let scene = Arc::new((Barrier::new(N), [const { Data::new() }; N]));
        let run = move |(barrier, data): &(Barrier, [Data; N]), own: usize| {
            data[own].bump();
            let leads = |_: &usize| {
                let leader = barrier.wait().is_leader();
                assert!(data.iter().all(|data| data.get() == 1));
                leader
            };
            (0..rounds).filter(leads).count()
        };
        let others = Vec::from_iter((1..N).map(|own| spawn(&scene, move |scene| run(scene, own))));
        let led = run(&scene, 0);
        assert_eq!(
            others
                .into_iter()
                .fold(led, |sum, other| sum + other.join()),
            rounds
        );
    });
}

#[test]
fn two_threads_two_rounds() {
    rounds::<2>(Model::preemptions(2), 2);
}

#[test]
fn three_threads() {
    rounds::<3>(Model::preemptions(2).spurious_wakes(0).stale_reads(0), 1);
}

#[test]
fn either_thread_may_free_it() {
    Model::preemptions(3).check(|| {
        let barrier = Arc::new(Doomed::new(Barrier::new(2)));
        let other = spawn(&barrier, |barrier| barrier.get().wait());
        let own = barrier.get().wait();
        // SAFETY: the only call.
        unsafe { barrier.free() };
        assert_ne!(own, other.join());
    });
}
