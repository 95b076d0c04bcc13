//! Where and at which priority the calling thread runs.

use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::time::ClockId;
use nix::unistd::Pid;
use std::time::Duration;

/// Confines this thread, and those it starts, to the CPU that it is on.
pub fn pin_to_one_cpu() {
    let mut cpus = CpuSet::new();
    cpus.set(sched_getcpu().unwrap()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
}

/// Moves this thread to SCHED_FIFO; false without the privilege.
pub fn become_realtime() -> bool {
    // SAFETY: `sched_param` is plain integers, and outlives the call that reads it.
    unsafe {
        let mut param: libc::sched_param = std::mem::zeroed();
        param.sched_priority = 1;
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_FIFO, &param) == 0
    }
}

/// Whether [`become_realtime`] works here. If not, reports the test as skipped.
pub fn realtime_or_skip() -> bool {
    let allowed = std::thread::spawn(become_realtime).join().unwrap();
    if !allowed {
        super::skip("SCHED_FIFO needs CAP_SYS_NICE or RLIMIT_RTPRIO");
    }
    allowed
}

/// The CPU time that this thread has used.
pub fn cpu_time() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap().into()
}
