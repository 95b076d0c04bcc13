//! Prints the nanoseconds that a hand-off takes between two threads, for each kind.

use std::thread;
use std::time::{Duration, Instant};

use v12::{Condvar, FairMutex, Mutex, RwLock, RwLockWriteGuard};

const TIME: Duration = Duration::from_millis(200);

/// `turn` is given the thread's number, and whether it is that thread's last.
fn measure(name: &str, turn: impl Fn(usize, bool) + Sync) {
    for nested in [false, true] {
        let start = Instant::now();
        let run = |me| {
            let outer = Mutex::new(());
            let _outer = nested.then(|| outer.lock());
            let mut turns = 0;
            while start.elapsed() < TIME {
                (0..100).for_each(|_| turn(me, false));
                turns += 100;
            }
            turn(me, true);
            turns
        };
        let turns = thread::scope(|scope| {
            let other = scope.spawn(|| run(1));
            run(0) + other.join().unwrap()
        });
        let name = format!("{name}{}", if nested { ", under another lock" } else { "" });
        println!("{name}\t{}", start.elapsed().as_nanos() / turns.max(1));
    }
}

fn main() {
    let (fair, rwlock) = (FairMutex::new(0_u64), RwLock::new(0_u64));
    measure("FairMutex", |_, _| *fair.lock() += 1);
    measure("RwLock writers", |_, _| {
        RwLockWriteGuard::unlock_fair(rwlock.write())
    });
    // Whose turn it is, and how many last turns have been taken.
    let (state, changed) = (Mutex::new((0, 0)), Condvar::new());
    measure("Condvar", |me, is_last| {
        let mut state = state.lock();
        changed.wait_while(&mut state, |&mut (next, ends)| next != me && ends % 2 == 0);
        *state = (1 - me, state.1 + u32::from(is_last));
        changed.notify_one();
    });
}
