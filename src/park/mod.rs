//! Solaris's `park`, `unpark` and `setpark`: the parts to build a blocking
//! primitive from.
//!
//! A thread that is about to wait makes itself known to wakers and then sleeps.
//! A wake-up that arrives between those two steps would be lost, so the thread
//! first calls [`setpark`]. From then on an unpark is delivered, and makes its next
//! [`park`] return.
//!
//! ```
//! use futexkit::{Mutex, park};
//!
//! let sleeper: Mutex<Option<park::Handle>> = Mutex::new(None);
//! std::thread::scope(|s| {
//!     s.spawn(|| {
//!         park::setpark();
//!         *sleeper.lock() = Some(park::current());
//!         park::park();
//!     });
//!     let handle = loop {
//!         match sleeper.lock().take() {
//!             Some(handle) => break handle,
//!             None => std::thread::yield_now(),
//!         }
//!     };
//!     assert!(handle.unpark());
//! });
//! ```
//!
//! Unlike with `std::thread::park`, an unpark that nobody announced is not
//! remembered, and `park` never returns without one. Blocking on a futexkit lock
//! between `setpark` and `park` disturbs nothing.
//!
//! A thread's first call into this module takes a few bytes from the system
//! allocator, never from the global one. All of it works in thread-local
//! destructors.
//!
//! A thread that calls `fork` keeps its announcement, and an unpark that was
//! delivered, in both processes. In the child, unparks of the parent's other threads
//! are refused. After `_Fork` or a raw `clone`, which run no fork handlers, so are
//! those of the forking thread until it calls `setpark` or `park` again.

#[cfg_attr(futexkit_loom, path = "model_slot.rs")]
mod slot;

use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use futexkit_sys::os::sync::fence;

use crate::futex::Deadline;
use crate::wait::deadline_at;
use crate::wait::parker::Parker;

/// Announces that this thread is about to park, so that an unpark from now on is
/// delivered. A second call changes nothing.
///
/// If this thread calls `setpark` and then reads a flag, while another sets the
/// flag and then unparks, the flag is seen or the unpark is delivered.
pub fn setpark() {
    announce();
    // SeqCst: pairs with the fence in `Handle::unpark`, for the promise above.
    fence(SeqCst);
}

/// Blocks until this thread is unparked. Announces the park, if [`setpark`] has not.
pub fn park() {
    park_deadline(None);
}

/// [`park`] for at most `timeout`. Returns true if unparked. Either way the
/// announcement ends, so a zero timeout withdraws a [`setpark`].
pub fn park_for(timeout: Duration) -> bool {
    park_deadline(Some(Deadline::after(timeout)))
}

/// [`park`] until `deadline` at the latest. Returns true if unparked. Either way
/// the announcement ends.
pub fn park_until(deadline: Instant) -> bool {
    park_deadline(Some(deadline_at(deadline)))
}

fn announce() -> slot::Slot {
    let slot = slot::current();
    slot.mark_present();
    slot.announce();
    slot
}

#[doc(hidden)]
pub fn park_deadline(deadline: Option<Deadline>) -> bool {
    let parker = announce();
    parker.wait(deadline);
    parker.withdraw()
}

/// A handle that unparks the calling thread.
#[must_use]
pub fn current() -> Handle {
    Handle {
        slot: slot::current(),
    }
}

/// The means to unpark one thread. It may outlive the thread.
///
/// ```
/// use futexkit::park;
///
/// let me = park::current();
/// assert!(!me.unpark(), "nothing is announced");
/// park::setpark();
/// assert!(me.unpark());
/// park::park();
/// ```
#[derive(Clone)]
pub struct Handle {
    slot: slot::Slot,
}

impl Handle {
    /// Ends the thread's park, or the one that it has announced. The thread then
    /// sees everything that the caller did before.
    ///
    /// Returns whether the unpark was delivered. It is not, and is not remembered,
    /// if the thread has announced nothing, is unparked already or has exited.
    pub fn unpark(&self) -> bool {
        // SeqCst: pairs with the fence in `setpark`.
        fence(SeqCst);
        // SAFETY: the handle keeps the parker alive.
        self.slot.is_present() && unsafe { Parker::unpark(&raw const *self.slot) }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}
