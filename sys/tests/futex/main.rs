//! Every typed futex call, against the real kernel.
#![cfg(not(futexkit_loom))]

/// Tests each of the named functions with both scopes, under the watchdog.
macro_rules! for_scopes {
    ($($test:ident),+ $(,)?) => {
        for_scopes!(@ private Private $($test)+);
        for_scopes!(@ shared Shared $($test)+);
    };
    (@ $name:ident $scope:ident $($test:ident)+) => {
        mod $name {
            $(#[test]
            fn $test() {
                support::watchdog(super::$test::<futexkit_sys::futex::$scope>);
            })+
        }
    };
}

mod any;
mod errors;
mod hash;
mod scopes;
mod wait;
mod wake;

use futexkit_sys::futex::{Futex, Scope, WaitOutcome};
use std::num::NonZeroU32;
use support::threads::{Watched, join_all, sleeper};

trait AnyScope: Scope + Sync + 'static {}
impl<S: Scope + Sync + 'static> AnyScope for S {}

/// What the words hold. Its top bit is set, to catch a slip of sign.
const VALUE: u32 = 0x8000_0001;

fn word<S: AnyScope>() -> &'static Futex<S> {
    support::leak(Futex::new(VALUE))
}

fn mask(bits: u32) -> NonZeroU32 {
    NonZeroU32::new(bits).unwrap()
}

fn sleepers<S: AnyScope>(word: &'static Futex<S>, count: usize) -> Vec<Watched<WaitOutcome>> {
    (0..count).map(|_| sleeper(|| word.wait(VALUE))).collect()
}

#[track_caller]
fn assert_woken(threads: impl IntoIterator<Item = Watched<WaitOutcome>>) {
    for outcome in join_all(threads) {
        assert_eq!(outcome, WaitOutcome::Woken);
    }
}
