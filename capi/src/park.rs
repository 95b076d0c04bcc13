//! Parking. A thread's first call allocates, which may set `errno`.

use futexkit::park::{self, Handle};
use futexkit_sys::os::{self, keeping_errno};
use libc::{EAGAIN, EINVAL, ETIMEDOUT, c_int, clockid_t, timespec};

use crate::arguments::{Outcome, deadline_on, require, store, view};
use crate::detectors::{acquired, lasting, observe_thread, releasing};

/// The means to unpark one thread, which it may outlive. Zeroed, it names no thread.
#[repr(C)]
#[derive(Debug)]
pub struct futexkit_thread_t {
    opaque: [u64; 4],
}

/// The representation makes zeroes `Nobody`.
#[repr(usize)]
enum Stored {
    Nobody = 0,
    /// With the thread's [`tag`].
    Thread(Handle, usize),
}

/// Where race detectors learn of the calling thread's unparks.
fn tag() -> usize {
    lasting(os::thread_address())
}

#[inline]
unsafe fn get<'a>(thread: *const futexkit_thread_t) -> Outcome<&'a Stored> {
    // SAFETY: the crate's contract; zeroes are a new `Stored`.
    unsafe { view(thread) }
}

/// Makes a handle to the calling thread. It holds memory until it is destroyed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_thread_init(thread: *mut futexkit_thread_t) -> c_int {
    // SAFETY: the crate's contract.
    observe_thread(|| unsafe {
        keeping_errno(|| store(thread, Stored::Thread(park::current(), tag())))
    })
}

/// Releases a handle that no other thread is using. It then names no thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_thread_destroy(thread: *mut futexkit_thread_t) -> c_int {
    // SAFETY: the crate's contract.
    observe_thread(|| unsafe {
        get(thread)?;
        let old = thread.cast::<Stored>().replace(Stored::Nobody);
        keeping_errno(|| drop(old));
        Ok(())
    })
}

/// Announces a park: an unpark from now on makes the caller's next park return. Gives 0.
#[unsafe(no_mangle)]
pub extern "C" fn futexkit_setpark() -> c_int {
    observe_thread(|| {
        keeping_errno(park::setpark);
        Ok(())
    })
}

/// Blocks until the caller is unparked. Gives 0.
#[unsafe(no_mangle)]
pub extern "C" fn futexkit_park() -> c_int {
    observe_thread(|| {
        keeping_errno(park::park);
        acquired(tag());
        Ok(())
    })
}

/// Parks until `deadline` at the latest. ETIMEDOUT ends the announcement too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_clockpark(clock: clockid_t, deadline: *const timespec) -> c_int {
    observe_thread(|| {
        // SAFETY: the crate's contract.
        let deadline = unsafe { deadline_on(clock, deadline) }?;
        require(
            keeping_errno(|| futexkit::park::park_deadline(Some(deadline))),
            ETIMEDOUT,
        )?;
        acquired(tag());
        Ok(())
    })
}

/// Ends the thread's park, or the one that it has announced. EAGAIN if there is none: the
/// unpark is then not remembered. EINVAL if the handle names no thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn futexkit_unpark(thread: *const futexkit_thread_t) -> c_int {
    observe_thread(|| {
        // SAFETY: the crate's contract.
        let thread = unsafe { get(thread) }?;
        match thread {
            Stored::Nobody => Err(EINVAL),
            Stored::Thread(handle, tag) => {
                releasing(*tag);
                require(handle.unpark(), EAGAIN)
            }
        }
    })
}
