//! Tokens, their trees, and each wait that they end.
#![cfg(not(futexkit_loom))]

use futexkit::channel::{self, Receiver, RecvCancelError, SendCancelError, Sender};
use futexkit::{Cancel, Condvar, Monitor, Mutex, Semaphore, WaitError};
use static_assertions::assert_impl_all;
use std::fmt::Debug;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::{Duration, Instant};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, lasts_at_least, leak, past};

assert_impl_all!(Cancel: Send, Sync, Clone, Default, Debug, UnwindSafe, RefUnwindSafe);
assert_impl_all!(WaitError: std::error::Error, Copy, Eq);

watched!(
    cancel_reaches_clones_and_descendants_only,
    cancel_reaches_through_a_dropped_parent,
    cancel_wakes_every_waiter,
    timed_wait_says_whether_it_was_cancelled,
    child_made_during_a_cancel_is_cancelled,
    chain_of_100_000_is_cancelled_and_dropped_on_a_small_stack,
    cancelled_condvar_waiter_waits_for_its_mutex,
    cancelled_monitor_waiter_waits_for_its_lock,
    cancel_ends_a_wait_for_a_held_monitor,
    cancelled_request_frees_the_permits_saved_for_it,
);

/// Something that is given one at a time, and a cancellable wait that uses one up.
trait Supply: Sync + 'static {
    fn empty() -> Self;
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError>;
    /// Returns false if it needs a waiter, and there is none.
    fn give(&self) -> bool;
}

impl Supply for (Mutex<()>, Condvar) {
    fn empty() -> Self {
        Self::default()
    }
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError> {
        let mut guard = self.0.lock();
        let result = self.1.wait_cancellable(&mut guard, cancel, deadline);
        assert!(self.0.is_locked());
        result
    }
    fn give(&self) -> bool {
        self.1.notify_one()
    }
}

/// With `lock_when_cancellable`, or else with the guard's wait.
struct Stock<const AT_LOCK: bool>(Monitor<usize>);

impl<const AT_LOCK: bool> Supply for Stock<AT_LOCK> {
    fn empty() -> Self {
        Self(Monitor::new(0))
    }
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError> {
        if AT_LOCK {
            *self
                .0
                .lock_when_cancellable(|&it| it > 0, cancel, deadline)? -= 1;
        } else {
            let mut guard = self.0.lock();
            let result = guard.wait_until_cancellable(|&it| it > 0, cancel, deadline);
            assert!(self.0.is_locked());
            result?;
            *guard -= 1;
        }
        Ok(())
    }
    fn give(&self) -> bool {
        *self.0.lock() += 1;
        true
    }
}

impl Supply for Semaphore {
    fn empty() -> Self {
        Self::new(0)
    }
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError> {
        (self.permit_cancellable(cancel, deadline)).map(|permit| permit.forget())
    }
    fn give(&self) -> bool {
        self.release();
        true
    }
}

struct Items<const CAPACITY: usize>((Sender<u8>, Receiver<u8>));

impl<const CAPACITY: usize> Supply for Items<CAPACITY> {
    fn empty() -> Self {
        Self(channel::bounded(CAPACITY))
    }
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError> {
        match self.0.1.recv_cancellable(cancel, deadline) {
            Ok(7) => Ok(()),
            Err(RecvCancelError::Cancelled) => Err(WaitError::Cancelled),
            Err(RecvCancelError::Timeout) => Err(WaitError::TimedOut),
            other => panic!("{other:?}"),
        }
    }
    fn give(&self) -> bool {
        self.0.0.try_send(7).is_ok()
    }
}

struct Room<const CAPACITY: usize>((Sender<u8>, Receiver<u8>));

impl<const CAPACITY: usize> Supply for Room<CAPACITY> {
    fn empty() -> Self {
        let channel = channel::bounded(CAPACITY);
        (0..CAPACITY).for_each(|_| channel.0.send(7).unwrap());
        Self(channel)
    }
    fn take(&self, cancel: &Cancel, deadline: Option<Instant>) -> Result<(), WaitError> {
        (self.0.0.send_cancellable(7, cancel, deadline)).map_err(|error| match error {
            SendCancelError::Cancelled(7) => WaitError::Cancelled,
            SendCancelError::Timeout(7) => WaitError::TimedOut,
            other => panic!("{other:?}"),
        })
    }
    fn give(&self) -> bool {
        self.0.1.try_recv().is_ok()
    }
}

macro_rules! for_supplies {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::*;
            for_supplies!(@each $test: condvar (Mutex<()>, Condvar), monitor Stock<true>,
                monitor_guard Stock<false>, semaphore Semaphore, recv Items<2>, recv_unbuffered Items<0>,
                send Room<2>, send_unbuffered Room<0>);
        }
    )+};
    (@each $test:ident: $($name:ident $supply:ty),+) => {$(
        #[test]
        fn $name() {
            support::watchdog(|| super::$test(leak(<$supply>::empty())));
        }
    )+};
}

for_supplies!(
    cancel_ends_only_its_own_waits,
    cancelled_token_fails_at_once_and_takes_nothing,
    deadline_ends_the_wait,
    cancel_racing_a_wake_uses_nothing_up,
);

fn deadlines() -> [Option<Instant>; 2] {
    [None, Some(Instant::now() + NEVER)]
}

/// Takes one if it can be had with no wait.
fn has_spare(supply: &impl Supply) -> bool {
    supply.take(&Cancel::new(), Some(past())).is_ok()
}

fn cancel_ends_only_its_own_waits(supply: &'static impl Supply) {
    for deadline in deadlines() {
        let (parent, other) = (Cancel::new(), Cancel::new());
        let [first, kept, last] = [parent.clone(), other, parent.child()]
            .map(|cancel| sleeper(move || supply.take(&cancel, deadline)));
        parent.cancel();
        assert_eq!(join_all([first, last]), [Err(WaitError::Cancelled); 2]);
        kept.assert_sleeps();
        assert!(supply.give());
        assert_eq!((kept.join(), has_spare(supply)), (Ok(()), false));
    }
}

fn cancelled_token_fails_at_once_and_takes_nothing(supply: &'static impl Supply) {
    let (cancel, is_given) = (Cancel::new(), supply.give());
    cancel.cancel();
    for deadline in deadlines().into_iter().chain([Some(past())]) {
        assert_eq!(supply.take(&cancel, deadline), Err(WaitError::Cancelled));
    }
    assert_eq!(has_spare(supply), is_given);
}

fn deadline_ends_the_wait(supply: &'static impl Supply) {
    let cancel = Cancel::new();
    let result = lasts_at_least(SHORT, || supply.take(&cancel, Some(Instant::now() + SHORT)));
    assert_eq!(result, Err(WaitError::TimedOut));
    // It would follow a pointer to that wait, had the token kept one.
    cancel.cancel();
    assert_eq!(supply.give(), has_spare(supply));
}

fn cancel_racing_a_wake_uses_nothing_up(supply: &'static impl Supply) {
    for round in 0..24 {
        let (tokens, deadline) = (leak([Cancel::new(), Cancel::new()]), deadlines()[round % 2]);
        let [first, second] =
            (tokens.each_ref()).map(|it| sleeper(move || supply.take(it, deadline)));
        match round % 3 {
            0 => assert!((tokens[0].cancel(), supply.give()).1),
            1 => assert!((supply.give(), tokens[0].cancel()).0),
            _ => assert!((spawn(|| tokens[0].cancel()), supply.give()).1),
        }
        // What the first has not taken must reach the second.
        let expected = match first.join() {
            Ok(()) => {
                tokens[1].cancel();
                Err(WaitError::Cancelled)
            }
            Err(error) => {
                assert_eq!(error, WaitError::Cancelled);
                Ok(())
            }
        };
        assert_eq!((second.join(), has_spare(supply)), (expected, false));
    }
}

fn cancel_reaches_clones_and_descendants_only() {
    let root = Cancel::new();
    let (branch, sibling) = (root.child(), root.child());
    let (clone, leaf) = (branch.clone(), branch.child());
    let states = || [&root, &sibling, &branch, &leaf].map(Cancel::is_cancelled);
    assert_eq!(states(), [false; 4]);
    for _ in 0..2 {
        clone.cancel();
        assert_eq!(states(), [false, false, true, true]);
    }
    assert!(leaf.child().is_cancelled());
    root.cancel();
    assert_eq!(states(), [true; 4]);
}

fn cancel_reaches_through_a_dropped_parent() {
    let root = Cancel::new();
    let leaf = root.child().child();
    assert!(!leaf.is_cancelled());
    root.cancel();
    assert!(leaf.is_cancelled());
}

fn cancel_wakes_every_waiter() {
    let root = Cancel::new();
    let waiters = Vec::from_iter((0..6).map(|index| {
        let cancel = if index < 3 {
            root.clone()
        } else {
            root.child()
        };
        sleeper(move || match index % 3 {
            0 => (cancel.wait(), cancel.is_cancelled()).1,
            1 => cancel.wait_for(NEVER),
            _ => cancel.wait_for(Duration::MAX),
        })
    }));
    root.cancel();
    assert_eq!(join_all(waiters), [true; 6]);
}

fn timed_wait_says_whether_it_was_cancelled() {
    let cancel = Cancel::new();
    assert!(!cancel.wait_for(Duration::ZERO));
    assert!(!lasts_at_least(SHORT, || cancel.wait_for(SHORT)));
    cancel.cancel();
    cancel.wait();
    assert!(cancel.wait_for(Duration::ZERO) && cancel.wait_for(NEVER));
}

fn child_made_during_a_cancel_is_cancelled() {
    for _ in 0..30 {
        let root = Cancel::new();
        let branch = root.child();
        let maker = spawn(move || {
            let mut children = Vec::new();
            while children.len() < 1000 && !branch.is_cancelled() {
                drop(branch.child());
                children.push(branch.child());
            }
            children
        });
        root.cancel();
        assert!(maker.join().iter().all(Cancel::is_cancelled));
    }
}

fn chain_of_100_000_is_cancelled_and_dropped_on_a_small_stack() {
    let thread = std::thread::Builder::new().stack_size(256 << 10).spawn(|| {
        let root = Cancel::new();
        let leaf = (0..100_000).fold(root.clone(), |parent, _| parent.child());
        root.cancel();
        drop(root);
        leaf.is_cancelled()
    });
    assert!(thread.unwrap().join().unwrap());
}

fn cancelled_condvar_waiter_waits_for_its_mutex() {
    for deadline in deadlines() {
        let (mutex, condvar, cancel) = leak((Mutex::new(0), Condvar::new(), Cancel::new()));
        let waiter = sleeper(move || {
            let mut guard = mutex.lock();
            (
                condvar.wait_cancellable(&mut guard, cancel, deadline),
                *guard,
            )
        });
        let mut guard = mutex.lock();
        cancel.cancel();
        waiter.assert_sleeps();
        assert!(!condvar.notify_one());
        *guard = 1;
        drop(guard);
        assert_eq!(waiter.join(), (Err(WaitError::Cancelled), 1));
    }
}

fn cancelled_monitor_waiter_waits_for_its_lock() {
    for deadline in deadlines() {
        let (monitor, cancel) = leak((Monitor::new(0), Cancel::new()));
        let waiter = sleeper(move || {
            let mut guard = monitor.lock();
            (
                guard.wait_until_cancellable(|_| false, cancel, deadline),
                *guard,
            )
        });
        let mut guard = monitor.lock();
        cancel.cancel();
        waiter.assert_sleeps();
        *guard = 1;
        drop(guard);
        assert_eq!(waiter.join(), (Err(WaitError::Cancelled), 1));
    }
}

fn cancel_ends_a_wait_for_a_held_monitor() {
    let (monitor, cancel) = leak((Monitor::new(()), Cancel::new()));
    let guard = monitor.lock();
    let waiter = sleeper(|| monitor.lock_when_cancellable(|_| true, cancel, None).err());
    cancel.cancel();
    assert_eq!(waiter.join(), Some(WaitError::Cancelled));
    drop(guard);
    assert!(!monitor.is_locked());
}

fn cancelled_request_frees_the_permits_saved_for_it() {
    let (semaphore, cancel) = leak((Semaphore::new(0), Cancel::new()));
    let large = sleeper(|| semaphore.permit_many_cancellable(3, cancel, None).err());
    // Long enough for it to starve.
    std::thread::sleep(SHORT);
    semaphore.release_many(2);
    let small = sleeper(|| semaphore.acquire());
    cancel.cancel();
    assert_eq!(large.join(), Some(WaitError::Cancelled));
    small.join();
    assert!(semaphore.try_acquire() && !semaphore.try_acquire());
}
