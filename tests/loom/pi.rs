//! The priority-inheritance lock. Each model starts on a new lock, so its threads also
//! race to stamp it, as they do in a forked child.

use std::sync::Arc;

use futexkit::lock_api::Mutex;
use futexkit::raw::Pi;
use futexkit_sys::os::{Model, fork};

use crate::mutex::*;
use crate::support::{Data, spawn};

common_models!(Pi, 4, 2);

#[test]
fn child_unlocks_while_another_thread_renames_the_owner() {
    Model::preemptions(3).spurious_wakes(0).check(|| {
        let mutex = Arc::new(Mutex::<Pi, _>::new(Data::new()));
        let guard = mutex.lock();
        fork();
        let other = spawn(&mutex, locks);
        guard.bump();
        drop(guard);
        assert_at_rest(&mutex, 1 + other.join());
    });
}

#[test]
fn spinner_takes_a_free_lock() {
    spinner_acquires::<Pi>(CROWDED.stale_reads(1), |old, _| old == 0);
}
