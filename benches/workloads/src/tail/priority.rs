//! Lowers the priority of single threads, which needs no privilege.

use std::io;
use std::sync::{Arc, OnceLock};

use nix::errno::Errno;

use crate::Error;

/// Keeps the first refusal for the end of the run.
#[derive(Clone, Default)]
pub(super) struct Priorities(Arc<OnceLock<i32>>);

impl Priorities {
    /// Makes the calling thread nicer by `steps`, up to nice 19.
    pub fn be_nicer(&self, steps: i32) {
        // SAFETY: neither call takes a pointer. On Linux, zero names the calling thread.
        let result = unsafe {
            let now = libc::getpriority(libc::PRIO_PROCESS, 0);
            libc::setpriority(libc::PRIO_PROCESS, 0, now + steps)
        };
        if result != 0 {
            self.0.get_or_init(Errno::last_raw);
        }
    }

    /// Gives the calling thread the policy `SCHED_IDLE`.
    pub fn be_idle(&self) {
        // SAFETY: `sched_param` is plain integers, and the handle is the live calling thread's.
        let errno = unsafe {
            libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_IDLE, &std::mem::zeroed())
        };
        if errno != 0 {
            self.0.get_or_init(|| errno);
        }
    }

    pub fn check(&self) -> Result<(), Error> {
        let refused = |&errno| Err(Error::Priority(io::Error::from_raw_os_error(errno)));
        self.0.get().map_or(Ok(()), refused)
    }
}
