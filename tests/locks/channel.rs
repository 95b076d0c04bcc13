//! Channels between threads: crossbeam-channel's behaviour, for each form and capacity.
#![cfg(not(futexkit_loom))]

use futexkit::Cancel;
use futexkit::channel::*;
use static_assertions::{assert_impl_all, assert_not_impl_any};
use std::cell::Cell;
use std::error::Error;
use std::fmt::Debug;
use std::iter::FusedIterator;
use std::panic::{RefUnwindSafe, UnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};
use support::process::isolated_stderr;
use support::threads::{Watched, join_all, sleeper, spawn};
use support::{NEVER, SHORT, lasts_at_least, leak, past, unwind};

struct Opaque;

assert_impl_all!(Sender<Cell<Opaque>>: Send, Sync, Clone, Debug, UnwindSafe, RefUnwindSafe);
assert_impl_all!(Receiver<Cell<Opaque>>: Send, Sync, Clone, Debug, UnwindSafe, RefUnwindSafe);
assert_not_impl_any!(Sender<Rc<u8>>: Send, Sync);
assert_not_impl_any!(Receiver<Rc<u8>>: Send, Sync);
assert_impl_all!(Iter<'static, Opaque>: FusedIterator, Debug);
assert_impl_all!(IntoIter<Opaque>: FusedIterator, Debug);
assert_impl_all!(SendError<Opaque>: Error, Send, Sync);
assert_impl_all!(TrySendError<Opaque>: Error, From<SendError<Opaque>>);
assert_impl_all!(SendTimeoutError<Opaque>: Error, From<SendError<Opaque>>);
assert_impl_all!(SendCancelError<Opaque>: Error);

watched!(
    items_arrive_in_order_and_are_counted,
    try_calls_say_full_and_empty,
    with_no_buffer_a_try_call_meets_a_waiting_thread,
    timed_calls_last_and_give_the_item_back,
    past_deadlines_still_do_what_needs_no_wait,
    sleeping_receivers_are_served_in_order,
    sleeping_senders_are_served_in_order,
    waiters_that_time_out_leave_the_others_in_order,
    last_sender_leaves_its_items_and_then_an_error,
    last_sender_wakes_every_receiver,
    last_receiver_gives_every_sender_its_item_back,
    iterators_end_as_their_calls_fail,
    last_receiver_drops_what_is_left,
    destructor_that_panics_loses_no_item_and_strands_no_sender,
    destructor_may_use_its_own_channel,
    crowd_delivers_each_item_once_and_in_its_senders_order,
    disconnection_in_a_crowd_drops_each_item_once,
);

pub const BOUNDED: [usize; 3] = [0, 1, 3];

/// A channel of each capacity.
pub fn each_kind<T>() -> impl Iterator<Item = (Sender<T>, Receiver<T>)> {
    BOUNDED.into_iter().map(bounded).chain([unbounded()])
}

/// A channel of each bounded capacity, filled with 0, 1 and so on.
pub fn each_full() -> impl Iterator<Item = (Sender<usize>, Receiver<usize>)> {
    BOUNDED.into_iter().map(|capacity| {
        let (sender, receiver) = bounded(capacity);
        (0..capacity).for_each(|item| sender.try_send(item).unwrap());
        (sender, receiver)
    })
}

/// Counts the drops of each of its items.
pub struct Census(Vec<AtomicUsize>);

pub struct Item {
    pub number: usize,
    census: &'static Census,
    panics: bool,
}

impl Census {
    pub fn of(items: usize) -> &'static Self {
        leak(Self((0..items).map(|_| AtomicUsize::new(0)).collect()))
    }

    pub fn item(&'static self, number: usize) -> Item {
        Item {
            number,
            census: self,
            panics: false,
        }
    }

    pub fn drops(&self) -> Vec<usize> {
        self.0.iter().map(|count| count.load(Relaxed)).collect()
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        self.census.0[self.number].fetch_add(1, Relaxed);
        if self.panics {
            unwind();
        }
    }
}

const FORMS: usize = 6;

/// Each way to send that waits for as long as it takes. An error means disconnection.
fn send_as<T>(form: usize, sender: &Sender<T>, item: T) -> Result<(), T> {
    let timed = |error: SendTimeoutError<T>| {
        assert!(error.is_disconnected());
        error.into_inner()
    };
    match form % FORMS {
        0 => sender.send(item).map_err(SendError::into_inner),
        1 => sender.send_timeout(item, NEVER).map_err(timed),
        2 => sender.send_timeout(item, Duration::MAX).map_err(timed),
        3 => (sender.send_deadline(item, Instant::now() + NEVER)).map_err(timed),
        4 => (sender.send_cancellable(item, &Cancel::new(), None)).map_err(|error| {
            assert!(matches!(error, SendCancelError::Disconnected(_)));
            error.into_inner()
        }),
        _ => (Select::new().send(sender, &mut Some(item), |sent| sent.map_err(|it| it.0))).select(),
    }
}

/// The same to receive.
fn recv_as<T>(form: usize, receiver: &Receiver<T>) -> Option<T> {
    let timed = |error: RecvTimeoutError| assert!(error.is_disconnected());
    match form % FORMS {
        0 => receiver.recv().ok(),
        1 => receiver.recv_timeout(NEVER).map_err(timed).ok(),
        2 => receiver.recv_timeout(Duration::MAX).map_err(timed).ok(),
        3 => (receiver
            .recv_deadline(Instant::now() + NEVER)
            .map_err(timed))
        .ok(),
        4 => (receiver.recv_cancellable(&Cancel::new(), None))
            .map_err(|error| assert_eq!(error, RecvCancelError::Disconnected))
            .ok(),
        _ => Select::new().recv(receiver, Result::ok).select(),
    }
}

fn sleeping_receivers(receiver: &Receiver<usize>) -> Vec<Watched<Option<usize>>> {
    let start = |form| {
        let receiver = receiver.clone();
        sleeper(move || recv_as(form, &receiver))
    };
    (0..FORMS).map(start).collect()
}

/// Their items go on from those in the channel.
fn sleeping_senders(sender: &Sender<usize>) -> Vec<Watched<Result<(), usize>>> {
    let start = |form| {
        let (sender, item) = (sender.clone(), sender.len() + form);
        sleeper(move || send_as(form, &sender, item))
    };
    (0..FORMS).map(start).collect()
}

fn items_arrive_in_order_and_are_counted() {
    for ((sender, receiver), capacity) in [(bounded(FORMS), Some(FORMS)), (unbounded(), None)] {
        assert_eq!(
            (sender.capacity(), receiver.capacity()),
            (capacity, capacity)
        );
        assert!(sender.same_channel(&sender.clone()) && !sender.same_channel(&unbounded().0));
        assert!(receiver.same_channel(&receiver.clone()) && !receiver.same_channel(&unbounded().1));
        for item in 0..FORMS {
            assert_eq!((sender.len(), sender.is_empty()), (item, item == 0));
            assert!(!sender.is_full());
            send_as(item, &sender, item).unwrap();
        }
        assert_eq!(receiver.is_full(), capacity.is_some());
        for item in 0..FORMS {
            assert_eq!(receiver.len(), FORMS - item);
            assert_eq!(recv_as(item, &receiver), Some(item));
        }
        assert!(receiver.is_empty());
    }
}

fn try_calls_say_full_and_empty() {
    for (sender, receiver) in each_full() {
        assert_eq!(sender.try_send(9), Err(TrySendError::Full(9)));
        (0..sender.len()).for_each(|item| assert_eq!(receiver.try_recv(), Ok(item)));
        assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
    }
    let (sender, receiver) = bounded(2);
    let sent = [(); 3].map(|()| sender.try_send(()).is_ok());
    assert_eq!((sent, receiver.len()), ([true, true, false], 2));
}

fn with_no_buffer_a_try_call_meets_a_waiting_thread() {
    let (sender, receiver) = leak(bounded(0));
    for form in 0..FORMS {
        let waiter = sleeper(move || recv_as(form, receiver));
        assert_eq!((sender.try_send(form), waiter.join()), (Ok(()), Some(form)));
        let waiter = sleeper(move || send_as(form, sender, form));
        assert!(receiver.is_empty() && receiver.is_full());
        assert_eq!((receiver.try_recv(), waiter.join()), (Ok(form), Ok(())));
    }
}

fn timed_calls_last_and_give_the_item_back() {
    let soon = || Instant::now() + SHORT;
    for (sender, receiver) in each_full() {
        let timeout = Err(SendTimeoutError::Timeout(9));
        lasts_at_least(SHORT, || assert_eq!(sender.send_timeout(9, SHORT), timeout));
        lasts_at_least(SHORT, || {
            assert_eq!(sender.send_deadline(9, soon()), timeout)
        });
        assert!(receiver.try_iter().eq(0..sender.capacity().unwrap()));
    }
    for (_sender, receiver) in each_kind::<u8>() {
        let timeout = Err(RecvTimeoutError::Timeout);
        lasts_at_least(SHORT, || assert_eq!(receiver.recv_timeout(SHORT), timeout));
        lasts_at_least(SHORT, || {
            assert_eq!(receiver.recv_deadline(soon()), timeout)
        });
    }
}

fn past_deadlines_still_do_what_needs_no_wait() {
    let (sender, receiver) = bounded(1);
    assert_eq!(sender.send_deadline(1, past()), Ok(()));
    assert!(sender.send_deadline(2, past()).unwrap_err().is_timeout());
    assert_eq!(receiver.recv_timeout(Duration::ZERO), Ok(1));
    assert!(receiver.recv_deadline(past()).unwrap_err().is_timeout());
    drop(sender);
    assert!(
        receiver
            .recv_deadline(past())
            .unwrap_err()
            .is_disconnected()
    );
}

fn sleeping_receivers_are_served_in_order() {
    for (sender, receiver) in each_kind() {
        let waiters = sleeping_receivers(&receiver);
        (0..FORMS).for_each(|item| sender.try_send(item).unwrap());
        assert_eq!(join_all(waiters), Vec::from_iter((0..FORMS).map(Some)));
    }
}

fn sleeping_senders_are_served_in_order() {
    for (sender, receiver) in each_full() {
        let (waiters, items) = (sleeping_senders(&sender), sender.len() + FORMS);
        assert_eq!(
            Vec::from_iter(receiver.try_iter()),
            Vec::from_iter(0..items)
        );
        assert_eq!(join_all(waiters), [Ok(()); FORMS]);
    }
}

fn waiters_that_time_out_leave_the_others_in_order() {
    for (sender, receiver) in each_kind().map(leak) {
        let first = sleeper(|| receiver.recv());
        assert!(receiver.recv_timeout(SHORT).is_err());
        let second = sleeper(|| receiver.recv());
        (1..=2).for_each(|item| sender.try_send(item).unwrap());
        assert_eq!(join_all([first, second]), [Ok(1), Ok(2)]);
    }
}

fn last_sender_leaves_its_items_and_then_an_error() {
    for (sender, receiver) in each_full() {
        drop(sender);
        (0..receiver.len()).for_each(|item| assert_eq!(recv_as(item, &receiver), Some(item)));
        (0..FORMS).for_each(|form| assert_eq!(recv_as(form, &receiver), None));
        assert_eq!(receiver.clone().try_recv(), Err(TryRecvError::Disconnected));
    }
}

fn last_sender_wakes_every_receiver() {
    for (sender, receiver) in each_kind() {
        let (waiters, last) = (sleeping_receivers(&receiver), sender.clone());
        drop(sender);
        assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
        drop(last);
        assert_eq!(join_all(waiters), [None; FORMS]);
    }
}

fn last_receiver_gives_every_sender_its_item_back() {
    for (sender, receiver) in each_full() {
        let (waiters, first, last) = (sleeping_senders(&sender), sender.len(), receiver.clone());
        drop(receiver);
        assert!(sender.try_send(9).unwrap_err().is_full());
        drop(last);
        let items = (first..first + FORMS).map(Err);
        assert_eq!(join_all(waiters), Vec::from_iter(items));
    }
    for (sender, receiver) in each_kind() {
        drop(receiver);
        (0..FORMS).for_each(|form| assert_eq!(send_as(form, &sender, form), Err(form)));
        assert_eq!(sender.try_send(9), Err(TrySendError::Disconnected(9)));
    }
}

fn iterators_end_as_their_calls_fail() {
    for (sender, receiver) in each_kind() {
        assert_eq!(receiver.try_iter().next(), None);
        let consumer = sleeper(move || {
            let mut items = Vec::from_iter(receiver.iter().take(3));
            items.extend((&receiver).into_iter().take(3));
            items.extend(receiver);
            items
        });
        (0..9).for_each(|item| sender.send(item).unwrap());
        consumer.assert_sleeps();
        drop(sender);
        assert_eq!(consumer.join(), Vec::from_iter(0..9));
    }
}

fn last_receiver_drops_what_is_left() {
    for (sender, receiver) in [bounded(3), unbounded()] {
        let census = Census::of(3);
        (0..3).for_each(|number| sender.send(census.item(number)).unwrap());
        let _first = receiver.recv().unwrap();
        drop(receiver.clone());
        assert_eq!(census.drops(), [0, 0, 0]);
        drop(receiver);
        assert_eq!(census.drops(), [0, 1, 1]);
        drop(sender);
        assert_eq!(census.drops(), [0, 1, 1]);
    }
}

fn destructor_that_panics_loses_no_item_and_strands_no_sender() {
    for culprit in 0..3 {
        let ((sender, receiver), census) = (bounded(3), Census::of(5));
        // So that the items wrap around the end of the buffer.
        sender.send(census.item(4)).unwrap();
        drop(receiver.recv());
        for number in 0..3 {
            let mut item = census.item(number);
            item.panics = number == culprit;
            sender.send(item).unwrap();
        }
        let waiter = sleeper(move || sender.send(census.item(3)).unwrap_err().0.number);
        assert!(catch_unwind(|| drop(receiver)).is_err());
        assert_eq!((waiter.join(), census.drops()), (3, vec![1; 5]));
    }
}

fn destructor_may_use_its_own_channel() {
    struct Echo(Sender<Option<Echo>>, &'static AtomicUsize);
    impl Drop for Echo {
        fn drop(&mut self) {
            assert!(self.0.try_send(None).unwrap_err().is_disconnected());
            self.1.fetch_add(1, Relaxed);
        }
    }
    let ((sender, receiver), drops) = (unbounded(), leak(AtomicUsize::new(0)));
    sender.send(Some(Echo(sender.clone(), drops))).unwrap();
    drop((sender, receiver));
    assert_eq!(drops.load(Relaxed), 1);
}

const SENDERS: usize = 3;
const EACH: usize = 700;

/// Senders and receivers that mix every form with timeouts. Returns what each receiver got, which
/// is at most `appetite` items, and checks that every item was dropped once.
fn crowd((sender, receiver): (Sender<Item>, Receiver<Item>), appetite: usize) -> Vec<Vec<usize>> {
    let (census, brief) = (Census::of(SENDERS * EACH), Duration::from_micros(5));
    let senders = Vec::from_iter((0..SENDERS).map(|own| {
        let sender = sender.clone();
        spawn(move || {
            for number in own * EACH..(own + 1) * EACH {
                if let Err(error) = sender.send_timeout(census.item(number), brief) {
                    drop(send_as(number, &sender, error.into_inner()));
                }
            }
        })
    }));
    let receivers = [(); 3].map(|()| {
        let receiver = receiver.clone();
        let next =
            move |form| (receiver.recv_timeout(brief).ok()).or_else(|| recv_as(form, &receiver));
        spawn(move || Vec::from_iter((0..appetite).map_while(next).map(|item| item.number)))
    });
    drop((sender, receiver));
    join_all(senders);
    let received = join_all(receivers);
    assert_eq!(census.drops(), [1; SENDERS * EACH]);
    received
}

fn crowd_delivers_each_item_once_and_in_its_senders_order() {
    for channel in each_kind() {
        let received = crowd(channel, usize::MAX);
        for (items, own) in received
            .iter()
            .flat_map(|it| (0..SENDERS).map(move |own| (it, own)))
        {
            assert!(items.iter().filter(|&item| item / EACH == own).is_sorted());
        }
        let mut all = received.concat();
        all.sort_unstable();
        assert!(all.into_iter().eq(0..SENDERS * EACH));
    }
}

fn disconnection_in_a_crowd_drops_each_item_once() {
    for channel in each_kind() {
        assert_eq!(crowd(channel, EACH / 2).concat().len(), EACH / 2 * 3);
    }
}

#[test]
fn errors_name_their_cause_and_convert() {
    assert_eq!(
        TrySendError::from(SendError(1)),
        TrySendError::Disconnected(1)
    );
    assert_eq!(
        SendTimeoutError::from(SendError(1)),
        SendTimeoutError::Disconnected(1)
    );
    assert_eq!(TryRecvError::from(RecvError), TryRecvError::Disconnected);
    assert_eq!(
        RecvTimeoutError::from(RecvError),
        RecvTimeoutError::Disconnected
    );
    assert!(TryRecvError::Empty.is_empty() && !TryRecvError::Empty.is_disconnected());
    assert_eq!(format!("{:?}", TrySendError::Full(Opaque)), "Full(..)");
    let cases: [(&dyn Error, &str); 6] = [
        (&SendError(Opaque), "every receiver is gone"),
        (&TrySendError::Full(Opaque), "full"),
        (&SendCancelError::Cancelled(Opaque), "cancelled"),
        (&RecvError, "every sender is gone"),
        (&TryRecvError::Empty, "empty"),
        (&RecvTimeoutError::Timeout, "timed out"),
    ];
    for (error, cause) in cases {
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn impossible_capacity_panics_at_the_callers_line() {
    // The first overflows a size, and the second is refused by the allocator.
    let capacities = [usize::MAX, isize::MAX as usize / 32];
    let capacities = &capacities[..size_of::<usize>() / 4];
    let (_, errors) = isolated_stderr(|| {
        (capacities.iter()).for_each(|&capacity| drop(catch_unwind(|| bounded::<u64>(capacity))));
    });
    for capacity in capacities {
        let message = format!("cannot make a channel for {capacity} items of 8 bytes");
        assert!(errors.contains(&message), "{errors}");
    }
    let panics = errors.matches(concat!("panicked at ", file!())).count();
    assert_eq!(panics, capacities.len(), "{errors}");
}
