//! A shared futex reaches another process; a private one does not.
#![cfg(not(futexkit_loom))]

use crate::{AnyScope, VALUE, assert_woken, mask, sleepers};
use futexkit_sys::futex::{Address, Futex, Private, RequeueOutcome, Shared};
use nix::sys::mman::MapFlags;
use static_assertions::{assert_eq_align, assert_eq_size, assert_impl_all};
use support::memory::map;
use support::process::{forked, isolated};

assert_eq_size!(u32, Futex<Private>, Futex<Shared>);
assert_eq_align!(u32, Futex<Private>, Futex<Shared>);
assert_impl_all!(Futex<Private>: Send, Sync);
assert_impl_all!(Futex<Shared>: Send, Sync);
assert_impl_all!(Address<Shared>: Send, Sync, Copy);

/// A child process tries each kind of wake on one of three sleepers; each must reach `reached`.
fn wake_from_a_child<S: AnyScope>(reached: u32) {
    isolated(|| {
        let [from, to] = map([VALUE, 0].map(Futex::<S>::from), MapFlags::MAP_SHARED);
        let threads = sleepers(from, 3);
        let child = || {
            assert_eq!([from.wake(1), from.wake_bitset(1, mask(1))], [reached; 2]);
            let moved = RequeueOutcome::Done {
                woken: 0,
                requeued: reached,
            };
            assert_eq!(from.compare_requeue(VALUE, 0, to, 1), moved);
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(child) };
        assert_eq!((to.wake(3), from.wake(3)), (reached, 3 - 3 * reached));
        assert_woken(threads);
    });
}

#[test]
fn shared_futex_wakes_across_processes() {
    wake_from_a_child::<Shared>(1);
}

#[test]
fn private_futex_stays_within_its_process() {
    wake_from_a_child::<Private>(0);
}
