//! One scene a primitive: an operation on it, and what must be true when all threads rest.
//!
//! An operation gives back all that it takes and holds nothing of another scene. So any mix of
//! them ends, unless a wake-up is lost.
//!
//! | Primitive | Checked |
//! |---|---|
//! | All | `errno` is kept; no timeout is early; no untimed call gives up; idle after each round |
//! | Mutexes, plain, reentrant, checked and spinning | Plain data has one writer and loses no write, with fair unlocks and bumps too |
//! | `RwLock` | No reader meets a writer, and no writer gets in during an upgrade or a downgrade |
//! | `ReadMostlyLock` | No reader meets a writer, and no writer gets in between two guards that overlap |
//! | `Condvar`, with one mutex and with three kinds at once; `PiCondvar` | Items are conserved; the notify calls' counts add up to the wake-ups |
//! | `Semaphore`, `Monitor`, the shared locks | Permits and items are conserved and never overdrawn; a condition holds when its wait ends |
//! | Channels, `Select` | Each item is delivered once; a select does one operation and keeps its other items |
//! | `Cancel` | It ends every wait with it or a descendant; such a wait uses up no permit, item or notification |
//! | `AsyncMutex`, and tasks on the semaphore, channels and tokens | The same as for threads, though futures are dropped at any point |
//! | `park` | `unpark` reports a delivery exactly when `park` does |
//! | `Barrier`, `Once` | Nobody leaves early; one leader; one closure returns, however many panic first |
//!
//! `park`, `Barrier`, `Once`, the spin locks, channels and tokens are not carried over a fork.

mod async_mutex;
mod cancel;
mod channel;
mod condvar;
mod monitor;
mod mutex;
mod park;
mod read_mostly;
mod rwlock;
mod semaphore;
mod shared;

use std::ops::Range;
use std::sync::LazyLock;

use futexkit::{checked, raw};

use crate::worker::Worker;
use mutex::{Fair, Reentrant, Spin, Timed};

/// Which side of a fork a call returned on.
#[derive(PartialEq)]
pub enum Side {
    Parent,
    Child,
}

pub trait Scene: Send + Sync {
    fn operate(&self, worker: &mut Worker);

    /// With no operation running: checks that all is idle and nothing is missing, and closes
    /// the ledgers. Returns their entries.
    fn settle(&self) -> u64;

    /// Runs `fork` with everything held that a child needs. Only for [`Fork::Held`].
    fn hold(&self, _fork: &mut dyn FnMut() -> Side) -> Side {
        unreachable!("this scene is not held over a fork")
    }

    /// The addresses of the lock words and their data.
    fn memory(&self) -> Range<usize> {
        memory_of(self)
    }
}

pub fn memory_of<T: ?Sized>(value: &T) -> Range<usize> {
    let start = std::ptr::from_ref(value).addr();
    start..start + size_of_val(value)
}

/// How a forked child comes to use a scene.
#[derive(Clone, Copy, PartialEq)]
pub enum Fork {
    /// The forking thread holds it.
    Held,
    /// The parent goes on using the same one.
    Shared,
    Unused,
}

pub struct Entry {
    pub name: &'static str,
    /// Roughly what a contended operation costs. A round has fewer of the dear ones.
    pub cost: usize,
    pub fork: Fork,
    pub scene: Box<dyn Scene>,
}

fn entry<S: Scene + Default + 'static>(name: &'static str, cost: usize, fork: Fork) -> Entry {
    Entry {
        name,
        cost,
        fork,
        scene: Box::new(S::default()),
    }
}

pub static SCENES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    use Fork::{Held, Shared, Unused};
    vec![
        entry::<Timed<raw::TwoPhase>>("mutex", 1, Held),
        entry::<Fair<raw::TwoPhase>>("mutex-fair", 4, Held),
        entry::<Fair<raw::TwoPhase<raw::Rounds<0>>>>("mutex-no-spin", 4, Held),
        entry::<Timed<raw::Bit31>>("bit31", 2, Held),
        entry::<Fair<raw::Queue>>("queue", 32, Held),
        entry::<Timed<raw::Asymmetric>>("asymmetric", 2, Held),
        entry::<Timed<raw::Pi>>("pi", 64, Held),
        entry::<Reentrant>("reentrant", 2, Held),
        entry::<rwlock::Modes<raw::RwLock>>("rwlock", 4, Held),
        entry::<read_mostly::Spells>("read-mostly", 32, Held),
        entry::<condvar::OneMutex>("condvar", 8, Held),
        entry::<condvar::ThreeMutexes>("condvar-3-mutexes", 64, Held),
        entry::<condvar::Inheriting>("pi-condvar", 128, Held),
        entry::<semaphore::Permits<false>>("semaphore", 4, Held),
        entry::<monitor::Pool>("monitor", 32, Held),
        entry::<park::Baton>("park", 64, Unused),
        entry::<shared::Pools>("shared", 16, Shared),
        entry::<Fair<checked::raw::TwoPhase>>("checked-mutex", 8, Held),
        entry::<rwlock::Modes<checked::raw::RwLock>>("checked-rwlock", 16, Held),
        entry::<Spin>("spin", 256, Unused),
        entry::<channel::Circuit>("channel", 32, Unused),
        entry::<channel::Rendezvous>("channel-unbuffered", 128, Unused),
        entry::<channel::Selects>("select", 128, Unused),
        entry::<cancel::Tokens>("cancel", 128, Unused),
        entry::<async_mutex::Exclusive>("async-mutex", 8, Held),
        entry::<semaphore::Permits<true>>("async-semaphore", 8, Held),
    ]
});

/// The number of the scene called `name`, if it can be held.
pub fn forkable(name: &str) -> Result<usize, String> {
    let held = || {
        SCENES
            .iter()
            .enumerate()
            .filter(|(_, e)| e.fork == Fork::Held)
    };
    let found = held().find(|(_, entry)| entry.name == name);
    found.map(|(index, _)| index).ok_or_else(|| {
        let names: Vec<_> = held().map(|(_, entry)| entry.name).collect();
        format!("choose from {}", names.join(", "))
    })
}
