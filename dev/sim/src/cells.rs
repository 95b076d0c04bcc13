//! The cells, and the locks that run in each.

use futexkit::lock_api::RwLock;
use futexkit::{Monitor, raw};

use crate::baseline;
use crate::process::Body;
use crate::rivals::{go, parking_lot, sharded, standard};
use crate::scenes::{BaselineCondvars, Condvars, Load, OurCondvars, State};
use crate::scenes::{broadcast, mutex, ours, ping_pong, queue, rwlock, usual};

pub type Lock = (&'static str, fn(Load) -> Vec<Body>);

pub const BASELINE: &str = "baseline";

pub struct Cell {
    /// As in `futexkit bench`, without the number of threads.
    pub name: &'static str,
    pub locks: Locks,
    pub load: Load,
}

#[derive(Clone, Copy)]
pub struct Locks {
    /// The cell's primitive, and then those that run only when they are named.
    pub ours: &'static [Lock],
    /// The baseline is the first.
    pub rivals: &'static [Lock],
    /// Rivals only when they are named.
    pub guests: &'static [Lock],
}

impl Locks {
    const fn new(ours: &'static [Lock], rivals: &'static [Lock]) -> Self {
        Self {
            ours,
            rivals,
            guests: &[],
        }
    }

    pub fn all(self) -> impl Iterator<Item = Lock> {
        [self.ours, self.rivals, self.guests]
            .into_iter()
            .flatten()
            .copied()
    }
}

const MUTEX: Locks = Locks::new(
    &[
        ("Mutex", mutex::<raw::TwoPhase>),
        ("AsymmetricMutex", mutex::<raw::Asymmetric>),
        ("Bit31Mutex", mutex::<raw::Bit31>),
        ("QueueMutex", mutex::<raw::Queue>),
    ],
    &[
        (BASELINE, mutex::<baseline::Mutex>),
        ("std", mutex::<standard::Mutex>),
        ("parking_lot", mutex::<parking_lot::Mutex>),
        ("go", mutex::<go::Mutex>),
    ],
);

const ONE_WORD: [Lock; 2] = [
    (BASELINE, rwlock::<RwLock<baseline::RwLock, u64>>),
    ("std", rwlock::<RwLock<standard::RwLock, u64>>),
];
const SHARDED: Lock = ("sharded", rwlock::<sharded::RwLock>);
/// Whoever can spend a kilobyte on a sharded lock would pick `ReadMostlyLock`, so that has to beat it.
const RWLOCK: Locks = Locks {
    ours: &[("RwLock", rwlock::<futexkit::RwLock<u64>>)],
    rivals: &ONE_WORD,
    guests: &[SHARDED, ("no-lock", rwlock::<u64>)],
};
const READ_MOSTLY: Locks = Locks::new(
    &[("ReadMostlyLock", rwlock::<futexkit::ReadMostlyLock<u64>>)],
    &[ONE_WORD[0], ONE_WORD[1], SHARDED],
);

/// Go's runtime has no condvar. std's is the baseline's, but for the count that spares it empty wakes.
macro_rules! condvars {
    ($scene:ident, $name:literal, $ours:ty) => {
        Locks::new(
            &[($name, $scene::<$ours>)],
            &[
                (BASELINE, $scene::<BaselineCondvars>),
                (
                    "std",
                    $scene::<Condvars<standard::Mutex, baseline::Condvar>>,
                ),
                (
                    "parking_lot",
                    $scene::<Condvars<parking_lot::Mutex, parking_lot::Condvar>>,
                ),
            ],
        )
    };
}

const PING_PONG: Locks = condvars!(ping_pong, "Condvar", OurCondvars);
const QUEUE: Locks = condvars!(queue, "Condvar", OurCondvars);
const BROADCAST: Locks = condvars!(broadcast, "Condvar", OurCondvars);
const MONITOR: Locks = condvars!(queue, "Monitor", Monitor<State>);
const POOL: Locks = Locks::new(&[("Semaphore", ours::pool)], &[(BASELINE, usual::pool)]);
const HAND_OFF: Locks = Locks::new(
    &[("Semaphore", ours::hand_off)],
    &[(BASELINE, usual::hand_off)],
);
const BARRIER: Locks = Locks::new(&[("Barrier", ours::barrier)], &[(BASELINE, usual::barrier)]);

pub fn all() -> Vec<Cell> {
    let cell = |name, locks, load| Cell { name, locks, load };
    let lasting = |inside, outside| Load {
        inside,
        outside,
        ..Load::default()
    };
    let (tiny, short) = (lasting(0, 0), lasting(55, 135));
    let mix = |name, load, write_percent| {
        cell(
            name,
            RWLOCK,
            Load {
                write_percent,
                ..load
            },
        )
    };
    let paced = |pause| Load { pause, ..tiny };
    vec![
        cell("tiny", MUTEX, tiny),
        cell("short", MUTEX, short),
        cell(
            "apart",
            MUTEX,
            Load {
                apart: true,
                ..short
            },
        ),
        cell("light", MUTEX, lasting(20, 600)),
        cell("heavy", MUTEX, lasting(500, 100)),
        cell("mid", MUTEX, lasting(1_000, 2_000)),
        cell("long", MUTEX, lasting(36_000, 36_000)),
        cell("rare", MUTEX, lasting(100, 10_000)),
        cell("ping-pong", PING_PONG, tiny),
        cell("queue", QUEUE, tiny),
        cell("paced", QUEUE, paced(20_000)),
        cell("broadcast", BROADCAST, tiny),
        cell("sleepers", BROADCAST, paced(200_000)),
        mix("w0", short, 0),
        mix("w1", short, 1),
        mix("w10", short, 10),
        mix("w50", short, 50),
        mix("tiny-w0", tiny, 0),
        mix("tiny-w1", tiny, 1),
        mix("tiny-w10", tiny, 10),
        mix("tiny-w50", tiny, 50),
        mix("mid-w1", lasting(1_000, 2_000), 1),
        cell("read-mostly", READ_MOSTLY, short),
        cell(
            "read-mostly-w1",
            READ_MOSTLY,
            Load {
                write_percent: 1,
                ..short
            },
        ),
        cell("semaphore-pool", POOL, short),
        cell("semaphore-hand-off", HAND_OFF, tiny),
        cell("barrier", BARRIER, tiny),
        cell("monitor", MONITOR, tiny),
    ]
}
