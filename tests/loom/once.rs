//! One-time initialisation.

use std::sync::Arc;

use futexkit::Once;
use futexkit_sys::os::{Model, catch, unwind};

use crate::support::{Data, Doomed, spawn};

#[test]
fn two_callers_and_a_waiter_see_one_run() {
    Model::preemptions(2).spurious_wakes(0).check(|| {
        let scene = Arc::new((Once::new(), Data::new()));
        let call = |(once, data): &(Once, Data)| {
            once.call_once(|| _ = data.bump());
            data.get()
        };
        let callers = [(); 2].map(|()| spawn(&scene, call));
        scene.0.wait();
        assert_eq!(scene.1.get(), 1);
        assert_eq!(callers.map(|caller| caller.join()), [1, 1]);
    });
}

#[test]
fn waiter_may_free_it() {
    Model::preemptions(3).check(|| {
        let once = Arc::new(Doomed::new(Once::new()));
        let caller = spawn(&once, |once| once.get().call_once(|| ()));
        once.get().wait();
        // SAFETY: the only call.
        unsafe { once.free() };
        caller.join();
    });
}

/// The word is the same before and after the second panic, so a caller that read it before
/// learns of that closure only by its own exchange.
#[test]
fn closure_sees_all_that_panicked_before_it() {
    Model::preemptions(3).check(|| {
        let scene = Arc::new((Once::new(), Data::new()));
        let panics = |(once, data): &(Once, Data)| {
            catch(|| {
                once.call_once(|| {
                    data.bump();
                    unwind()
                });
            });
        };
        panics(&scene);
        let other = spawn(&scene, panics);
        panics(&scene);
        other.join();
        scene.0.call_once(|| _ = scene.1.bump());
        assert_eq!(scene.1.get(), 4);
    });
}
