//! `Select` does exactly one of its operations.
#![cfg(not(futexkit_loom))]

use crate::channel::{Census, each_full, each_kind};
use futexkit::Cancel;
use futexkit::channel::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, lasts_at_least, leak, past, unwind};

watched!(
    one_of_several_ready_operations_happens,
    each_ready_operation_is_as_likely,
    blocked_select_gives_up_and_keeps_its_item,
    each_operation_wakes_it_and_the_others_stay_undone,
    first_of_two_quick_sends_ends_it_and_the_second_is_kept,
    disconnection_counts_as_ready,
    send_of_none_is_no_operation,
    select_does_not_meet_itself,
    two_selects_on_both_sides_agree,
    panic_of_the_chosen_function_keeps_the_other_items,
    selects_in_a_crowd_deliver_each_item_once,
);

fn one_of_several_ready_operations_happens() {
    let cancel = Cancel::new();
    cancel.cancel();
    for _ in 0..100 {
        let ((to_inbox, inbox), (outbox, sent), mut item) = (bounded(1), bounded(1), Some(2));
        to_inbox.send(1).unwrap();
        let chosen = Select::new()
            .recv(&inbox, Result::unwrap)
            .send(&outbox, &mut item, |sent| sent.map(|()| 2).unwrap())
            .cancelled(&cancel, || 3)
            .select_deadline(past())
            .unwrap();
        assert_eq!(inbox.is_empty(), chosen == 1);
        let places = if chosen == 2 {
            (None, Some(2))
        } else {
            (Some(2), None)
        };
        assert_eq!((item, sent.try_recv().ok()), places);
    }
}

fn each_ready_operation_is_as_likely() {
    const EACH: usize = 2000;
    // Those that follow a run of blocked ones must gain nothing by it.
    let is_ready = [false, false, false, true, true, false, true];
    let tokens = is_ready.map(|_| Cancel::new());
    (tokens.iter().zip(is_ready).filter(|it| it.1)).for_each(|it| it.0.cancel());
    let mut counts = [0_usize; 7];
    for _ in 0..3 * EACH {
        let add = |select, index| Select::cancelled(select, &tokens[index], move || index);
        counts[(0..7).fold(Select::new(), add).select()] += 1;
    }
    for (count, is_ready) in counts.into_iter().zip(is_ready) {
        // Eight standard deviations.
        let (mean, slack) = if is_ready { (EACH, 300) } else { (0, 0) };
        assert!(count.abs_diff(mean) <= slack, "{counts:?}");
    }
}

fn blocked_select_gives_up_and_keeps_its_item() {
    let ways: [fn(Select<'_, ()>) -> bool; 5] = [
        |it| it.try_select() == Err(TrySelectError),
        |it| it.select_timeout(Duration::ZERO) == Err(SelectTimeoutError),
        |it| lasts_at_least(SHORT, || it.select_timeout(SHORT).is_err()),
        |it| {
            lasts_at_least(SHORT, || {
                it.select_deadline(Instant::now() + SHORT).is_err()
            })
        },
        |_dropped| true,
    ];
    for ((outbox, sent), (_to_inbox, inbox)) in each_full().zip(each_kind::<u8>()) {
        let (cancel, mut item) = (Cancel::new(), Some(9));
        for way in ways {
            let select = Select::new()
                .recv(&inbox, drop)
                .send(&outbox, &mut item, drop);
            assert!(way(select.cancelled(&cancel, || ())));
            assert_eq!(item, Some(9));
        }
        assert!(sent.try_iter().eq(0..outbox.capacity().unwrap()));
    }
}

fn each_operation_wakes_it_and_the_others_stay_undone() {
    for way in 0..3 {
        for ((outbox, sent), (to_inbox, inbox)) in each_full().map(leak).zip(each_kind().map(leak))
        {
            let (cancel, held) = (leak(Cancel::new()), outbox.len());
            let waiter = sleeper(move || {
                let mut item = Some(held);
                let select = Select::new()
                    .recv(inbox, Result::unwrap)
                    .send(outbox, &mut item, |_| 1)
                    .cancelled(cancel, || 2);
                (select.select_timeout(NEVER), item)
            });
            match way {
                0 => to_inbox.try_send(0).unwrap(),
                1 => assert!(sent.try_iter().eq(0..=held)),
                _ => cancel.cancel(),
            }
            assert_eq!(waiter.join(), (Ok(way), (way != 1).then_some(held)));
            assert_eq!(sent.try_iter().count(), if way == 1 { 0 } else { held });
            let _ = to_inbox.try_send(7);
            assert_eq!(inbox.len(), held.min(1), "it still waits for an item");
        }
    }
}

fn first_of_two_quick_sends_ends_it_and_the_second_is_kept() {
    for _ in 0..20 {
        let (a, b) = leak((unbounded(), unbounded()));
        let select = sleeper(|| {
            Select::new()
                .recv(&a.1, |it| it)
                .recv(&b.1, |it| it)
                .select()
        });
        let behind = sleeper(|| b.1.recv());
        a.0.send(1).unwrap();
        b.0.send(2).unwrap();
        assert_eq!(join_all([select, behind]), [Ok(1), Ok(2)]);
    }
}

fn disconnection_counts_as_ready() {
    let (_open, idle) = leak(unbounded::<u8>());
    for (sender, receiver) in each_kind::<u8>() {
        let waiter = sleeper(move || {
            let select = Select::new().recv(idle, |_| None);
            select.recv(&receiver, Some).select()
        });
        drop(sender);
        assert_eq!(waiter.join(), Some(Err(RecvError)));
    }
    for (sender, receiver) in each_full() {
        let waiter = sleeper(move || {
            let (select, mut item) = (Select::new().recv(idle, |_| None), Some(9));
            (select.send(&sender, &mut item, Some).select(), item)
        });
        drop(receiver);
        assert_eq!(waiter.join(), (Some(Err(SendError(9))), None));
    }
}

fn send_of_none_is_no_operation() {
    let (sender, _receiver) = unbounded::<u8>();
    assert!(
        Select::new()
            .send(&sender, &mut None, drop)
            .try_select()
            .is_err()
    );
    assert!(lasts_at_least(SHORT, || Select::<()>::new().select_timeout(SHORT)).is_err());
}

#[test]
#[should_panic(expected = "a Select with no operation would wait for ever")]
fn untimed_select_of_nothing_panics() {
    support::watchdog(|| Select::new().select());
}

fn select_does_not_meet_itself() {
    let (sender, receiver) = leak(bounded(0));
    let both = || {
        let mut item = Some(1);
        let select = Select::new().send(sender, &mut item, |_| None);
        select.recv(receiver, Result::ok).select()
    };
    let waiter = sleeper(both);
    assert_eq!((receiver.try_recv(), waiter.join()), (Ok(1), None));
    let waiter = sleeper(both);
    assert_eq!((sender.try_send(2), waiter.join()), (Ok(()), Some(2)));
}

fn two_selects_on_both_sides_agree() {
    let (sender, receiver) = leak(bounded(0));
    let step = |round| {
        let mut item = Some(round);
        let select = Select::new().send(sender, &mut item, |_| None);
        let got = select.recv(receiver, Result::ok).select();
        assert_eq!(item, got);
        got.is_some()
    };
    let threads = [(); 2].map(|()| spawn(move || Vec::from_iter((0..1000).map(step))));
    let received = join_all(threads);
    assert!(received[0].iter().zip(&received[1]).all(|(a, b)| a != b));
}

fn panic_of_the_chosen_function_keeps_the_other_items() {
    let ((sender, _receiver), cancel, census) = (bounded(0), Cancel::new(), Census::of(1));
    let mut item = Some(census.item(0));
    cancel.cancel();
    let select = Select::new().send(&sender, &mut item, drop);
    let select = select.cancelled(&cancel, || unwind());
    assert!(catch_unwind(AssertUnwindSafe(|| select.select())).is_err());
    assert_eq!((item.is_some(), census.drops()), (true, vec![0]));
}

fn selects_in_a_crowd_deliver_each_item_once() {
    const EACH: usize = 1000;
    let (channels, done) = leak(([0, 0, 1].map(bounded), Cancel::new()));
    let brief = |round: usize| [Duration::from_micros(5), NEVER][round % 2];
    let senders = [0, 1, 2].map(|own| {
        spawn(move || {
            for number in own * EACH..(own + 1) * EACH {
                for round in 0.. {
                    let mut copies = [Some(number); 3];
                    let add = |select, (to, copy)| Select::send(select, to, copy, Result::unwrap);
                    let arms = channels.iter().map(|it| &it.0).zip(&mut copies);
                    let sent = arms.fold(Select::new(), add).select_timeout(brief(round));
                    assert_eq!(
                        copies.iter().flatten().count(),
                        3 - usize::from(sent.is_ok())
                    );
                    if sent.is_ok() {
                        break;
                    }
                }
            }
        })
    });
    let next = move |round| {
        let add = |select, from| Select::recv(select, from, Result::ok);
        let select = channels.iter().map(|it| &it.1).fold(Select::new(), add);
        select
            .cancelled(done, || None)
            .select_timeout(brief(round))
            .ok()
    };
    let receivers =
        [(); 3].map(|()| spawn(move || Vec::from_iter((0..).filter_map(next).map_while(|it| it))));
    join_all(senders);
    done.cancel();
    let mut all = join_all(receivers).concat();
    all.extend(channels[2].1.try_iter());
    all.sort_unstable();
    assert!(all.into_iter().eq(0..3 * EACH));
}
