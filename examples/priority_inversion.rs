//! Priority inversion, and its cure.
//!
//! Three SCHED_FIFO threads share one CPU. Low holds a lock that High needs, and
//! Medium, which needs no lock, computes. With `Mutex`, High waits for all of Medium's
//! work. With `PiMutex`, Low runs at High's priority until it unlocks.

use std::process::ExitCode;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{io, thread};

use futexkit::lock_api::{Mutex, RawMutex};
use futexkit::raw;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;

const LOW_WORK: Duration = Duration::from_millis(5);
const MEDIUM_WORK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
enum Priority {
    Low = 1,
    Medium,
    High,
    /// The main thread's, so that it can set the scene undisturbed.
    Director,
}

fn run_at(priority: Priority) -> io::Result<()> {
    // SAFETY: `sched_param` is plain integers, and outlives the call that reads it.
    let error = unsafe {
        let mut param: libc::sched_param = std::mem::zeroed();
        param.sched_priority = priority as i32;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &param)
    };
    match error {
        0 => Ok(()),
        _ => Err(io::Error::from_raw_os_error(error)),
    }
}

fn stay_on_this_cpu() -> nix::Result<()> {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &cpus)
}

/// Uses `amount` of CPU time, however long that takes.
fn compute(amount: Duration) {
    let used = || Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("a CPU clock"));
    let end = used() + amount;
    while used() < end {}
}

/// How long High waits for a lock of the kind `R`.
fn high_waits<R: RawMutex + Sync>() -> Duration {
    let mutex = Mutex::<R, ()>::new(());
    let step_down = |priority| run_at(priority).expect("a thread may lower its priority");
    let (locked, low_has_locked) = mpsc::channel();
    thread::scope(|s| {
        s.spawn(|| {
            step_down(Priority::Low);
            let _held = mutex.lock();
            locked.send(()).expect("the main thread listens");
            compute(LOW_WORK);
        });
        low_has_locked.recv().expect("Low takes the lock");
        s.spawn(|| {
            step_down(Priority::Medium);
            compute(MEDIUM_WORK);
        });
        let high = s.spawn(|| {
            step_down(Priority::High);
            let asked = Instant::now();
            let _held = mutex.lock();
            asked.elapsed()
        });
        high.join().expect("High does not panic")
    })
}

fn main() -> ExitCode {
    if let Err(error) = stay_on_this_cpu() {
        eprintln!("cannot keep the threads on one CPU: {error}");
        return ExitCode::FAILURE;
    }
    if let Err(error) = run_at(Priority::Director) {
        println!("Nothing to show: SCHED_FIFO was refused: {error}.");
        println!("It needs root, CAP_SYS_NICE or `ulimit -r 4`.");
        return ExitCode::SUCCESS;
    }
    println!("Low holds the lock for {LOW_WORK:?} of work; Medium computes for {MEDIUM_WORK:?}.");
    println!("Mutex:   High waited {:.1?}", high_waits::<raw::TwoPhase>());
    println!("PiMutex: High waited {:.1?}", high_waits::<raw::Pi>());
    ExitCode::SUCCESS
}
