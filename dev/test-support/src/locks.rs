//! The list of locks, the macros that turn plain functions into watched tests, and common scenes.

use crate::threads::{Watched, join_all, sleeper, spawn, timed_sleeper};
use crate::{eventually, leak};
use futexkit::Condvar;
use futexkit::lock_api::{Mutex, RawMutex, RawMutexFair, RawMutexTimed};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

/// `for_locks!(ability: f, g)` tests the generic `f` and `g` with every lock that has the ability.
///
/// | Ability | The lock |
/// |---|---|
/// | `any` | is a [`Lock`] |
/// | `quiet` | makes no system call when nobody waits |
/// | `sleeping` | is a [`TimedLock`] whose waiters sleep |
/// | `freeable` | also may be freed by its next owner at once |
/// | `fair` | is a [`FairLock`] and bounds starvation |
/// | `fifo` | also serves strictly in order of arrival |
///
/// `for_locks!(ability + checked: f, g)` adds the checked mutexes.
#[macro_export]
macro_rules! for_locks {
    ($need:ident $(+ $checked:ident)?: $($test:ident),+ $(,)?) => {
        mod $need {
            use futexkit::raw::*;
            $crate::for_locks!(@ $($checked)? $need [$($test)+]);
            $crate::for_locks!(@each $need [$($test)+]
                asymmetric: Asymmetric, [quiet sleeping];
                bit31: Bit31, [quiet sleeping freeable];
                pi: Pi, [quiet sleeping freeable];
                two_phase: TwoPhase, [quiet sleeping freeable fair];
                two_phase_no_spin: TwoPhase<Rounds<0>>, [quiet sleeping freeable fair];
                two_phase_fixed_spin: TwoPhase<Rounds<4>>, [quiet sleeping freeable fair];
                queue: Queue, [quiet sleeping freeable fair fifo];
            );
            #[cfg(feature = "spin")]
            $crate::for_locks!(@each $need [$($test)+]
                spin_tas: futexkit::spin::raw::TestAndSet, [quiet];
                spin_ttas: futexkit::spin::raw::TestAndTestAndSet, [quiet];
                spin_cas: futexkit::spin::raw::CompareAndSwap, [quiet];
                spin_ticket: futexkit::spin::raw::Ticket, [quiet];
                spin_yield: futexkit::spin::raw::Yielding, [quiet];
                spin_signal_safe: futexkit::spin::raw::SignalSafe, [];
            );
        }
    };
    (@ $need:ident $tests:tt) => {};
    (@checked $need:ident $tests:tt) => {
        #[cfg(feature = "checked")]
        $crate::for_locks!(@each $need $tests
            checked_asymmetric: futexkit::checked::raw::Asymmetric, [sleeping];
            checked_bit31: futexkit::checked::raw::Bit31, [sleeping];
            checked_pi: futexkit::checked::raw::Pi, [sleeping];
            checked_two_phase: futexkit::checked::raw::TwoPhase, [sleeping];
            checked_queue: futexkit::checked::raw::Queue, [sleeping];
        );
    };
    (@each $need:ident $tests:tt $($name:ident: $raw:ty, $has:tt;)+) => {
        $($crate::for_locks!(@if $need $has { for_locks!(@tests $name $raw, $tests); });)+
    };
    (@if any $has:tt { $($then:tt)* }) => { $($then)* };
    (@if quiet [quiet $($rest:tt)*] { $($then:tt)* }) => { $($then)* };
    (@if sleeping [sleeping $($rest:tt)*] { $($then:tt)* }) => { $($then)* };
    (@if freeable [freeable $($rest:tt)*] { $($then:tt)* }) => { $($then)* };
    (@if fair [fair $($rest:tt)*] { $($then:tt)* }) => { $($then)* };
    (@if fifo [fifo $($rest:tt)*] { $($then:tt)* }) => { $($then)* };
    (@if $need:ident [$other:tt $($rest:tt)*] $then:tt) => {
        $crate::for_locks!(@if $need [$($rest)*] $then);
    };
    (@if $need:ident [] $then:tt) => {};
    (@tests $name:ident $raw:ty, [$($test:ident)+]) => {
        mod $name {
            #[allow(unused_imports, reason = "the spin locks are named in full")]
            use super::*;
            $(#[test]
            fn $test() {
                $crate::watchdog(super::super::$test::<$raw>);
            })+
        }
    };
}

/// Tests each of the named functions, which take no lock type, under the watchdog.
#[macro_export]
macro_rules! watched {
    ($($test:ident),+ $(,)?) => {
        mod watched {
            $(#[test]
            fn $test() {
                $crate::watchdog(super::$test);
            })+
        }
    };
}

pub trait Lock: RawMutex + Send + Sync + 'static {}
impl<R: RawMutex + Send + Sync + 'static> Lock for R {}

pub trait TimedLock: Lock + RawMutexTimed<Duration = Duration, Instant = Instant> {}
impl<R: Lock + RawMutexTimed<Duration = Duration, Instant = Instant>> TimedLock for R {}

pub trait FairLock: TimedLock + RawMutexFair {}
impl<R: TimedLock + RawMutexFair> FairLock for R {}

/// A fresh counter for any thread to lock.
pub fn counter<R: Lock>() -> &'static Mutex<R, usize> {
    leak(Mutex::new(0))
}

/// Puts `count` threads to sleep on the held `mutex`, one by one. Each adds one to the counter and
/// returns the value that it found, which is its place in the order of service.
pub fn queue_up<R: Lock>(mutex: &'static Mutex<R, usize>, count: usize) -> Vec<Watched<usize>> {
    (0..count)
        .map(|_| sleeper(|| take_number(&mut mutex.lock())))
        .collect()
}

/// Adds one and returns the old value.
pub fn take_number(counter: &mut usize) -> usize {
    std::mem::replace(counter, *counter + 1)
}

/// Cuts `rounds` down for the ticket lock, where with more threads than CPUs each turn can cost
/// several time slices.
pub fn affordable<R: Lock>(rounds: usize) -> usize {
    let is_ticket = std::any::type_name::<R>().ends_with("::Ticket");
    if is_ticket { rounds.min(20) } else { rounds }
}

/// Has several threads fight over `mutex`, and fails if an update is lost.
pub fn contend<R: Lock>(mutex: &'static Mutex<R, usize>, rounds: usize) {
    const THREADS: usize = 4;
    let rounds = affordable::<R>(rounds);
    let gate = mutex.lock();
    let before = *gate;
    let work = move || {
        for round in 0..rounds {
            let mut guard = mutex.lock();
            let seen = *guard;
            if round % 512 == 0 {
                std::thread::sleep(Duration::from_micros(50));
            }
            *guard = seen + 1;
        }
    };
    let threads: Vec<_> = (0..THREADS).map(|_| spawn(work)).collect();
    drop(gate);
    join_all(threads);
    assert_eq!(*mutex.lock(), before + THREADS * rounds);
}

/// A counter with a condition variable.
pub struct Pair<R> {
    pub mutex: Mutex<R, usize>,
    pub condvar: Condvar,
}

impl<R: Lock> Pair<R> {
    pub fn fresh() -> &'static Self {
        leak(Self {
            mutex: Mutex::new(0),
            condvar: Condvar::new(),
        })
    }

    /// Waits once, with no predicate to hide a spurious wake-up, then takes a number.
    pub fn wait(&self) -> usize {
        let mut guard = self.mutex.lock();
        self.condvar.wait(&mut guard);
        take_number(&mut guard)
    }

    /// Waits once; true if notified.
    pub fn wait_until(&self, deadline: Instant) -> bool {
        !self
            .condvar
            .wait_until(&mut self.mutex.lock(), deadline)
            .timed_out()
    }

    /// A thread asleep in a wait like [`Self::wait`].
    pub fn waiter(&'static self) -> Watched<usize> {
        self.waiter_with(&self.mutex)
    }

    /// The same with any `mutex`. A sleep alone does not show that the thread has queued, as a
    /// checked mutex also takes locks that all tests share. Letting the mutex go does.
    pub fn waiter_with<M: Lock>(&'static self, mutex: &'static Mutex<M, usize>) -> Watched<usize> {
        let has_locked = leak(AtomicBool::new(false));
        let thread = spawn(|| {
            let mut guard = mutex.lock();
            has_locked.store(true, Release);
            self.condvar.wait(&mut guard);
            take_number(&mut guard)
        });
        eventually("the thread queues", || {
            has_locked.load(Acquire) && !mutex.is_locked()
        });
        thread.assert_sleeps();
        thread
    }

    /// `count` of them, in order of arrival.
    pub fn waiters(&'static self, count: usize) -> Vec<Watched<usize>> {
        (0..count).map(|_| self.waiter()).collect()
    }

    /// A thread asleep in, or already back from, [`Self::wait_until`].
    pub fn timed_waiter(&'static self, deadline: Instant) -> Watched<bool> {
        timed_sleeper(move || self.wait_until(deadline))
    }
}
