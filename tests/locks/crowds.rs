//! A crowd of quick waiters gets past slow holders that lock again at once.
//!
//! Only a lock that serves in order bounds the holders' turns under any schedule. For the others,
//! the simulator's `order` tests count them.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::Mutex;
use futexkit::{Condvar, Monitor, RwLock, Semaphore, raw};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;
use support::threads::{join_all, sleeper, spawn};
use support::{SHORT, leak};

watched!(
    writers_beside_slow_readers,
    readers_beside_slow_writers,
    batch_of_writers_ends_for_a_reader,
    single_permits_beside_a_slow_one,
    large_requests_beside_slow_small_ones,
    monitor_beside_a_slow_holder,
    notified_waiters_beside_a_slow_holder,
);

const CROWD: usize = 60;

type Hold = dyn Fn(&dyn Fn()) + Sync;
type Pass = dyn Fn() + Sync;

/// The crowd falls asleep in `pass` during one `hold`. Then `holders` threads hold slowly, again
/// and again, until it has passed. Returns how many turns each had.
fn slow_turns(holders: usize, time: Duration, hold: &'static Hold, pass: &'static Pass) -> usize {
    let (holds, stop) = leak((AtomicUsize::new(0), AtomicBool::new(false)));
    let slowly = move || {
        while !stop.load(SeqCst) {
            hold(&|| {
                holds.fetch_add(1, SeqCst);
                sleep(time);
            });
        }
    };
    // Each member counts for itself: on a busy machine, many more holds go by while threads end.
    let member = move || {
        pass();
        holds.load(SeqCst)
    };
    let threads = std::cell::Cell::new((Vec::new(), Vec::new()));
    hold(&|| {
        let crowd = (0..CROWD).map(|_| sleeper(member)).collect();
        threads.set((crowd, (0..holders).map(|_| spawn(slowly)).collect()));
    });
    let (crowd, slow) = threads.take();
    // Taking it again at once is what overtakes sleepers.
    let passed = spawn(move || {
        let seen = join_all(crowd);
        stop.store(true, SeqCst);
        seen
    });
    slowly();
    let turns = passed.join().into_iter().max().unwrap() / (holders + 1);
    join_all(slow);
    turns
}

fn crowd_passes(holders: usize, hold: &'static Hold, pass: &'static Pass) {
    slow_turns(holders, SHORT / 5, hold, pass);
}

fn crowd_passes_in_few_turns(hold: &'static Hold, pass: &'static Pass) {
    let turns = slow_turns(0, 3 * SHORT, hold, pass);
    assert!(turns < CROWD / 3, "{turns} slow turns among {CROWD}");
}

fn holding<G>(_guard: G, meanwhile: &dyn Fn()) {
    meanwhile();
}

fn writers_beside_slow_readers() {
    static LOCK: RwLock<()> = RwLock::new(());
    crowd_passes(3, &|f| holding(LOCK.read(), f), &|| drop(LOCK.write()));
}

fn readers_beside_slow_writers() {
    static LOCK: RwLock<()> = RwLock::new(());
    crowd_passes(3, &|f| holding(LOCK.write(), f), &|| drop(LOCK.read()));
}

/// The writers go on until the reader has been in.
fn batch_of_writers_ends_for_a_reader() {
    let (lock, stop) = leak((RwLock::new(()), AtomicBool::new(false)));
    let reading = lock.read();
    let write = move || {
        while !stop.load(SeqCst) {
            holding(lock.write(), &|| sleep(SHORT / 10));
        }
    };
    let writers = [(); 4].map(|()| sleeper(write));
    let reader = sleeper(|| drop(lock.read()));
    sleep(SHORT);
    drop(reading);
    reader.join();
    stop.store(true, SeqCst);
    join_all(writers);
}

fn single_permits_beside_a_slow_one() {
    static POOL: Semaphore = Semaphore::new(1);
    crowd_passes(0, &|f| holding(POOL.permit(), f), &|| drop(POOL.permit()));
}

fn large_requests_beside_slow_small_ones() {
    static POOL: Semaphore = Semaphore::new(4);
    crowd_passes(3, &|f| holding(POOL.permit(), f), &|| {
        drop(POOL.permit_many(4))
    });
}

fn monitor_beside_a_slow_holder() {
    static MONITOR: Monitor<()> = Monitor::new(());
    crowd_passes_in_few_turns(&|f| holding(MONITOR.lock(), f), &|| drop(MONITOR.lock()));
}

/// The mutex is fair, so only the condvar can let the holder in.
fn notified_waiters_beside_a_slow_holder() {
    static MUTEX: Mutex<raw::Queue, ()> = Mutex::new(());
    static CONDVAR: Condvar = Condvar::new();
    static FIRST: AtomicBool = AtomicBool::new(true);
    let hold: &Hold = &|meanwhile| {
        if FIRST.swap(false, SeqCst) {
            return meanwhile();
        }
        let _guard = MUTEX.lock();
        CONDVAR.notify_all();
        meanwhile();
    };
    crowd_passes_in_few_turns(hold, &|| CONDVAR.wait(&mut MUTEX.lock()));
}
