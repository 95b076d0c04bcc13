//! Counters at their limits, which only the inside can set up.

use std::time::Duration;

use super::*;

fn count_to(total: u32, word: u32) -> u32 {
    let raw = TwoPhase::<Adaptive>::INIT;
    raw.word.store(word, Relaxed);
    let mutex = std::sync::Arc::new(lock_api::Mutex::from_raw(raw, 0));
    let (done, finished) = std::sync::mpsc::channel();
    for _ in 0..4 {
        let (mutex, done) = (mutex.clone(), done.clone());
        std::thread::spawn(move || {
            for step in 0..total / 4 {
                let mut guard = mutex.lock();
                let seen = *guard;
                if step % 16 == 0 {
                    std::thread::sleep(Duration::from_micros(100));
                }
                *guard = seen + 1;
                if step % 3 == 0 {
                    lock_api::MutexGuard::unlock_fair(guard);
                }
            }
            done.send(()).unwrap();
        });
    }
    for _ in 0..4 {
        finished
            .recv_timeout(Duration::from_secs(60))
            .expect("a thread hangs");
    }
    *mutex.lock()
}

#[test]
fn tick_counter_wraps_without_keeping_the_lock() {
    let lock = TwoPhase::<Adaptive>::INIT;
    for _ in 0..3 * (TICKS / TICK + 1) {
        let guard = lock.try_lock().expect("the lock is free");
        // SAFETY: just acquired.
        unsafe { lock.unlock(guard) };
    }
    assert_eq!(lock.word.load(Relaxed), 0);
}

#[test]
fn full_waiter_count_loses_no_wake_up_and_grants_to_nobody() {
    let full = (0..1 << 16).fold(State::current(0), |state, _| state.plus_waiter());
    assert_eq!(State::current(full.0), full, "the count overflowed");
    assert_eq!(count_to(2000, full.0), 2000);
}
