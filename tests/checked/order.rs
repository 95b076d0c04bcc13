//! Lock order: what is reported, what is not, and what a report leaves behind.

use crate::{assert_names_lines, panic_of, row};
use futexkit::checked::*;
use std::panic::{AssertUnwindSafe, catch_unwind};
use support::process::{isolated, isolated_stderr};
use support::threads::spawn;
use support::{SHORT, leak, past, unwind};

watched!(
    inversion_is_reported_once_with_names_and_sites,
    long_cycle_through_every_kind_of_lock_is_reported,
    try_and_timed_locks_add_no_edge,
    lock_taken_by_try_still_orders_later_ones,
    condvar_wait_on_the_inner_lock_is_no_cycle,
    new_lock_at_a_dropped_address_starts_afresh,
    order_follows_a_lock_that_moves,
    cycle_in_a_relock_panics_at_the_release,
    postponed_panic_may_come_from_the_next_wait,
    cycle_in_an_upgrade_panics_at_the_release,
    very_many_holds_give_no_false_report,
);

fn two() -> (&'static Mutex<()>, &'static Mutex<()>) {
    (leak(Mutex::named("a", ())), leak(Mutex::named("b", ())))
}

fn inversion_is_reported_once_with_names_and_sites() {
    let (a, b) = two();
    let earlier = spawn(|| (a.lock(), b.lock(), line!()).2).join();
    let (guard, held) = (b.lock(), line!());
    let (message, wanted) = (panic_of(|| a.lock()), line!());
    assert_names_lines(&message, &[earlier, held, wanted]);
    assert!(message.contains("`a` wanted") && message.contains("`b` held"));
    assert!(!a.is_locked() && !a.is_held_by_current_thread());
    drop((a.lock(), guard));
}

fn long_cycle_through_every_kind_of_lock_is_reported() {
    let (a, b) = (QueueMutex::new(()), RwLock::new(()));
    let (c, d) = (PiMutex::new(()), ReentrantMutex::new(()));
    drop((d.lock(), a.lock()));
    drop((a.lock(), b.read()));
    drop((b.read(), c.lock()));
    let (message, line) = (panic_of(|| (c.lock(), d.lock())), line!());
    assert_names_lines(&message, &[line - 3, line - 2, line - 1, line]);
    assert!(!message.contains("lock_api"), "{message}");
    assert!(!c.is_locked() && d.try_lock().is_some());
}

fn try_and_timed_locks_add_no_edge() {
    let (a, b) = two();
    drop((b.lock(), a.try_lock().unwrap()));
    drop((a.lock(), b.lock()));
    drop((b.lock(), a.try_lock_for(SHORT).unwrap()));
    drop((b.lock(), a.try_lock_until(past()).unwrap()));
}

fn lock_taken_by_try_still_orders_later_ones() {
    let (a, b) = two();
    drop((a.try_lock().unwrap(), b.lock()));
    assert!(panic_of(|| (b.lock(), a.lock())).contains("cycle"));
}

fn condvar_wait_on_the_inner_lock_is_no_cycle() {
    let (a, b) = two();
    let (_outer, mut inner) = (a.lock(), b.lock());
    assert!(Condvar::new().wait_for(&mut inner, SHORT).timed_out());
    b.assert_held();
}

fn new_lock_at_a_dropped_address_starts_afresh() {
    let (a, mut b) = (Mutex::new(()), Mutex::new(()));
    drop((a.lock(), b.lock()));
    b = Mutex::new(());
    drop((b.lock(), a.lock()));
}

fn order_follows_a_lock_that_moves() {
    let (mut a, mut b) = (Mutex::new(()), Mutex::new(()));
    drop((a.lock(), b.lock()));
    std::mem::swap(&mut a, &mut b);
    drop((b.lock(), a.lock()));
    assert!(panic_of(|| (a.lock(), b.lock())).contains("cycle"));
}

fn cycle_in_a_relock_panics_at_the_release() {
    type Relock = fn(&mut MutexGuard<'_, ()>) -> u32;
    let relocks: [Relock; 3] = [
        |guard| (MutexGuard::unlocked(guard, || ()), line!()).1,
        |guard| (Condvar::new().wait_until(guard, past()), line!()).1,
        |guard| {
            MutexGuard::bump(guard);
            row("bumped").holders[0].site.line()
        },
    ];
    for relock in relocks {
        let (a, b) = (Mutex::named("bumped", ()), Mutex::new(()));
        let (mut outer, _inner) = (a.lock(), b.lock());
        let line = relock(&mut outer);
        assert!(a.is_locked() && a.is_held_by_current_thread());
        assert_names_lines(&panic_of(|| drop(outer)), &[line]);
        assert!(!a.is_locked());
    }
}

fn postponed_panic_may_come_from_the_next_wait() {
    let ((a, b), condvar) = (two(), Condvar::new());
    let (mut outer, _inner) = (a.lock(), b.lock());
    condvar.wait_until(&mut outer, past());
    assert!(panic_of(|| condvar.wait(&mut outer)).contains("cycle"));
    assert!(a.is_locked() && !condvar.notify_one());
    drop(outer);
    assert!(!a.is_locked());
}

fn cycle_in_an_upgrade_panics_at_the_release() {
    let (lock, mutex) = (RwLock::new(0), Mutex::new(()));
    let (mut seen, _inner) = (lock.upgradable_read(), mutex.lock());
    seen.with_upgraded(|value| *value = 1);
    assert!(panic_of(|| drop(seen)).contains("cycle"));
    assert_eq!(*lock.try_write().unwrap(), 1);
}

fn very_many_holds_give_no_false_report() {
    let locks: Vec<_> = (0..200).map(|_| Mutex::new(())).collect();
    for _ in 0..2 {
        let guards: Vec<_> = locks.iter().map(Mutex::lock).collect();
        locks.iter().for_each(Mutex::assert_held);
        assert!(panic_of(|| locks[199].lock()).contains("locked again"));
        drop(guards);
        assert!(!locks.iter().any(Mutex::is_held_by_current_thread));
    }
}

fn numbers_below(limit: usize) -> impl FnMut() -> usize {
    let mut seed = 1_u64;
    move || {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (seed >> 33) as usize % limit
    }
}

/// Transfers between accounts. A search of the graph for each new pair would take minutes.
#[test]
fn many_pairs_in_one_order_are_learnt_and_one_inversion_is_found() {
    isolated(|| {
        let accounts: Vec<_> = (0..1000).map(Mutex::new).collect();
        let mut pick = numbers_below(accounts.len());
        for (a, b) in (0..60_000)
            .map(|_| (pick(), pick()))
            .filter(|(a, b)| a != b)
        {
            drop((accounts[a.min(b)].lock(), accounts[a.max(b)].lock()));
        }
        assert!(panic_of(|| (accounts[999].lock(), accounts[0].lock())).contains("cycle"));
    });
}

/// Alone in its process, so that each round starts with no cycle in the graph.
#[test]
fn random_orders_agree_with_a_reachability_table() {
    isolated(random_orders);
}

fn random_orders() {
    const N: usize = 9;
    let mut pick = numbers_below(N);
    let (sender, cycles) = std::sync::mpsc::channel();
    set_handler(move |_| sender.send(()).unwrap());
    for _ in 0..1000 {
        let locks = [(); N].map(Mutex::new);
        let (mut edge, mut path) = ([[false; N]; N], [[false; N]; N]);
        for (from, to) in (0..20).map(|_| (pick(), pick())).filter(|(a, b)| a != b) {
            drop((locks[from].lock(), locks[to].lock()));
            let closes = !edge[from][to] && path[to][from];
            assert_eq!(cycles.try_iter().count(), usize::from(closes));
            edge[from][to] = true;
            for (a, b) in (0..N * N).map(|cell| (cell / N, cell % N)) {
                path[a][b] |= (a == from || path[a][from]) && (b == to || path[to][b]);
            }
        }
    }
}

#[test]
fn cycle_during_a_panic_is_printed_and_does_not_abort() {
    let (status, stderr) = isolated_stderr(|| {
        let (a, b) = two();
        let (mut outer, inner) = (a.lock(), b.lock());
        let relock = AssertUnwindSafe(|| MutexGuard::unlocked(&mut outer, || unwind()));
        assert!(catch_unwind(relock).is_err());
        drop((outer, inner));
        std::process::exit(7);
    });
    assert_eq!(status.code(), Some(7), "{stderr}");
    assert!(stderr.contains("futexkit: lock order cycle"), "{stderr}");
}

#[test]
fn relock_of_a_leaked_guard_aborts_and_makes_no_second_owner() {
    let (status, stderr) = isolated_stderr(|| {
        let (a, _) = two();
        MutexGuard::unlocked(&mut a.lock(), || std::mem::forget(a.lock()));
    });
    assert_eq!(status.code(), None, "{stderr}");
    assert!(stderr.contains("`a` is locked again"), "{stderr}");
}

#[test]
fn handler_replaces_the_panic_and_may_take_checked_locks() {
    isolated(|| {
        static SEEN: Mutex<Vec<Cycle>> = Mutex::new(Vec::new());
        set_handler(|cycle| {
            assert!(report().locks.iter().any(|lock| !lock.holders.is_empty()));
            SEEN.lock().push(cycle.clone());
        });
        let (a, b) = two();
        drop((SEEN.lock(), a.lock(), b.lock()));
        for _ in 0..2 {
            drop((b.lock(), a.lock()));
        }
        let seen = SEEN.lock();
        assert_eq!(seen.len(), 1);
        let steps = seen[0]
            .steps
            .iter()
            .map(|step| (&*step.held, &*step.wanted));
        assert_eq!(Vec::from_iter(steps), [("b", "a"), ("a", "b")]);
    });
}
