//! The reader-writer locks and the rest of the family, for each library that has them.

use std::cell::Cell;
use std::ops::DerefMut;
use std::sync::{self as std_sync, Arc};

use futexkit::shared::Segment;

use super::{Pi, posix, pthread};
use crate::condvar::{Event, Guarded, even_queue};
use crate::erased::{self, Access, Hold};
use crate::family::{Barrier, Once, Semaphore, barrier, convoy, hand_off, once, pool};
use crate::harness::Aligned;
use crate::mutex::{self, Counter, Plain};
use crate::service::{turns, wake_nobody};
use crate::{Contender, Data, Error, Pair, Primitive, ReadWrite, Scene};

pub(super) fn ours(contender: Contender) -> Contender {
    contender
        .and(Scene::HandOff, hand_off::<futexkit::Semaphore>)
        .and(Scene::Pool, pool::<futexkit::Semaphore>)
        .and(Scene::Barrier, barrier::<futexkit::Barrier>)
        .and(Scene::Pi, mutex::run::<Plain<Pi>>)
        .and(Scene::Shared, mutex::run::<Segment<u64>>)
        .and(
            Scene::Reentrant,
            mutex::run::<futexkit::ReentrantMutex<Cell<u64>>>,
        )
        .and(Scene::Once, once::<futexkit::Once>)
        .and(Scene::Monitor, even_queue::<Monitor>)
        .and(Scene::Turns, turns::<Monitor>)
        .and(Scene::Convoy, convoy::<futexkit::Semaphore>)
        .and(Scene::Wake, wake_nobody)
        .and_hold(
            Primitive::Semaphore,
            erased::semaphore::<futexkit::Semaphore>,
        )
}

pub(super) fn of_libc(contender: Contender) -> Contender {
    use posix::{INHERITING, RECURSIVE, ROBUST_SHARED, Special};
    contender
        .and_rwlock::<posix::PthreadRwLock>()
        .and(Scene::HandOff, hand_off::<posix::Sem>)
        .and(Scene::Pool, pool::<posix::Sem>)
        .and(Scene::Barrier, barrier::<posix::PthreadBarrier>)
        .and(Scene::Pi, mutex::run::<Special<INHERITING>>)
        .and(Scene::Shared, mutex::run::<Special<ROBUST_SHARED>>)
        .and(Scene::Reentrant, mutex::run::<Special<RECURSIVE>>)
        .and(Scene::Once, once::<posix::PthreadOnce>)
        .and(Scene::Monitor, even_queue::<pthread::Normal>)
        .and(Scene::Turns, turns::<pthread::Normal>)
        .and(Scene::Convoy, convoy::<posix::Sem>)
        .and_hold(Primitive::Semaphore, erased::semaphore::<posix::Sem>)
}

pub(super) fn of_std(contender: Contender) -> Contender {
    contender
        .and_rwlock::<std_sync::RwLock<Pair>>()
        .and(Scene::Barrier, barrier::<std_sync::Barrier>)
        .and(Scene::Once, once::<std_sync::Once>)
}

/// `RwLock`, written to by way of an upgradable read.
pub(super) fn upgradable() -> Result<Box<dyn Hold>, Error> {
    let lock = futexkit::RwLock::new(());
    erased::held_by(move |access, body| match access {
        Access::Read => {
            let _held = lock.read();
            body();
        }
        Access::Write => {
            let _held = futexkit::RwLockUpgradableReadGuard::upgrade(lock.upgradable_read());
            body();
        }
    })
}

/// Implements [`ReadWrite`] for `$lock`, whose guards `$unwrap` gets at.
macro_rules! read_write {
    ($lock:ty $(, $unwrap:ident)?) => {
        impl ReadWrite for $lock {
            #[inline(always)]
            fn reading<R>(&self, f: impl FnOnce(&Pair) -> R) -> R {
                f(&self.read()$(.$unwrap())?)
            }

            #[inline(always)]
            fn writing<R>(&self, f: impl FnOnce(&Pair) -> R) -> R {
                f(&self.write()$(.$unwrap())?)
            }
        }
    };
}

read_write!(futexkit::RwLock<Pair>);
read_write!(futexkit::ReadMostlyLock<Pair>);
read_write!(std_sync::RwLock<Pair>, unwrap);
#[cfg(feature = "parking_lot")]
read_write!(parking_lot::RwLock<Pair>);
#[cfg(feature = "parking_lot")]
read_write!(parking_lot_012::RwLock<Pair>);
#[cfg(feature = "crossbeam")]
read_write!(crossbeam_utils::sync::ShardedLock<Pair>, unwrap);

/// Implements [`Barrier`] and [`Once`] for a crate that has std's names.
macro_rules! barrier_and_once {
    ($krate:ident) => {
        impl Barrier for $krate::Barrier {
            fn of(threads: usize) -> Result<Self, Error> {
                Ok(Self::new(threads))
            }

            #[inline(always)]
            fn meet(&self) -> bool {
                self.wait().is_leader()
            }
        }

        impl Once for $krate::Once {
            fn fresh() -> Self {
                Self::new()
            }

            #[inline(always)]
            fn call(&self, body: extern "C" fn()) {
                self.call_once(|| body());
            }
        }
    };
}

barrier_and_once!(futexkit);
barrier_and_once!(std_sync);

impl Semaphore for futexkit::Semaphore {
    fn holding(permits: usize) -> Result<Self, Error> {
        Ok(Self::new(permits))
    }

    #[inline(always)]
    fn take(&self) {
        self.acquire();
    }

    #[inline(always)]
    fn give(&self) {
        self.release();
    }

    fn permits(&self) -> u64 {
        self.available_permits() as u64
    }
}

impl Counter for futexkit::ReentrantMutex<Cell<u64>> {
    fn zero() -> Result<Self, Error> {
        Ok(Self::default())
    }

    #[inline(always)]
    fn locked<R>(&self, f: impl FnOnce(&mut u64) -> R) -> R {
        let (_outer, inner) = (self.lock(), self.lock());
        let mut count = inner.get();
        let result = f(&mut count);
        inner.set(count);
        result
    }
}

impl Counter for Segment<u64> {
    fn zero() -> Result<Self, Error> {
        Self::anonymous(&0)
            .map_err(|error| Error::Create("a segment", std::io::Error::other(error)))
    }

    #[inline(always)]
    fn locked<R>(&self, f: impl FnOnce(&mut u64) -> R) -> R {
        self.mutex().lock().expect("no owner dies").with(f)
    }
}

struct Monitor;

impl Guarded for Monitor {
    type State<T: Data> = Aligned<futexkit::Monitor<T>>;

    fn create<T: Data>() -> Arc<Self::State<T>> {
        Arc::default()
    }

    #[inline(always)]
    fn when<T: Data>(
        monitor: &Self::State<T>,
        _: Event,
        ready: impl Fn(&T) -> bool + Send + Sync,
    ) -> impl DerefMut<Target = T> {
        monitor.0.lock_when(ready)
    }
}
