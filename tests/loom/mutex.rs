//! Scenes for any mutex. Each lock's module picks its scenes and their bounds.

use std::sync::Arc;
use std::time::Duration;

use futexkit::lock_api::{Mutex, MutexGuard, RawMutex, RawMutexTimed};
use futexkit_sys::os::{Model, Question, Report, futex_calls, settle};

use crate::support::{Data, Doomed, LONG, assert_some_change, spawn};

pub trait Lock: RawMutexTimed<Duration = Duration> + Send + Sync + 'static {}
impl<R: RawMutexTimed<Duration = Duration> + Send + Sync + 'static> Lock for R {}

/// What one thread does. Returns how often it added one to the data.
pub type Actor<R> = fn(&Mutex<R, Data>) -> u32;

/// How the first owner lets go.
pub type Unlock<R> = fn(MutexGuard<'_, R, Data>);

pub fn unlock<R: RawMutex>(guard: MutexGuard<'_, R, Data>) {
    drop(guard);
}

pub fn idle<R: Lock>(_: &Mutex<R, Data>) -> u32 {
    0
}

pub fn locks<R: Lock>(mutex: &Mutex<R, Data>) -> u32 {
    mutex.lock().bump();
    1
}

pub fn locks_twice<R: Lock>(mutex: &Mutex<R, Data>) -> u32 {
    locks(mutex) + locks(mutex)
}

pub fn tries<R: Lock>(mutex: &Mutex<R, Data>) -> u32 {
    mutex.try_lock().map(|data| data.bump()).is_some().into()
}

pub fn may_time_out<R: Lock>(mutex: &Mutex<R, Data>) -> u32 {
    let guard = mutex.try_lock_for(LONG);
    guard.map(|data| data.bump()).is_some().into()
}

/// Every actor starts at once, on a free lock.
pub fn race<R: Lock>(model: Model, actors: &[Actor<R>]) -> Report {
    let actors = actors.to_vec();
    model.check(move || {
        let mutex = Arc::new(Mutex::new(Data::new()));
        assert_at_rest(&mutex, run_at_once(&mutex, &actors));
    })
}

/// Runs the first actor here and each other on a new thread. Returns their sum.
pub fn run_at_once<R: Lock>(mutex: &Arc<Mutex<R, Data>>, actors: &[Actor<R>]) -> u32 {
    let others = Vec::from_iter(actors[1..].iter().map(|&actor| spawn(mutex, actor)));
    let own = actors[0](mutex);
    own + others.into_iter().map(|other| other.join()).sum::<u32>()
}

/// The lock is held until `sleepers` have gone to sleep for it in turn. Its owner
/// then calls `unlock` and goes on as `then`, while `latecomers` start.
pub fn release<R: Lock>(
    model: Model,
    sleepers: &[Actor<R>],
    unlock: Unlock<R>,
    then: Actor<R>,
    latecomers: &[Actor<R>],
) -> Report {
    let (sleepers, latecomers) = (sleepers.to_vec(), latecomers.to_vec());
    model.check(move || {
        let mutex = Arc::new(Mutex::new(Data::new()));
        let guard = mutex.lock();
        let mut others = Vec::new();
        for &actor in &sleepers {
            others.push(spawn(&mutex, actor));
            settle();
        }
        others.extend(latecomers.iter().map(|&actor| spawn(&mutex, actor)));
        guard.bump();
        unlock(guard);
        let own = 1 + then(&mutex);
        let others: u32 = others.into_iter().map(|other| other.join()).sum();
        assert_at_rest(&mutex, own + others);
    })
}

pub fn assert_at_rest<R: Lock>(mutex: &Mutex<R, Data>, total: u32) {
    let calls = futex_calls();
    let seen = mutex.try_lock().expect("the lock was left held").get();
    assert_eq!(seen, total, "an update was lost");
    assert_eq!(futex_calls(), calls, "an idle lock made a system call");
}

/// The second owner drops the lock while the first may still be in `unlock`.
pub fn next_owner_frees<R: Lock>(model: Model, unlock: Unlock<R>) -> Report {
    model.check(move || {
        let mutex = Arc::new(Doomed::new(Mutex::<R, _>::new(Data::new())));
        let guard = mutex.get().lock();
        let next = spawn(&mutex, |mutex| {
            assert_eq!(mutex.get().lock().get(), 1);
            // SAFETY: the only call.
            unsafe { mutex.free() };
        });
        guard.bump();
        unlock(guard);
        next.join();
    })
}

/// Two threads may look again in place of any sleep. `takes` tells the change that acquires.
pub fn spinner_acquires<R: Lock>(model: Model, takes: fn(u32, u32) -> bool) {
    let model = model.decisions(2, &[Question::Spin]);
    let report = release::<R>(model, &[], unlock, locks, &[locks]);
    assert_some_change(&report.after(Question::Spin), "a spinner acquires", takes);
}

/// The models that every mutex must pass, with the preemptions for two threads and
/// for three.
macro_rules! common_models {
    ($lock:ty, $two:literal, $three:literal) => {
        const TWO: futexkit_sys::os::Model = futexkit_sys::os::Model::preemptions($two);
        const THREE: futexkit_sys::os::Model = futexkit_sys::os::Model::preemptions($three);

        /// For the longest scenes.
        const CROWDED: futexkit_sys::os::Model = THREE.spurious_wakes(0).stale_reads(0);

        #[test]
        fn two_threads() {
            race::<$lock>(TWO, &[locks_twice, locks]);
        }

        #[test]
        fn three_threads() {
            race::<$lock>(THREE, &[locks, locks, locks]);
        }

        #[test]
        fn try_lock_meets_a_timeout() {
            release::<$lock>(TWO, &[may_time_out], unlock, tries, &[]);
        }

        #[test]
        fn timed_out_waiter_strands_nobody() {
            let model = THREE.spurious_wakes(0);
            release::<$lock>(model, &[], unlock, idle, &[may_time_out, locks]);
        }

        #[test]
        fn waiter_woken_after_its_deadline_strands_nobody() {
            let model = CROWDED.waits_take($crate::support::LONG);
            release::<$lock>(model, &[may_time_out, locks], unlock, tries, &[]);
        }

        #[test]
        fn next_owner_may_free_it() {
            next_owner_frees::<$lock>(TWO, unlock);
        }
    };
}
pub(crate) use common_models;
