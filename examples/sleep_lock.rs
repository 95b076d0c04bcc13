//! xv6's sleeping lock, made from a spin lock and a condvar, beside the spin lock alone.
//!
//! The spin lock guards only the note of who the holder is, for a few instructions. So the
//! holder may wait for a slow device while the threads behind it use no CPU.

mod support;

use std::thread::{self, ThreadId};
use std::time::Duration;

use futexkit::Condvar;
use futexkit::spin::TasMutex;
use nix::time::ClockId;
use support::{FragileCount, THREADS, race};

const STEPS: usize = 20;
/// How long the holder waits for its imaginary disk.
const DISK: Duration = Duration::from_millis(2);

#[derive(Default)]
struct SleepLock {
    holder: TasMutex<Option<ThreadId>>,
    released: Condvar,
}

impl SleepLock {
    fn acquire(&self) -> Held<'_> {
        let me = thread::current().id();
        let mut holder = self.holder.lock();
        while holder.is_some() {
            // xv6's `sleep`: it lets the spin lock go only once a wake-up cannot be missed.
            self.released.wait(&mut holder);
        }
        *holder = Some(me);
        Held(self)
    }

    fn is_held_by_me(&self) -> bool {
        let holder = *self.holder.lock();
        holder == Some(thread::current().id())
    }
}

struct Held<'a>(&'a SleepLock);

impl Drop for Held<'_> {
    fn drop(&mut self) {
        *self.0.holder.lock() = None;
        // xv6 wakes every sleeper, but only one can get the lock.
        self.0.released.notify_one();
    }
}

/// `locked` must run the function that it is given under a lock.
fn exercise(name: &str, locked: impl Fn(&dyn Fn()) + Sync) {
    let cpu_time = || Duration::from(ClockId::CLOCK_PROCESS_CPUTIME_ID.now().unwrap());
    let (count, before) = (FragileCount::default(), cpu_time());
    let (_, time) = race(0..THREADS, |_| {
        for _ in 0..STEPS {
            locked(&|| count.bump(|| thread::sleep(DISK)));
        }
    });
    count.assert_is(THREADS * STEPS);
    let cpu = cpu_time() - before;
    println!("{name:<12} took {time:>8.1?} and used {cpu:>8.1?} of CPU; no update lost");
}

fn main() {
    support::fail_loudly();

    let spin = TasMutex::new(());
    exercise("spin lock", |section| {
        let _held = spin.lock();
        section();
    });

    let lock = SleepLock::default();
    exercise("sleep lock", |section| {
        let held = lock.acquire();
        section();
        assert!(lock.is_held_by_me(), "another thread took the lock");
        drop(held);
        assert!(!lock.is_held_by_me(), "the lock was not released");
    });
}
