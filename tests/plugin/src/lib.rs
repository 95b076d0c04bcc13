//! Code that the tests run twice over: linked in, and loaded with a second copy of futexkit.

use futexkit::{
    AsymmetricMutex, Barrier, Condvar, Monitor, Mutex, Once, PiMutex, QueueMutex, ReentrantMutex,
    RwLock, Semaphore,
};
use std::cell::Cell;

/// One of each lock.
#[derive(Debug, Default)]
#[expect(missing_docs, reason = "the types say it")]
pub struct Locks {
    pub mutex: Mutex<u32>,
    pub queue: QueueMutex<u32>,
    pub asymmetric: AsymmetricMutex<u32>,
    pub pi: PiMutex<u32>,
    pub reentrant: ReentrantMutex<Cell<u32>>,
    pub rwlock: RwLock<u32>,
    pub read_mostly: futexkit::ReadMostlyLock<u32>,
    pub monitor: Monitor<u32>,
    pub semaphore: Semaphore,
    pub condvar: Condvar,
    pub once: Once,
}

/// The functions of one copy.
#[derive(Clone, Copy, Debug)]
pub struct Calls {
    /// Whether the reentrant mutex admits the caller.
    pub enters: fn(&Locks) -> bool,
    /// Takes each lock in turn, and adds one to its count.
    pub count: fn(&Locks),
    /// Reads the read-mostly lock until readers need no fence, and then calls the function as one.
    pub read: fn(&Locks, &dyn Fn()),
    /// Whether the read-mostly lock admits a writer at once.
    pub writes: fn(&Locks) -> bool,
    /// Waits at the barrier.
    pub meet: fn(&Barrier),
    /// Waits for a permit, for a notification and for the `Once`.
    pub wait: fn(&Locks),
}

/// This copy's.
#[unsafe(no_mangle)]
pub static CALLS: Calls = Calls {
    enters: |locks| locks.reentrant.try_lock().is_some(),
    count,
    read: |locks, meanwhile| {
        // SAFETY: nothing is unlocked.
        while !format!("{:?}", unsafe { locks.read_mostly.raw() }).contains("light") {
            (0..1000).for_each(|_| drop(locks.read_mostly.read()));
        }
        let _guard = locks.read_mostly.read();
        meanwhile();
    },
    writes: |locks| locks.read_mostly.try_write().is_some(),
    meet: |barrier| _ = barrier.wait(),
    wait: |locks| {
        locks.semaphore.acquire();
        locks.condvar.wait(&mut locks.mutex.lock());
        locks.once.wait();
    },
};

/// Slowly, so that the others sleep, and so that a second owner would lose an update.
fn next(count: u32) -> u32 {
    std::thread::sleep(std::time::Duration::from_micros(100));
    count + 1
}

fn count(locks: &Locks) {
    let bump = |count: &mut u32| *count = next(*count);
    bump(&mut locks.mutex.lock());
    bump(&mut locks.queue.lock());
    bump(&mut locks.asymmetric.lock());
    bump(&mut locks.pi.lock());
    bump(&mut locks.rwlock.write());
    bump(&mut locks.read_mostly.write());
    bump(&mut locks.monitor.lock());
    locks.reentrant.lock().update(next);
}
