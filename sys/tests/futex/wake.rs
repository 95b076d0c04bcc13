//! Wakes and requeues: whom they reach and what they count.
#![cfg(not(futexkit_loom))]

use crate::{AnyScope, VALUE, assert_woken, mask, sleepers, word};
use futexkit_sys::futex::{Deadline, Futex, RequeueOutcome, TimedWaitOutcome};
use nix::sys::mman::MapFlags;
use support::NEVER;
use support::memory::{map, revoke};
use support::signals::keeps_errno;
use support::threads::sleeper;

for_scopes!(
    wake_takes_its_count_literally,
    counts_beyond_the_signed_range_wake_all,
    wake_bitset_reaches_overlapping_masks_only,
    waits_without_a_mask_match_every_bit,
    wake_on_freed_memory_wakes_nobody,
    requeue_wakes_some_and_moves_some,
    requeue_of_another_value_does_nothing,
);

/// A count that the kernel would read as negative.
const NEGATIVE: u32 = 1 << 31;

type Wake<S> = fn(&Futex<S>, u32) -> u32;

fn wakes<S: AnyScope>() -> [Wake<S>; 4] {
    [
        Futex::wake,
        |word, count| word.wake_bitset(count, mask(1)),
        |word, count| word.address().wake(count),
        |word, count| word.address().wake_bitset(count, mask(1)),
    ]
}

fn wake_takes_its_count_literally<S: AnyScope>() {
    let (word, unrelated) = (word::<S>(), word::<S>());
    for wake in wakes() {
        let threads = sleepers(word, 5);
        assert_eq!(wake(unrelated, 5), 0);
        assert_eq!(
            [0, 1, 2, 3, 1].map(|count| wake(word, count)),
            [0, 1, 2, 2, 0]
        );
        assert_woken(threads);
    }
}

fn counts_beyond_the_signed_range_wake_all<S: AnyScope>() {
    let word = word::<S>();
    for wake in wakes() {
        for count in [NEGATIVE - 1, NEGATIVE, u32::MAX] {
            let threads = sleepers(word, 3);
            assert_eq!(wake(word, count), 3);
            assert_woken(threads);
        }
    }
}

fn wake_bitset_reaches_overlapping_masks_only<S: AnyScope>() {
    let word = word::<S>();
    let [low, top] =
        [0b011, 1 << 31].map(|bits| sleeper(move || word.wait_bitset(VALUE, mask(bits))));
    let timed = sleeper(|| word.wait_bitset_until(VALUE, mask(0b100), Deadline::after(NEVER)));
    assert_eq!(word.wake_bitset(u32::MAX, mask(0b1000)), 0);
    assert_eq!(word.wake_bitset(u32::MAX, mask(1 << 31)), 1);
    assert_woken([top]);
    assert_eq!(word.wake_bitset(u32::MAX, mask(0b1010)), 1);
    assert_woken([low]);
    assert_eq!(word.wake_bitset(u32::MAX, mask(0b100)), 1);
    assert_eq!(timed.join(), TimedWaitOutcome::Woken);
}

fn waits_without_a_mask_match_every_bit<S: AnyScope>() {
    let word = word::<S>();
    for bits in [1, 1 << 31] {
        let plain = sleepers(word, 1);
        let timed = sleeper(|| word.wait_until(VALUE, Deadline::after(NEVER)));
        assert_eq!(word.wake_bitset(2, mask(bits)), 2);
        assert_woken(plain);
        assert_eq!(timed.join(), TimedWaitOutcome::Woken);
    }
}

fn wake_on_freed_memory_wakes_nobody<S: AnyScope>() {
    let word = map(Futex::<S>::new(0), MapFlags::MAP_SHARED);
    let address = word.address();
    assert_eq!(address.addr(), word.as_ptr().addr());
    // SAFETY: the word is from `map`, and only its address is used from here on.
    unsafe { revoke(word) };
    assert_eq!(keeps_errno(|| address.wake(1)), 0);
    assert_eq!(keeps_errno(|| address.wake_bitset(1, mask(1))), 0);
}

fn requeue_wakes_some_and_moves_some<S: AnyScope>() {
    // The limits asked for, then how many of four sleepers are woken and moved.
    for (wake, requeue, woken, requeued) in [
        (0, 0, 0, 0),
        (1, 0, 1, 0),
        (0, 1, 0, 1),
        (1, 2, 1, 2),
        (5, 1, 4, 0),
        (1, u32::MAX, 1, 3),
        (0, NEGATIVE, 0, 4),
        (u32::MAX, u32::MAX, 4, 0),
    ] {
        let (from, to) = (word::<S>(), Futex::new(0));
        let threads = sleepers(from, 4);
        let outcome = from.compare_requeue(VALUE, wake, &to, requeue);
        assert_eq!(
            outcome,
            RequeueOutcome::Done { woken, requeued },
            "asked {wake}, {requeue}"
        );
        assert_eq!(to.wake(u32::MAX), requeued);
        assert_eq!(from.wake(u32::MAX), 4 - woken - requeued);
        assert_woken(threads);
    }
}

fn requeue_of_another_value_does_nothing<S: AnyScope>() {
    let (from, to) = (word::<S>(), Futex::new(1));
    let threads = sleepers(from, 2);
    let outcome = keeps_errno(|| from.compare_requeue(1, 1, &to, 1));
    assert_eq!(outcome, RequeueOutcome::ValueChanged);
    assert_eq!((to.wake(2), from.wake(2)), (0, 2));
    assert_woken(threads);
}
