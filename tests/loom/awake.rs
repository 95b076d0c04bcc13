//! Waiting awake in front of another library's condition variable. No waiter here has a loop, so a
//! return without a notification fails a model too.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use futexkit::futex::Futex;
use futexkit::internal::{self, AwakeWaiters, Slot};
use futexkit::lock_api::{Mutex, MutexGuard};
use futexkit::raw::Bit31;
use futexkit_sys::os::sync::{AtomicU32, fence};
use futexkit_sys::os::{JoinHandle, Model, settle};

use crate::support::{Data, join_all, spawn};

const TWO: Model = Model::preemptions(3).spurious_wakes(0);
const THREE: Model = Model::preemptions(3).spurious_wakes(0).stale_reads(0);

/// The addresses of the scene's condition variable and of another.
const CONDVAR: usize = 1;
const OTHER: usize = 2;

/// Each waiter is a bit.
const FIRST: u32 = 1;
const SECOND: u32 = 2;

/// An error-checking mutex, as glibc uses it.
struct Ticket<const LOOKS: u32> {
    lock: AtomicU32,
    owner: AtomicU32,
    /// The fields that only the waiter touches.
    rest: Data,
}

impl<const LOOKS: u32> Ticket<LOOKS> {
    const fn new() -> Self {
        Self {
            lock: AtomicU32::new(0),
            owner: AtomicU32::new(0),
            rest: Data::new(),
        }
    }

    fn lock(&self) {
        self.rest.bump();
        self.lock.store(1, Relaxed);
        self.owner.store(1, Relaxed);
    }

    fn is_revoked(&self) -> bool {
        self.owner.load(Relaxed) == 0
    }

    fn unlock(&self) -> bool {
        let is_mine = !self.is_revoked();
        if is_mine {
            self.lock.store(0, Release);
        }
        is_mine
    }
}

impl<const LOOKS: u32> internal::Ticket for Ticket<LOOKS> {
    const LOOKS: u32 = LOOKS;

    fn is_held(&self) -> bool {
        self.lock.load(Acquire) != 0
    }

    fn revoke(&self) {
        self.owner.store(0, Relaxed);
    }
}

/// The library's condition variable. As in glibc, a notification orders no memory.
struct Library {
    /// The waiters that no notification has reached. Above them are all that are inside `wait`.
    word: Futex,
    /// `destroy` writes it, and every other use reads it.
    memory: Data,
}

impl Library {
    const INSIDE: u32 = 8;
    const WAITING: u32 = (1 << Self::INSIDE) - 1;

    fn touch(&self) {
        assert_eq!(self.memory.get(), 0, "used after it was destroyed");
    }

    fn register(&self, waiter: u32) {
        self.touch();
        self.word.fetch_or(waiter | waiter << Self::INSIDE, Relaxed);
        // SeqCst: pairs with the fence in `settle`.
        fence(SeqCst);
    }

    /// Returns false, at once, if `unlock` does.
    fn wait(&self, waiter: u32, unlock: impl FnOnce() -> bool) -> bool {
        self.register(waiter);
        let is_unlocked = unlock();
        while is_unlocked
            && let seen = self.word.load(Relaxed)
            && seen & waiter != 0
        {
            self.word.wait(seen);
        }
        self.touch();
        // Release: pairs with `destroy`.
        (self.word).fetch_and(!(waiter | waiter << Self::INSIDE), Release);
        is_unlocked
    }

    /// `left` takes the waiters, and gives those that go on waiting.
    fn notify(&self, left: fn(u32) -> u32) {
        self.touch();
        let notify = |word: u32| {
            let waiting = word & Self::WAITING;
            (waiting != 0).then(|| word & !waiting | left(waiting))
        };
        // Release: pairs with `destroy`.
        if self.word.try_update(Release, Relaxed, notify).is_ok() {
            self.word.wake(u32::MAX);
        }
    }

    fn destroy(&self) {
        // Acquire: pairs with `wait` and `notify`.
        while self.word.load(Acquire) != 0 {
            settle();
        }
        self.memory.bump();
    }
}

type Guard<'a> = MutexGuard<'a, Bit31, Data>;
type Notify<const LOOKS: u32> = fn(&Scene<LOOKS>);

struct Scene<const LOOKS: u32 = 0> {
    mutex: Mutex<Bit31, Data>,
    awake: AwakeWaiters<Ticket<LOOKS>>,
    library: Library,
    is_closed: AtomicU32,
}

impl<const LOOKS: u32> Scene<LOOKS> {
    fn new() -> Arc<Self> {
        Arc::new(Self {
            mutex: Mutex::new(Data::new()),
            awake: AwakeWaiters::new([const { Ticket::new() }; _]),
            library: Library {
                word: Futex::new(0),
                memory: Data::new(),
            },
            is_closed: AtomicU32::new(0),
        })
    }

    fn join(&self, condvar: usize) -> Option<Slot<'_, Ticket<LOOKS>>> {
        (self.awake).join(condvar, || self.is_closed.load(Relaxed) == 0)
    }

    /// A waiter that has yet to reach the library.
    fn enter(&self, condvar: usize) -> Slot<'_, Ticket<LOOKS>> {
        let slot = self.join(condvar).unwrap();
        slot.ticket().lock();
        assert!(slot.enter(), "notified for no reason");
        slot
    }

    /// As the preload waits, short of taking the mutex back.
    fn wait(&self, waiter: u32, guard: Guard<'_>) {
        let Some(slot) = self.join(CONDVAR) else {
            self.library.wait(waiter, || {
                drop(guard);
                true
            });
            return;
        };
        drop(guard);
        if !slot.is_notified() {
            let ticket = slot.ticket();
            ticket.lock();
            if slot.enter() && self.library.wait(waiter, || ticket.unlock()) {
                ticket.lock();
            }
        }
        slot.leave();
    }

    /// Waits once, unless the data is set.
    fn wait_until_set(&self, waiter: u32) {
        let data = self.mutex.lock();
        if data.get() == 0 {
            self.wait(waiter, data);
            assert_ne!(self.mutex.lock().get(), 0, "notified for no reason");
        }
    }

    fn signal(&self) {
        let signal = || self.library.notify(|waiting| waiting & (waiting - 1));
        self.awake.notify_one(CONDVAR, signal);
    }

    fn broadcast(&self) {
        self.awake
            .notify_all(CONDVAR, || self.library.notify(|_| 0));
    }

    fn destroy(&self) {
        self.awake.drain(Some(CONDVAR));
        self.library.destroy();
    }

    /// Waits once, for a thread that sets the data and then calls `notify` without the mutex.
    fn wait_for(self: &Arc<Self>, notify: Notify<LOOKS>) -> JoinHandle<()> {
        let data = self.mutex.lock();
        let notifier = spawn(self, move |scene| {
            scene.mutex.lock().bump();
            notify(scene);
        });
        self.wait(FIRST, data);
        notifier
    }
}

fn meets_a_waiter<const LOOKS: u32>(notify: Notify<LOOKS>) {
    for holds_mutex in [false, true] {
        TWO.check(move || {
            let scene = Scene::new();
            let notifier = spawn(&scene, move |scene| {
                let data = scene.mutex.lock();
                data.bump();
                let _held = holds_mutex.then_some(data);
                notify(scene);
            });
            scene.wait_until_set(FIRST);
            notifier.join();
        });
    }
}

#[test]
fn signal_meets_a_waiter() {
    meets_a_waiter::<0>(Scene::signal);
    meets_a_waiter::<1>(Scene::signal);
}

#[test]
fn broadcast_meets_a_waiter() {
    meets_a_waiter::<0>(Scene::broadcast);
    meets_a_waiter::<1>(Scene::broadcast);
}

fn meets_two_waiters(notify: Notify<0>) {
    THREE.check(move || {
        let scene = Scene::new();
        let waiters = [FIRST, SECOND].map(|it| spawn(&scene, move |s| s.wait_until_set(it)));
        scene.mutex.lock().bump();
        notify(&scene);
        join_all(waiters);
    });
}

#[test]
fn two_signals_meet_two_waiters() {
    meets_two_waiters(|scene| (0..2).for_each(|_| scene.signal()));
}

#[test]
fn broadcast_meets_two_waiters() {
    meets_two_waiters(Scene::broadcast);
}

/// The oldest is in the later slot.
#[test]
fn signal_takes_the_oldest_of_its_own() {
    TWO.check(|| {
        let scene = <Scene>::new();
        let [stranger, gone, old] = [OTHER, CONDVAR, CONDVAR].map(|it| scene.join(it).unwrap());
        gone.leave();
        let new = scene.join(CONDVAR).unwrap();
        scene.signal();
        let notified = [stranger, old, new].map(|slot| slot.is_notified());
        assert_eq!(notified, [false, true, false], "the wrong waiter");
    });
}

#[test]
fn one_notification_ends_one_wait() {
    for notify in [<Scene>::signal, Scene::broadcast] {
        TWO.check(move || {
            let scene = Scene::new();
            let notifier = scene.wait_for(notify);
            scene.library.register(FIRST);
            notifier.join();
            assert_ne!(scene.library.word.load(Relaxed) & FIRST, 0, "woken twice");
        });
    }
}

/// Nor does either notifier return before the ticket is revoked.
#[test]
fn paused_waiter_blocks_no_notifier() {
    TWO.check(|| {
        let scene = Scene::<1>::new();
        let paused = scene.enter(CONDVAR);
        let other = spawn(&scene, Scene::signal);
        scene.broadcast();
        assert!(paused.ticket().is_revoked(), "the waiter would sleep");
        other.join();
    });
}

#[test]
fn notifier_may_destroy_it() {
    TWO.check(|| {
        let scene = <Scene>::new();
        let notifier = scene.wait_for(|scene| {
            scene.broadcast();
            scene.destroy();
        });
        notifier.join();
    });
}

#[test]
fn waiter_may_destroy_it() {
    for notify in [<Scene>::signal, Scene::broadcast] {
        TWO.check(move || {
            let scene = Scene::new();
            let notifier = scene.wait_for(notify);
            scene.destroy();
            notifier.join();
        });
    }
}

/// The library alone is told, as by a route that does not pass the slots.
#[test]
fn closing_leaves_no_waiter_unknown() {
    TWO.check(|| {
        let scene = <Scene>::new();
        let closer = spawn(&scene, |scene| {
            scene.is_closed.store(1, Relaxed);
            scene.awake.drain(None);
            scene.mutex.lock().bump();
            scene.library.notify(|_| 0);
        });
        scene.wait_until_set(FIRST);
        closer.join();
    });
}

/// A waiter that got past `join` is registered by the time that `drain` returns.
#[test]
fn closing_meets_a_join() {
    TWO.check(|| {
        let scene = <Scene>::new();
        let closer = spawn(&scene, |scene| {
            scene.is_closed.store(1, Relaxed);
            scene.awake.drain(None);
            scene.library.word.load(Relaxed) != 0
        });
        let has_joined = scene.join(CONDVAR).map(|slot| {
            slot.ticket().lock();
            assert!(slot.enter());
            scene.library.register(FIRST);
            slot.ticket().unlock()
        });
        let is_known = closer.join();
        assert!(is_known || has_joined.is_none(), "an unknown waiter");
    });
}

#[test]
fn slot_passes_between_threads() {
    TWO.check(|| {
        let scene = <Scene>::new();
        let wait = |scene: &Scene| {
            let slot = scene.enter(CONDVAR);
            slot.ticket().lock();
            slot.leave();
        };
        let other = spawn(&scene, wait);
        wait(&scene);
        other.join();
    });
}

/// The first wait ends by itself, as on a timeout.
#[test]
fn next_wait_in_the_slot_is_left_alone() {
    for notify in [<Scene>::signal, Scene::broadcast] {
        for has_entered in [false, true] {
            TWO.check(move || {
                let scene = Scene::new();
                let first = match has_entered {
                    true => scene.enter(CONDVAR),
                    false => scene.join(CONDVAR).unwrap(),
                };
                let notifier = spawn(&scene, notify);
                first.leave();
                let next = scene.enter(OTHER);
                notifier.join();
                let is_over = next.is_notified() || next.ticket().is_revoked();
                assert!(!is_over, "notified for no reason");
            });
        }
    }
}
