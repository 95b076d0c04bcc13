//! `Select`.

use std::sync::Arc;

use futexkit::Cancel;
use futexkit::channel::{Receiver, Select, Sender, bounded};
use futexkit_sys::os::{Model, Question, settle};

use crate::support::{LONG, join_all, spawn};

type Pair = (Sender<usize>, Receiver<usize>);

const TWO: Model = Model::preemptions(2).roomy();
const THREE: Model = Model::preemptions(3)
    .spurious_wakes(0)
    .stale_reads(0)
    .roomy();

#[test]
fn takes_exactly_one_of_two_items() {
    TWO.spurious_wakes(0).stale_reads(0).check(|| {
        let channels = Arc::new([bounded(1), bounded(1)]);
        let senders = [0, 1].map(|n| spawn(&channels, move |both| both[n].0.send(n).unwrap()));
        let [(_, first), (_, second)] = &*channels;
        let got = (Select::new().recv(first, Result::unwrap))
            .recv(second, Result::unwrap)
            .select();
        join_all(senders);
        assert!(channels[got].1.is_empty());
        assert_eq!(channels[1 - got].1.try_recv(), Ok(1 - got));
    });
}

#[test]
fn sends_or_receives_or_times_out() {
    TWO.check(|| {
        let channels = Arc::new([bounded(0), bounded(1)]);
        let other = spawn(&channels, |[(_, rx), (tx, _)]| {
            let taken = rx.try_recv().ok();
            tx.send(2).unwrap();
            taken
        });
        let ([(tx, _), (_, rx)], mut item) = (&*channels, Some(1));
        let result = (Select::new().send(tx, &mut item, |_| None))
            .recv(rx, Result::ok)
            .select_timeout(LONG);
        let taken = other.join();
        assert_eq!(taken.is_some(), result == Ok(None));
        assert_eq!(taken.xor(item), Some(1));
        assert_eq!(result.ok().flatten().xor(rx.try_recv().ok()), Some(2));
    });
}

#[test]
fn two_selects_agree_on_one_of_two_channels() {
    THREE.decisions(1, &[Question::Order]).check(|| {
        let channels = Arc::new([bounded(0), bounded(0)]);
        let swap = |own: usize| {
            move |both: &[Pair; 2]| {
                let mut item = Some(own);
                let got = (Select::new().send(&both[own].0, &mut item, |_| None))
                    .recv(&both[1 - own].1, Result::ok)
                    .select();
                (got, item)
            }
        };
        let other = spawn(&channels, swap(1));
        let results = [swap(0)(&channels), other.join()];
        let (zero_sent, one_sent) = (
            [(None, None), (Some(0), Some(1))],
            [(Some(1), Some(0)), (None, None)],
        );
        assert!(results == zero_sent || results == one_sent, "{results:?}");
    });
}

#[test]
fn both_sides_of_one_channel_meet_only_another_thread() {
    for other_sends in [false, true] {
        THREE.decisions(1, &[Question::Order]).check(move || {
            let channel = Arc::new(bounded(0));
            let other = spawn(&channel, move |(tx, rx)| {
                // Alone, the select must sleep.
                settle();
                match other_sends {
                    true => tx.send(2).err().map(|error| error.0),
                    false => rx.recv().ok(),
                }
            });
            let mut item = Some(1);
            let got = (Select::new().send(&channel.0, &mut item, |_| None))
                .recv(&channel.1, Result::ok)
                .select();
            let expected = match other_sends {
                true => (Some(2), Some(1), None),
                false => (None, None, Some(1)),
            };
            assert_eq!((got, item, other.join()), expected);
        });
    }
}

#[test]
fn two_selects_on_both_sides_of_one_channel_agree() {
    THREE.check(|| {
        let channel = Arc::new(bounded(0));
        let trade = |(tx, rx): &Pair| {
            (Select::new().send(tx, &mut Some(7), |_| None))
                .recv(rx, Result::ok)
                .select()
        };
        let other = spawn(&channel, trade);
        assert_eq!(trade(&channel).xor(other.join()), Some(7));
    });
}

#[test]
fn token_or_item_but_not_both() {
    THREE.check(|| {
        let scene = Arc::new((bounded(1), Cancel::new()));
        let canceller = spawn(&scene, |(_, cancel)| cancel.cancel());
        let sender = spawn(&scene, |((tx, _), _)| tx.send(7).unwrap());
        let ((_, rx), cancel) = &*scene;
        let got = (Select::new().recv(rx, Result::ok))
            .cancelled(cancel, || None)
            .select();
        join_all([canceller, sender]);
        assert_eq!(got.xor(rx.try_recv().ok()), Some(7));
    });
}
