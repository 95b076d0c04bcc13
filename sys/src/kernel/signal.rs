//! The calling thread's signal mask.

use core::{fmt, mem, ptr};

use super::keeping_errno;

/// The signals that a thread had blocked.
///
/// These calls go through libc, which keeps the signals of its own unblocked. With
/// those blocked, a `setuid` in any other thread would wait for this one.
#[derive(Clone, Copy)]
pub struct SignalMask(libc::sigset_t);

impl SignalMask {
    /// Blocks every signal that can be blocked, and returns the mask from before.
    pub fn block_all() -> Self {
        // SAFETY: a signal set is plain integers, and both pointers are to live sets.
        // The calls fail only on a bad pointer or an unknown operation.
        keeping_errno(|| unsafe {
            let (mut all, mut before) = (mem::zeroed(), mem::zeroed());
            libc::sigfillset(&mut all);
            libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut before);
            Self(before)
        })
    }

    /// Makes this the thread's mask. Handlers of pending signals run before it returns.
    pub fn restore(self) {
        // SAFETY: the set is live, and a null pointer asks for no old mask.
        keeping_errno(|| unsafe {
            libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, ptr::null_mut())
        });
    }
}

impl fmt::Debug for SignalMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SignalMask").finish_non_exhaustive()
    }
}
