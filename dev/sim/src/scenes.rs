//! What the threads of a cell do: the workloads of `futexkit bench`, with work that is only charged.

use std::ops::DerefMut;
use std::time::Duration;

use futexkit::futex::Futex;
use futexkit::lock_api::{self, RawMutex};

use crate::baseline;
use crate::machine::{change, complete, happens, read, work};
use crate::process::Body;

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
struct Aligned<T>(T);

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
    repeat(load.threads, move |_| {
        let guard = lock.lock();
        change(if load.apart { apart } else { &*guard });
        work(load.inside);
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

macro_rules! read_write {
    ($($lock:ty),*) => {$(
        impl ReadWrite for $lock {
            fn reading(&self, section: impl FnOnce(&u64)) {
                section(&self.read());
            }

            fn writing(&self, section: impl FnOnce(&u64)) {
                section(&self.write());
            }
        }
    )*};
}

read_write!(futexkit::RwLock<u64>, futexkit::ReadMostlyLock<u64>, lock_api::RwLock<baseline::RwLock, u64>);

pub fn rwlock<L: ReadWrite>(load: Load) -> Vec<Body> {
    let lock = shared(L::default());
    let section = move |touch: fn(&u64), data: &u64| {
        touch(data);
        work(load.inside);
        touch(data);
        complete(1);
    };
    repeat(load.threads, move |_| {
        if happens(load.write_percent) {
            lock.writing(|data| section(change, data));
        } else {
            lock.reading(|data| section(read, data));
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

#[derive(Default)]
pub struct Condvars<M, C>(Aligned<M>, [Aligned<C>; 2]);

pub type OurCondvars = Condvars<futexkit::Mutex<State>, futexkit::Condvar>;
pub type BaselineCondvars = Condvars<lock_api::Mutex<baseline::Mutex, State>, baseline::Condvar>;

fn holds(state: &State, ready: &impl Fn(&State) -> bool) -> bool {
    read(state);
    ready(state)
}

macro_rules! channel {
    ($name:ty, $tell:expr) => {
        impl Channel for $name {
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
                $tell(&self.1[event].0, all);
            }
        }
    };
}

channel!(OurCondvars, |condvar: &futexkit::Condvar, all| match all {
    true => condvar.notify_all() > 0,
    false => condvar.notify_one(),
});
channel!(BaselineCondvars, |condvar: &baseline::Condvar, all| {
    condvar.notify(if all { u32::MAX } else { 1 })
});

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
    let pair = |_| {
        let channel = shared(C::default());
        repeat(2, move |player| {
            let mut state = channel.when(OFFERED, move |state| state.offered % 2 == player);
            state.offered += 1;
            complete(1);
            channel.tell(OFFERED, false);
        })
    };
    (0..load.threads / 2).flat_map(pair).collect()
}

pub fn queue<C: Channel>(load: Load) -> Vec<Body> {
    const SLOTS: usize = 16;
    let (channel, slots) = (shared(C::default()), shared([0_u64; SLOTS]));
    let producers = if load.pause > 0 { 1 } else { load.threads / 2 };
    repeat(load.threads, move |index| {
        if index < producers {
            let mut state = channel.when(TAKEN, |state| state.offered - state.taken < SLOTS);
            change(&slots[state.offered % SLOTS]);
            state.offered += 1;
            complete(0);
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
    repeat(load.threads, move |index| {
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
            complete(0);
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
                repeat(load.threads, move |_| {
                    pool.acquire();
                    work(load.inside);
                    complete(1);
                    pool.release();
                    work(load.outside);
                })
            }

            pub fn hand_off(load: Load) -> Vec<Body> {
                let sides = [load.threads / 2, 0].map(|n| shared($from::Semaphore::new(n)));
                repeat(load.threads, move |index| {
                    sides[index % 2].acquire();
                    complete(1);
                    sides[1 - index % 2].release();
                })
            }

            /// An operation is one thread's part in a round.
            pub fn barrier(load: Load) -> Vec<Body> {
                let barrier = shared($from::Barrier::new(load.threads));
                repeat(load.threads, move |index| {
                    barrier.wait();
                    complete(if index == 0 { load.threads as u64 } else { 0 });
                })
            }
        }
    };
}

family!(ours, futexkit);
family!(usual, baseline);
