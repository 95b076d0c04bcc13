//! The barrier.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futexkit::Barrier;
use futexkit_sys::os::{JoinHandle, Model};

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

/// Two share each bell, where three threads have one each.
#[test]
fn four_threads() {
    rounds::<4>(Model::preemptions(1).spurious_wakes(0).stale_reads(0), 1);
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

/// The first to return lets the third thread's group be completed.
#[test]
fn third_thread_stays_for_the_next_pair() {
    let model = Model::preemptions(2).spurious_wakes(0).stale_reads(0);
    model.check(|| {
        // Not modelled: it only picks the thread that waits twice.
        let scene = Arc::new((Barrier::new(2), AtomicBool::new(true)));
        let run = |(barrier, is_first): &(Barrier, AtomicBool)| {
            let leads = || u32::from(barrier.wait().is_leader());
            leads()
                + if is_first.swap(false, Relaxed) {
                    leads()
                } else {
                    0
                }
        };
        let others = [(); 2].map(|()| spawn(&scene, run));
        let led = run(&scene);
        assert_eq!(led + others.map(JoinHandle::join).iter().sum::<u32>(), 2);
    });
}

#[test]
fn two_pairs_at_once() {
    let model = Model::preemptions(1).spurious_wakes(0).stale_reads(0);
    model.check(|| {
        let barrier = Arc::new(Barrier::new(2));
        let leads = |barrier: &Barrier| u32::from(barrier.wait().is_leader());
        let others = [(); 3].map(|()| spawn(&barrier, leads));
        let led = leads(&barrier);
        assert_eq!(led + others.map(JoinHandle::join).iter().sum::<u32>(), 2);
    });
}
