//! A heavy fence without `membarrier`: the caller runs on each CPU in turn.
//!
//! Whichever thread was running there has then been switched out, and the scheduler puts a full
//! fence into every switch. `membarrier` rests on the same fact for threads that do not run.

use rustix::io::Errno;
use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Makes the threads with these CPU clocks pass a full fence. Returns false if a call is refused,
/// or if one of them may use a CPU that the caller may not.
pub(super) fn displace(clocks: impl Iterator<Item = libc::clockid_t>) -> bool {
    // SAFETY: the call takes no argument. It is raw so that a refusal shows.
    let main = Pid::from_raw(unsafe { libc::syscall(libc::SYS_getpid) }.max(0) as i32);
    // If the caller passes for dead, a sandbox is answering for the clocks.
    let (Some(main), Some(own)) = (main, own_clock().and_then(thread_of)) else {
        return false;
    };
    // A thread that has forked is known by its old clock, but is the child's main thread.
    let threads = clocks.filter_map(thread_of).chain([main]);
    let mut others = threads.filter(|&thread| thread != own).peekable();
    if others.peek().is_none() {
        return true;
    }
    let Ok(home) = sched_getaffinity(None) else {
        return false;
    };
    let toured = tour(others);
    // It fails only if the tour never began, or those CPUs have been taken away.
    let _ = sched_setaffinity(None, &home);
    toured == Ok(true)
}

/// The calling thread's CPU clock, which names it to the kernel and takes no system call to learn.
pub(super) fn own_clock() -> Option<libc::clockid_t> {
    let mut clock = 0;
    // SAFETY: the thread is running, and `clock` is writable.
    (unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) } == 0).then_some(clock)
}

fn tour(threads: impl Iterator<Item = Pid>) -> Result<bool, Errno> {
    // The kernel cuts the set down to what the caller may have.
    sched_setaffinity(None, &set_of(0..CpuSet::MAX_CPU))?;
    let reach = sched_getaffinity(None)?;
    for thread in threads {
        match sched_getaffinity(Some(thread)) {
            Ok(theirs) if members(&theirs).all(|cpu| reach.is_set(cpu)) => {}
            Ok(_) => return Ok(false),
            Err(Errno::SRCH) => {}
            Err(error) => return Err(error),
        }
    }
    // Each call returns on the CPU that it names.
    members(&reach).try_for_each(|cpu| sched_setaffinity(None, &set_of([cpu])))?;
    Ok(true)
}

/// `None` if the clock is not that of a living thread of this process.
fn thread_of(clock: libc::clockid_t) -> Option<Pid> {
    // SAFETY: a `timespec` is integers, and the call writes only to it.
    let failed = unsafe { libc::clock_gettime(clock, &mut core::mem::zeroed()) } != 0;
    let is_gone = clock >= 0 || failed && super::errno() == libc::EINVAL;
    (!is_gone).then(|| Pid::from_raw(id_in(clock)))?
}

/// The kernel encodes a CPU clock as the complement of the thread's ID, above three bits of kind.
pub(super) fn id_in(clock: libc::clockid_t) -> libc::pid_t {
    !(clock >> 3)
}

fn set_of(cpus: impl IntoIterator<Item = usize>) -> CpuSet {
    let mut set = CpuSet::new();
    cpus.into_iter().for_each(|cpu| set.set(cpu));
    set
}

fn members(set: &CpuSet) -> impl Iterator<Item = usize> {
    (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu))
}
