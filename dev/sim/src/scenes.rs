//! What the threads of a cell do: the workloads of `futexkit bench`, with work that is only charged.

use std::cell::Cell;
use std::ops::DerefMut;
use std::sync::Mutex;
use std::time::Duration;

use futexkit::futex::Futex;
use futexkit::lock_api::{self, MutexGuard, RawMutex, RawRwLock};
use futexkit::raw;

use crate::baseline;
use crate::machine::{change, happens, nanos, read, record_latency, work};
use crate::process::{Body, finish, with};

/// The numbers of a cell. Each scene uses some of them. Times are in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Load {
    pub threads: usize,
    pub inside: u64,
    pub outside: u64,
    pub write_percent: u32,
    /// Whether the data has a cache line apart from the lock's.
    pub apart: bool,
    /// If not zero, there is one producer or announcer, and it sleeps so long between operations.
    pub pause: u64,
}

#[derive(Default)]
#[repr(align(128))]
pub struct Aligned<T>(pub T);

pub fn shared<T>(value: T) -> &'static T {
    &Box::leak(Box::new(Aligned(value))).0
}

/// Threads that repeat `step`, which is given the thread's index.
pub fn repeat(threads: usize, step: impl FnMut(usize) + Clone + 'static) -> Vec<Body> {
    let body = |index| -> Body {
        let mut step = step.clone();
        Box::new(move || {
            loop {
                step(index)
            }
        })
    };
    (0..threads).map(body).collect()
}

/// When each timed thread began its present step.
static STARTS: Mutex<Vec<u64>> = Mutex::new(Vec::new());

/// [`repeat`], where each step of the first `timed` threads counts as a latency.
fn repeat_timing(
    timed: usize,
    threads: usize,
    mut step: impl FnMut(usize) + Clone + 'static,
) -> Vec<Body> {
    *STARTS.lock().unwrap() = vec![0; timed];
    repeat(threads, move |index| {
        step(index);
        if let Some(start) = STARTS.lock().unwrap().get_mut(index) {
            record_latency(std::mem::replace(start, nanos()));
        }
    })
}

fn timed(threads: usize, step: impl FnMut(usize) + Clone + 'static) -> Vec<Body> {
    repeat_timing(threads, threads, step)
}

/// Counts finished operations. If that ends the run, the unfinished steps count as latencies too,
/// or a thread that starves would go unseen.
fn complete(operations: u64) {
    if let Some(mut counts) = with(|world| world.complete(operations)) {
        for &start in STARTS.lock().unwrap().iter() {
            counts.latencies.record(nanos().saturating_sub(start));
        }
        finish(counts);
    }
}

/// The threads inside a lock. Watching them is free of charge.
#[derive(Default)]
struct Holders {
    all: Cell<usize>,
    exclusive: Cell<bool>,
}

impl Holders {
    fn hold(&self, exclusive: bool, section: impl FnOnce()) {
        let others = self.all.replace(self.all.get() + 1);
        let clash = self.exclusive.replace(exclusive) || exclusive;
        assert!(others == 0 || !clash, "the lock does not exclude");
        section();
        self.all.set(self.all.get() - 1);
    }
}

pub fn sleep(nanos: u64) {
    if nanos > 0 {
        <Futex>::new(0).wait_for(0, Duration::from_nanos(nanos));
    }
}

/// Where a thread with nothing more to do goes.
pub fn sleep_for_ever() -> ! {
    loop {
        <Futex>::new(0).wait(0);
    }
}

pub fn mutex<R: RawMutex + 'static>(load: Load) -> Vec<Body> {
    let (lock, apart) = (shared(lock_api::Mutex::<R, u64>::new(0)), shared(0_u64));
    let holders = shared(Holders::default());
    timed(load.threads, move |_| {
        let guard = lock.lock();
        holders.hold(true, || {
            change(if load.apart { apart } else { &*guard });
            work(load.inside);
        });
        complete(1);
        drop(guard);
        work(load.outside);
    })
}

/// Takes closures, so that it fits a lock that is not built on lock_api.
pub trait ReadWrite: Default + 'static {
    fn reading(&self, section: impl FnOnce(&u64));
    fn writing(&self, section: impl FnOnce(&u64));
}

impl<R: RawRwLock + 'static> ReadWrite for lock_api::RwLock<R, u64> {
    fn reading(&self, section: impl FnOnce(&u64)) {
        section(&self.read());
    }

    fn writing(&self, section: impl FnOnce(&u64)) {
        section(&self.write());
    }
}

/// No lock at all, to show that a scene notices.
impl ReadWrite for u64 {
    fn reading(&self, section: impl FnOnce(&u64)) {
        section(self);
    }

    fn writing(&self, section: impl FnOnce(&u64)) {
        section(self);
    }
}

pub fn rwlock<L: ReadWrite>(load: Load) -> Vec<Body> {
    let (lock, holders) = (shared(L::default()), shared(Holders::default()));
    let section = move |writes: bool, data: &u64| {
        let touch = if writes { change } else { read };
        holders.hold(writes, || {
            touch(data);
            work(load.inside);
            touch(data);
        });
        complete(1);
    };
    timed(load.threads, move |_| {
        if happens(load.write_percent) {
            lock.writing(|data| section(true, data));
        } else {
            lock.reading(|data| section(false, data));
        }
        work(load.outside);
    })
}

#[derive(Default)]
pub struct State {
    /// The turn, the round, or the items put so far.
    pub offered: usize,
    /// The acknowledgements, or the items taken so far.
    pub taken: usize,
}

pub const OFFERED: usize = 0;
const TAKEN: usize = 1;

/// A lock, and a way to wait for each of two events.
pub trait Channel: Default + 'static {
    fn when(
        &self,
        event: usize,
        ready: impl Fn(&State) -> bool + Send,
    ) -> impl DerefMut<Target = State>;
    fn tell(&self, _event: usize, _all: bool) {}
}

/// A condvar for the mutex `R`.
pub trait Signal<R: RawMutex>: Default + 'static {
    fn wait<T>(&self, guard: &mut MutexGuard<'_, R, T>);
    fn notify(&self, all: bool);
}

impl Signal<raw::TwoPhase> for futexkit::Condvar {
    fn wait<T>(&self, guard: &mut MutexGuard<'_, raw::TwoPhase, T>) {
        self.wait(guard);
    }

    fn notify(&self, all: bool) {
        if all {
            self.notify_all();
        } else {
            self.notify_one();
        }
    }
}

pub struct Condvars<R, C>(Aligned<lock_api::Mutex<R, State>>, [Aligned<C>; 2]);

pub type OurCondvars = Condvars<raw::TwoPhase, futexkit::Condvar>;
pub type BaselineCondvars = Condvars<baseline::Mutex, baseline::Condvar>;

impl<R: RawMutex, C: Default> Default for Condvars<R, C> {
    fn default() -> Self {
        Self(Aligned::default(), Default::default())
    }
}

fn holds(state: &State, ready: &impl Fn(&State) -> bool) -> bool {
    read(state);
    ready(state)
}

impl<R: RawMutex + 'static, C: Signal<R>> Channel for Condvars<R, C> {
    fn when(
        &self,
        event: usize,
        ready: impl Fn(&State) -> bool + Send,
    ) -> impl DerefMut<Target = State> {
        let mut state = self.0.0.lock();
        while !holds(&state, &ready) {
            self.1[event].0.wait(&mut state);
        }
        change(&*state);
        state
    }

    fn tell(&self, event: usize, all: bool) {
        self.1[event].0.notify(all);
    }
}

impl Channel for futexkit::Monitor<State> {
    fn when(
        &self,
        _: usize,
        ready: impl Fn(&State) -> bool + Send,
    ) -> impl DerefMut<Target = State> {
        let state = self.lock_when(move |state| holds(state, &ready));
        change(&*state);
        state
    }
}

/// Pairs that have nothing to do with each other, so only the policy's tables are shared.
pub fn ping_pong<C: Channel>(load: Load) -> Vec<Body> {
    let pairs: &[_] = Vec::from_iter((0..load.threads / 2).map(|_| shared(C::default()))).leak();
    timed(2 * pairs.len(), move |index| {
        let channel = pairs[index / 2];
        let mut state = channel.when(OFFERED, move |state| state.offered % 2 == index % 2);
        state.offered += 1;
        complete(1);
        channel.tell(OFFERED, false);
    })
}

pub fn queue<C: Channel>(load: Load) -> Vec<Body> {
    const SLOTS: usize = 16;
    let (channel, slots) = (shared(C::default()), shared([0_u64; SLOTS]));
    let producers = if load.pause > 0 { 1 } else { load.threads / 2 };
    // With a paced producer, a consumer's wait is idleness and no delay.
    let timed = if load.pause > 0 { 1 } else { load.threads };
    repeat_timing(timed, load.threads, move |index| {
        if index < producers {
            let mut state = channel.when(TAKEN, |state| state.offered - state.taken < SLOTS);
            change(&slots[state.offered % SLOTS]);
            state.offered += 1;
            channel.tell(OFFERED, false);
            drop(state);
            sleep(load.pause);
        } else {
            let mut state = channel.when(OFFERED, |state| state.offered > state.taken);
            read(&slots[state.taken % SLOTS]);
            state.taken += 1;
            complete(1);
            channel.tell(TAKEN, false);
        }
    })
}

/// An operation is one waiter's part in a round.
pub fn broadcast<C: Channel>(load: Load) -> Vec<Body> {
    let (channel, waiters, mut round) = (shared(C::default()), load.threads - 1, 0);
    timed(load.threads, move |index| {
        if index == 0 {
            sleep(load.pause);
            let mut state = channel.when(TAKEN, move |state| state.taken == round * waiters);
            state.offered += 1;
            complete(waiters as u64);
            channel.tell(OFFERED, true);
        } else {
            let mut state = channel.when(OFFERED, move |state| state.offered > round);
            state.taken += 1;
            if state.taken.is_multiple_of(waiters) {
                channel.tell(TAKEN, false);
            }
            drop(state);
        }
        round += 1;
    })
}

/// The scenes of primitives whose methods have the same names in both families.
macro_rules! family {
    ($name:ident, $from:ident) => {
        pub mod $name {
            use super::*;

            pub fn pool(load: Load) -> Vec<Body> {
                let pool = shared($from::Semaphore::new(load.threads.div_ceil(4)));
                timed(load.threads, move |_| {
                    pool.acquire();
                    work(load.inside);
                    complete(1);
                    pool.release();
                    work(load.outside);
                })
            }

            pub fn hand_off(load: Load) -> Vec<Body> {
                let sides = [load.threads / 2, 0].map(|n| shared($from::Semaphore::new(n)));
                timed(load.threads, move |index| {
                    sides[index % 2].acquire();
                    complete(1);
                    sides[1 - index % 2].release();
                })
            }

            /// An operation is one thread's part in a round.
            pub fn barrier(load: Load) -> Vec<Body> {
                let barrier = shared($from::Barrier::new(load.threads));
                timed(load.threads, move |index| {
                    barrier.wait();
                    if index == 0 {
                        complete(load.threads as u64);
                    }
                })
            }
        }
    };
}

family!(ours, futexkit);
family!(usual, baseline);
