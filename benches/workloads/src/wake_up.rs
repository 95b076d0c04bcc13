//! What it costs on this host to wake a sleeping thread. Spinning can save no more than that.

use std::sync::mpsc;
use std::thread::{self, Builder};
use std::time::{Duration, Instant};

use crate::Error;
use crate::affinity::pin_to_cpu;

const TRIALS: usize = 201;
/// Long enough for the sleeper to be asleep, and its CPU idle.
const PAUSE: Duration = Duration::from_micros(100);

/// The median time from waking a thread until it runs, on another CPU if there is one.
pub fn wake_up_cost() -> Result<Duration, Error> {
    let (wake, woken) = mpsc::channel();
    // Where a sandbox refuses to pin them, the scheduler's placement stands.
    let waker = move || {
        let _ = pin_to_cpu(0);
        for _ in 0..TRIALS {
            thread::sleep(PAUSE);
            // The receiver is gone only if its thread could not be started.
            let _ = wake.send(Instant::now());
        }
    };
    let sleeper = move || {
        let _ = pin_to_cpu(1);
        woken.iter().map(|at: Instant| at.elapsed()).collect()
    };
    let sleeper = Builder::new().spawn(sleeper).map_err(Error::Spawn)?;
    let waker = Builder::new().spawn(waker).map_err(Error::Spawn)?;
    waker.join().expect("it does not panic");
    let mut times: Vec<Duration> = sleeper.join().expect("it does not panic");
    times.sort();
    Ok(times[TRIALS / 2])
}
