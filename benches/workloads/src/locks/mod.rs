//! The locks that can be measured.
//!
//! A lock with parking_lot's API takes two lines: a `rust_lock!` and an entry in [`contenders`].
//!
//! The Rust locks inline into the loop. pthread, nsync and Abseil are calls into shared libraries, as
//! they are for their users. Abseil is reached through a shim built with `NDEBUG`, which adds one jump
//! and turns deadlock detection off; the library itself is as the distribution built it.
//!
//! For `cargo bench`, name a peer as in `--features futexkit-workloads/usync`.

#[cfg(feature = "abseil")]
mod abseil;
mod channels;
mod family;
mod foreign;
pub(crate) mod linkage;
#[cfg(feature = "nsync")]
mod nsync;
mod posix;
mod pthread;
#[cfg(feature = "tokio")]
mod tasks;

use std::sync as std_sync;
use std::time::Duration;

use crate::Role::{Ours, Peer};
use crate::mutex::{self, Plain};
use crate::{Contender, Data, Lock, Pair, Primitive, Scene, TimedWait, Wait, erased};

/// The spin locks, with the condvar that they use.
mod spin {
    pub use futexkit::{Condvar, spin::*};
}

/// Implements [`TimedWait`] for a lock with parking_lot's API.
macro_rules! timed_wait {
    ($name:ident) => {
        impl TimedWait for $name {
            fn wait_for<'a, T: Data>(
                condvar: &Self::Condvar,
                mut guard: Self::Guard<'a, T>,
                time: Duration,
            ) -> Self::Guard<'a, T> {
                condvar.wait_for(&mut guard, time);
                guard
            }
        }
    };
}

/// Declares `$name` for `$krate::$mutex`, its guard `$krate::$guard` and `$krate::Condvar`.
/// The long form is for an API that differs from parking_lot's in how it locks and waits.
macro_rules! rust_lock {
    ($name:ident, $krate:ident, $mutex:ident, $guard:ident) => {
        rust_lock!(
            $name,
            $krate,
            $mutex,
            $guard,
            |mutex| mutex.lock(),
            |condvar, guard| {
                let mut guard = guard;
                condvar.wait(&mut guard);
                guard
            }
        );
    };
    ($name:ident, $krate:ident, $mutex:ident, $guard:ident,
     |$m:ident| $lock:expr, |$c:ident, $g:ident| $wait:expr) => {
        struct $name;

        impl Lock for $name {
            type Mutex<T: Data> = $krate::$mutex<T>;
            type Guard<'a, T: Data> = $krate::$guard<'a, T>;

            fn mutex<T: Data>() -> Self::Mutex<T> {
                Default::default()
            }

            #[inline(always)]
            fn lock<T: Data>($m: &Self::Mutex<T>) -> Self::Guard<'_, T> {
                $lock
            }
        }

        impl Wait for $name {
            type Condvar = $krate::Condvar;

            #[inline(always)]
            fn wait<'a, T: Data>($c: &Self::Condvar, $g: Self::Guard<'a, T>) -> Self::Guard<'a, T> {
                $wait
            }

            #[inline(always)]
            fn notify_one(condvar: &Self::Condvar) {
                condvar.notify_one();
            }

            #[inline(always)]
            fn notify_all(condvar: &Self::Condvar) {
                condvar.notify_all();
            }
        }
    };
}

rust_lock!(TwoPhase, futexkit, Mutex, MutexGuard);
rust_lock!(Asymmetric, futexkit, AsymmetricMutex, AsymmetricMutexGuard);
rust_lock!(Bit31, futexkit, Bit31Mutex, Bit31MutexGuard);
rust_lock!(Queue, futexkit, QueueMutex, QueueMutexGuard);
rust_lock!(Pi, futexkit, PiMutex, PiMutexGuard);
rust_lock!(Tas, spin, TasMutex, TasMutexGuard);
rust_lock!(Ttas, spin, TtasMutex, TtasMutexGuard);
rust_lock!(Cas, spin, CasMutex, CasMutexGuard);
rust_lock!(Ticket, spin, TicketMutex, TicketMutexGuard);
rust_lock!(Yield, spin, YieldMutex, YieldMutexGuard);
rust_lock!(SignalSafe, spin, SignalSafeMutex, SignalSafeMutexGuard);
rust_lock!(
    Std,
    std_sync,
    Mutex,
    MutexGuard,
    |mutex| mutex.lock().expect("no workload panics"),
    |condvar, guard| condvar.wait(guard).expect("no workload panics")
);
#[cfg(feature = "parking_lot")]
rust_lock!(ParkingLot013, parking_lot, Mutex, MutexGuard);
#[cfg(feature = "parking_lot")]
rust_lock!(ParkingLot012, parking_lot_012, Mutex, MutexGuard);
#[cfg(feature = "usync")]
rust_lock!(Usync, usync, Mutex, MutexGuard);

timed_wait!(TwoPhase);
#[cfg(feature = "parking_lot")]
timed_wait!(ParkingLot013);
#[cfg(feature = "parking_lot")]
timed_wait!(ParkingLot012);

impl TimedWait for Std {
    fn wait_for<'a, T: Data>(
        condvar: &Self::Condvar,
        guard: Self::Guard<'a, T>,
        time: Duration,
    ) -> Self::Guard<'a, T> {
        condvar
            .wait_timeout(guard, time)
            .expect("no workload panics")
            .0
    }
}

/// `Mutex` as it is for the threads that find every place for a spinner taken.
struct NoSpin;

type NeverSpins = futexkit::raw::TwoPhase<futexkit::raw::Rounds<0>>;

impl Lock for NoSpin {
    type Mutex<T: Data> = lock_api::Mutex<NeverSpins, T>;
    type Guard<'a, T: Data> = lock_api::MutexGuard<'a, NeverSpins, T>;

    fn mutex<T: Data>() -> Self::Mutex<T> {
        Default::default()
    }

    #[inline(always)]
    fn lock<T: Data>(mutex: &Self::Mutex<T>) -> Self::Guard<'_, T> {
        mutex.lock()
    }
}

/// The peer that ratios are taken against.
pub const BASELINE: &str = "pthread";

/// The C library's interface as futexkit's preload serves it. It exists only under the preload.
pub const PRELOAD: &str = "preload";

/// The name of [`spin_off`].
pub const SPIN_OFF: &str = "spin-off";

/// Each peer that needs a cargo feature, and that feature.
pub const OPTIONAL_PEERS: &[(&str, &str)] = &[
    ("parking_lot-0.13", "parking_lot"),
    ("parking_lot-0.12", "parking_lot"),
    ("usync", "usync"),
    ("ShardedLock", "crossbeam"),
    ("crossbeam-channel", "crossbeam"),
    ("flume", "flume"),
    ("kanal", "kanal"),
    ("tokio", "tokio"),
    ("async-lock", "tokio"),
    ("async-channel", "tokio"),
    ("nsync", "nsync"),
    ("abseil", "abseil"),
];

/// The locks that never sleep. Only the `textbook` suite runs them unasked.
pub fn spin_contenders() -> Vec<Contender> {
    [
        Contender::with_condvar::<Tas>("TasMutex", Ours),
        Contender::with_condvar::<Ttas>("TtasMutex", Ours),
        Contender::with_condvar::<Cas>("CasMutex", Ours),
        Contender::with_condvar::<Ticket>("TicketMutex", Ours),
        Contender::with_condvar::<Yield>("YieldMutex", Ours),
        Contender::with_condvar::<SignalSafe>("SignalSafeMutex", Ours),
    ]
    .map(Contender::spinning)
    .into()
}

/// futexkit's usual lock for each cell, in a process where spinning is disabled.
pub fn spin_off() -> Contender {
    let all = contenders();
    ["Mutex", "ReadMostlyLock", "RwLock", "futexkit"]
        .iter()
        .flat_map(|&name| all.iter().find(|lock| lock.name == name).copied())
        .fold(Contender::named(SPIN_OFF, Ours), Contender::or)
}

pub(crate) fn of_std() -> Contender {
    channels::of_std(family::of_std(Contender::with_timeouts::<Std>("std", Peer)))
}

/// Every other lock in this build.
pub fn contenders() -> Vec<Contender> {
    let pthread = family::of_libc(Contender::with_timeouts::<pthread::Normal>(BASELINE, Peer));
    let futexkit = channels::ours(family::ours(Contender::named("futexkit", Ours)));
    #[cfg(feature = "tokio")]
    let futexkit = futexkit
        .and_task_locks::<tasks::Ours>()
        .and_task_channel::<tasks::Ours>();
    #[cfg(feature = "flume")]
    let flume = channels::of_flume(Contender::named("flume", Peer));
    #[cfg(all(feature = "flume", feature = "tokio"))]
    let flume = flume.and_task_channel::<tasks::Flume>();
    let mut all = vec![
        Contender::with_timeouts::<TwoPhase>("Mutex", Ours),
        Contender::with_condvar::<Bit31>("Bit31Mutex", Ours),
        Contender::with_condvar::<Queue>("QueueMutex", Ours),
        Contender::with_condvar::<Asymmetric>("AsymmetricMutex", Ours),
        Contender::named("NoSpinMutex", Ours).and(Scene::BusyOwner, mutex::run::<Plain<NoSpin>>),
        Contender::named("RwLock", Ours)
            .and_rwlock::<futexkit::RwLock<Pair>>()
            .and_hold(Primitive::Upgradable, family::upgradable),
        Contender::named("ReadMostlyLock", Ours)
            .and_read_mostly::<futexkit::ReadMostlyLock<Pair>>()
            .and_hold(
                Primitive::ReadMostly,
                erased::rwlock::<futexkit::ReadMostlyLock<Pair>>,
            ),
        futexkit,
        pthread,
        #[cfg(target_env = "gnu")]
        Contender::with_condvar::<pthread::Adaptive>("pthread-adaptive", Peer),
        of_std(),
        #[cfg(feature = "parking_lot")]
        Contender::with_timeouts::<ParkingLot013>("parking_lot-0.13", Peer)
            .and_rwlock::<parking_lot::RwLock<Pair>>(),
        #[cfg(feature = "parking_lot")]
        Contender::with_timeouts::<ParkingLot012>("parking_lot-0.12", Peer)
            .and_rwlock::<parking_lot_012::RwLock<Pair>>(),
        #[cfg(feature = "usync")]
        Contender::with_condvar::<Usync>("usync", Peer),
        #[cfg(feature = "crossbeam")]
        Contender::named("ShardedLock", Peer)
            .and_read_mostly::<crossbeam_utils::sync::ShardedLock<Pair>>(),
        #[cfg(feature = "crossbeam")]
        channels::of_crossbeam(Contender::named("crossbeam-channel", Peer)),
        #[cfg(feature = "flume")]
        flume,
        #[cfg(feature = "kanal")]
        channels::of_kanal(Contender::named("kanal", Peer)),
        #[cfg(feature = "tokio")]
        Contender::named("tokio", Peer)
            .and_task_locks::<tasks::Tokio>()
            .and_task_channel::<tasks::Tokio>(),
        #[cfg(feature = "tokio")]
        Contender::named("async-lock", Peer).and_task_locks::<tasks::Smol>(),
        #[cfg(feature = "tokio")]
        Contender::named("async-channel", Peer).and_task_channel::<tasks::Smol>(),
        #[cfg(feature = "nsync")]
        Contender::with_condvar::<nsync::Nsync>("nsync", Peer),
        #[cfg(feature = "abseil")]
        Contender::with_condvar::<abseil::Abseil>("abseil", Peer),
    ];
    if linkage::is_preloaded() {
        let ours = all.partition_point(|lock| lock.role == Ours);
        all.insert(ours, Contender::named(PRELOAD, Ours).or(pthread));
    }
    all
}
