//! The channel, between threads.

use std::sync::Arc;

use futexkit::channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use futexkit_sys::os::{self, Model, Question, Report, settle};

use crate::support::{Data, LONG, spawn};

const TWO: Model = Model::preemptions(2).roomy();
const THREE: Model = Model::preemptions(3)
    .spurious_wakes(0)
    .stale_reads(0)
    .roomy();

type Pair<T> = (Sender<T>, Receiver<T>);

/// An item whose receiver must see the sender's write.
fn written(times: u32) -> Box<Data> {
    let data = Box::new(Data::new());
    (0..times).for_each(|_| _ = data.bump());
    data
}

fn two_items_arrive_in_order(model: Model, make: fn() -> Pair<Box<Data>>) -> Report {
    model.check(move || {
        let channel = Arc::new(make());
        let sender = spawn(&channel, |(tx, _)| {
            (1..=2).for_each(|number| tx.send(written(number)).unwrap());
        });
        assert_eq!([(); 2].map(|()| channel.1.recv().unwrap().get()), [1, 2]);
        sender.join();
        assert!(channel.1.try_recv().is_err());
    })
}

#[test]
fn unbounded_hands_off_or_buffers() {
    two_items_arrive_in_order(TWO, unbounded);
}

#[test]
fn capacity_one_keeps_the_order() {
    two_items_arrive_in_order(TWO, || bounded(1));
}

#[test]
fn capacity_zero_meets() {
    two_items_arrive_in_order(TWO, || bounded(0));
}

#[test]
fn spinners_send_and_receive_once() {
    let report = two_items_arrive_in_order(THREE.decisions(1, &[Question::Spin]), || bounded(1));
    let acts = !report.after(Question::Spin).changes.is_empty();
    assert!(acts, "never reached: a spinner goes on");
}

#[test]
fn waiting_senders_refill_the_buffer_in_order() {
    THREE.check(|| {
        let channel = Arc::new(bounded(1));
        channel.0.send(0).unwrap();
        let first = spawn(&channel, |(tx, _)| tx.send(1).unwrap());
        settle();
        let second = spawn(&channel, |(tx, _)| tx.send(2).unwrap());
        assert_eq!(channel.1.recv(), Ok(0));
        assert_eq!(channel.1.try_recv(), Ok(1));
        assert_eq!(channel.1.recv(), Ok(2));
        first.join();
        second.join();
    });
}

#[test]
fn two_receivers_get_one_item_each() {
    THREE.check(|| {
        let channel = Arc::new(unbounded());
        let receivers = [(); 2].map(|()| spawn(&channel, |(_, rx)| rx.recv().unwrap()));
        channel.0.send(1).unwrap();
        channel.0.send(2).unwrap();
        assert_eq!(receivers.map(|it| it.join()).iter().sum::<u32>(), 3);
    });
}

#[test]
fn receiver_that_times_out_takes_nothing() {
    TWO.check(|| {
        let channel = Arc::new(bounded(1));
        let receiver = spawn(&channel, |(_, rx)| rx.recv_timeout(LONG).ok());
        channel.0.send(7).unwrap();
        let got = receiver.join();
        assert_eq!(got.xor(channel.1.try_recv().ok()), Some(7));
    });
}

#[test]
fn sender_that_times_out_keeps_its_item() {
    TWO.check(|| {
        let channel = Arc::new(bounded(1));
        channel.0.send(1).unwrap();
        let sender = spawn(&channel, |(tx, _)| tx.send_timeout(2, LONG).err());
        assert_eq!(channel.1.recv(), Ok(1));
        let kept = sender.join().map(|error| error.into_inner());
        assert_eq!(kept.xor(channel.1.try_recv().ok()), Some(2));
    });
}

#[test]
fn timeouts_agree_at_capacity_zero() {
    TWO.timeouts(2).timers(LONG).check(|| {
        let channel = Arc::new(bounded(0));
        let sender = spawn(&channel, |(tx, _)| tx.send_timeout(7, LONG).err());
        let got = channel.1.recv_timeout(LONG).ok();
        let kept = sender.join().map(|error| error.into_inner());
        assert_eq!(got.xor(kept), Some(7));
    });
}

#[test]
fn last_sender_wakes_every_receiver_and_its_item_arrives() {
    THREE.check(|| {
        let (tx, rx) = bounded(1);
        let rx = Arc::new(rx);
        let receivers = [(); 2].map(|()| spawn(&rx, |rx| rx.recv().ok()));
        tx.send(7).unwrap();
        drop(tx);
        let [first, second] = receivers.map(|it| it.join());
        assert_eq!(first.xor(second), Some(7));
    });
}

#[test]
fn last_sender_wakes_both_sleepers() {
    THREE.timeouts(0).check(|| {
        let (tx, rx) = bounded::<u32>(0);
        let rx = Arc::new(rx);
        let receivers = [(); 2].map(|()| spawn(&rx, |rx| rx.recv_timeout(LONG)));
        settle();
        drop(tx);
        let errors = receivers.map(|it| it.join());
        assert_eq!(errors, [Err(RecvTimeoutError::Disconnected); 2]);
    });
}

#[test]
fn last_receiver_drops_the_buffer_and_returns_a_waiting_item() {
    TWO.check(|| {
        let ((tx, rx), item) = (bounded(1), Arc::new(()));
        tx.send(item.clone()).unwrap();
        let dropper = os::spawn(move || drop(rx));
        let returned = tx.send(item.clone()).unwrap_err();
        dropper.join();
        assert_eq!(Arc::strong_count(&item), 2);
        drop(returned);
    });
}
