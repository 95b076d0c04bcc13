//! A waiter that is paused in a signal handler, as a collector pauses threads, holds nobody up.
#![cfg(not(futexkit_loom))]

use crate::read_mostly::{WAYS, lock_for};
use crate::rwlock::{Guard, fresh};
use futexkit::lock_api::Mutex;
use futexkit::{ReentrantMutex, Semaphore, poison, raw};
use support::locks::{Pair, TimedLock};
use support::process::{forked, isolated};
use support::signals::without_help_from;
use support::threads::{Watched, join_all, sleeper, timed_sleeper};
use support::{SHORT, leak};

/// Makes two tests of each function that gives a lock's [`Mode`]s.
macro_rules! for_modes {
    ($($(#[$condition:meta])* $lock:ident),+ $(,)?) => {$(
        $(#[$condition])*
        mod $lock {
            use super::{child_takes_an_offered_lock as child, paused_waiter_holds_nobody_up as paused};
            use support::{process::isolated, watchdog};

            #[test]
            fn paused_waiter_holds_nobody_up() {
                watchdog(|| isolated(|| paused(super::$lock)));
            }

            #[test]
            fn child_takes_an_offered_lock() {
                watchdog(|| child(super::$lock));
            }
        }
    )+};
}

for_modes!(
    mutex,
    mutex_without_spinning,
    reentrant_mutex,
    poison_mutex,
    poison_rwlock,
    #[cfg(feature = "checked")]
    checked_mutex,
    #[cfg(feature = "checked")]
    checked_rwlock,
    rwlock,
    ordinary_read_mostly,
    fenced_read_mostly,
    light_read_mostly,
    one_permit,
    several_permits,
);
for_locks!(sleeping: notify_all_reaches_everyone_beside_a_paused_waiter);

type Held = Box<dyn Guard>;

/// One way to take a lock.
#[derive(Clone, Copy)]
struct Mode {
    lock: &'static (dyn Fn() -> Held + Sync),
    try_lock: &'static (dyn Fn() -> Option<Held> + Sync),
    /// Two modes exclude each other if their shares add up to more than [`ALL`].
    share: usize,
}

const ALL: usize = 4;
const READ: usize = 1;
const UPGRADABLE: usize = ALL - READ;

fn mode<G: 'static>(
    share: usize,
    lock: impl Fn() -> G + Sync + 'static,
    try_lock: impl Fn() -> Option<G> + Sync + 'static,
) -> Mode {
    Mode {
        lock: leak(move || Box::new(lock()) as Held),
        try_lock: leak(move || try_lock().map(|guard| Box::new(guard) as Held)),
        share,
    }
}

impl Mode {
    fn pass(self) -> impl FnOnce() + Send {
        move || drop((self.lock)())
    }

    fn take_by_trying(self) -> Held {
        (self.try_lock)().expect("a free lock was kept for a paused thread")
    }
}

/// Each pair of an owner's mode and one that has to wait for it, as indices.
fn conflicts(modes: &[Mode]) -> Vec<(usize, usize)> {
    let pairs = (0..modes.len()).flat_map(|a| (0..modes.len()).map(move |b| (a, b)));
    Vec::from_iter(pairs.filter(|&(a, b)| modes[a].share + modes[b].share > ALL))
}

/// Takes the lock and puts a thread to sleep on it. One that `starves` is then overtaken after a
/// long wait, and so marks the lock.
fn hold_over_a_waiter(owner: Mode, waiter: Mode, starves: bool) -> (Held, Watched<()>) {
    let mut held = (owner.lock)();
    let thread = sleeper(waiter.pass());
    if starves {
        std::thread::sleep(SHORT / 2);
        held = without_help_from(&thread, || {
            drop(held);
            owner.take_by_trying()
        });
        thread.assert_sleeps();
    }
    (held, thread)
}

/// A thread in each mode, asleep if it is kept out.
fn sleepers(modes: &[Mode]) -> Vec<Watched<()>> {
    Vec::from_iter(modes.iter().map(|mode| timed_sleeper(mode.pass())))
}

/// The first to come after the unlock.
#[derive(Clone, Copy)]
enum Next {
    Lock(usize),
    Try(usize),
    /// A thread that fell asleep behind the paused one.
    Sleeper(usize),
    SleeperInEachMode,
}

fn everyone_next(modes: &[Mode]) -> Vec<Next> {
    let each = (0..modes.len()).flat_map(|n| [Next::Lock(n), Next::Try(n), Next::Sleeper(n)]);
    Vec::from_iter(each.chain([Next::SleeperInEachMode]))
}

fn paused_waiter_holds_nobody_up(fresh: fn() -> Vec<Mode>) {
    let sample = fresh();
    for (owner, waiter) in conflicts(&sample) {
        for next in everyone_next(&sample) {
            for starves in [false, true] {
                let modes = fresh();
                let (held, paused) = hold_over_a_waiter(modes[owner], modes[waiter], starves);
                let behind = sleepers(match next {
                    Next::Sleeper(n) => &modes[n..=n],
                    Next::SleeperInEachMode => &modes,
                    _ => &[],
                });
                without_help_from(&paused, || {
                    drop(held);
                    join_all(behind);
                    let held = match next {
                        Next::Lock(n) => (modes[n].lock)(),
                        Next::Try(n) => modes[n].take_by_trying(),
                        _ => (modes[owner].lock)(),
                    };
                    let later = sleepers(&modes);
                    drop(held);
                    join_all(later);
                });
                paused.join();
                modes.iter().for_each(|mode| drop(mode.take_by_trying()));
            }
        }
    }
}

fn child_takes_an_offered_lock(fresh: fn() -> Vec<Mode>) {
    isolated(|| {
        for (owner, waiter) in conflicts(&fresh()) {
            let modes = fresh();
            let (held, paused) = hold_over_a_waiter(modes[owner], modes[waiter], true);
            let serve_own_sleepers = |held: Held| {
                let own = sleepers(&modes);
                drop(held);
                join_all(own);
            };
            without_help_from(&paused, || {
                drop(held);
                for mode in &modes {
                    // SAFETY: the process is isolated, and its other thread is paused in a wait.
                    unsafe {
                        forked(|| serve_own_sleepers(mode.take_by_trying()));
                        forked(|| serve_own_sleepers((mode.lock)()));
                    }
                }
            });
            paused.join();
        }
    });
}

fn notify_all_reaches_everyone_beside_a_paused_waiter<R: TimedLock>() {
    const WAITERS: usize = 5;
    for place in 0..WAITERS {
        let pair = Pair::<R>::fresh();
        let mut waiters = pair.waiters(WAITERS);
        let paused = waiters.remove(place);
        without_help_from(&paused, || {
            let guard = pair.mutex.lock();
            assert_eq!(pair.condvar.notify_all(), WAITERS);
            drop(guard);
            join_all(waiters);
        });
        assert_eq!(paused.join(), WAITERS - 1);
    }
}

fn mutex() -> Vec<Mode> {
    let lock = leak(futexkit::Mutex::new(()));
    vec![mode(ALL, || lock.lock(), || lock.try_lock())]
}

fn mutex_without_spinning() -> Vec<Mode> {
    let lock = leak(Mutex::<raw::TwoPhase<raw::Rounds<0>>, _>::new(()));
    vec![mode(ALL, || lock.lock(), || lock.try_lock())]
}

fn reentrant_mutex() -> Vec<Mode> {
    let lock = leak(ReentrantMutex::new(()));
    vec![mode(ALL, || lock.lock(), || lock.try_lock())]
}

fn poison_mutex() -> Vec<Mode> {
    let lock = leak(poison::Mutex::new(()));
    vec![mode(ALL, || lock.lock().unwrap(), || lock.try_lock().ok())]
}

fn poison_rwlock() -> Vec<Mode> {
    let lock = leak(poison::RwLock::new(()));
    vec![
        mode(READ, || lock.read().unwrap(), || lock.try_read().ok()),
        mode(ALL, || lock.write().unwrap(), || lock.try_write().ok()),
    ]
}

#[cfg(feature = "checked")]
fn checked_mutex() -> Vec<Mode> {
    let lock = leak(futexkit::checked::Mutex::new(()));
    vec![mode(ALL, || lock.lock(), || lock.try_lock())]
}

#[cfg(feature = "checked")]
fn checked_rwlock() -> Vec<Mode> {
    let lock = leak(futexkit::checked::RwLock::new(()));
    vec![
        mode(READ, || lock.read(), || lock.try_read()),
        mode(ALL, || lock.write(), || lock.try_write()),
    ]
}

fn rwlock() -> Vec<Mode> {
    let lock = fresh();
    vec![
        mode(READ, || lock.read(), || lock.try_read()),
        mode(
            UPGRADABLE,
            || lock.upgradable_read(),
            || lock.try_upgradable_read(),
        ),
        mode(ALL, || lock.write(), || lock.try_write()),
    ]
}

fn read_mostly(way: &str) -> Vec<Mode> {
    let lock = lock_for(way);
    vec![
        mode(READ, || lock.read(), || lock.try_read()),
        mode(ALL, || lock.write(), || lock.try_write()),
    ]
}

fn ordinary_read_mostly() -> Vec<Mode> {
    read_mostly(WAYS[0])
}

fn fenced_read_mostly() -> Vec<Mode> {
    read_mostly(WAYS[1])
}

fn light_read_mostly() -> Vec<Mode> {
    read_mostly(WAYS[2])
}

fn one_permit() -> Vec<Mode> {
    let pool = leak(Semaphore::new(1));
    vec![mode(ALL, || pool.permit(), || pool.try_permit())]
}

fn several_permits() -> Vec<Mode> {
    let pool = leak(Semaphore::new(ALL));
    let permits = |n| {
        mode(
            n,
            move || pool.permit_many(n),
            move || pool.try_permit_many(n),
        )
    };
    Vec::from([1, 3, ALL].map(permits))
}
