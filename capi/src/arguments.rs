//! From C's arguments to Rust's, and from outcomes to errno values.

use futexkit::futex::Deadline;
use futexkit_sys::os::c_time;
use libc::{EINVAL, c_int, clockid_t, timespec};

pub(crate) type Outcome<T = ()> = Result<T, c_int>;

#[inline]
pub(crate) fn status(call: impl FnOnce() -> Outcome) -> c_int {
    call().err().unwrap_or(0)
}

#[inline]
pub(crate) fn require(holds: bool, error: c_int) -> Outcome {
    if holds { Ok(()) } else { Err(error) }
}

/// The `T` that the C object at `object` stores. That it fits is checked when compiling.
#[inline]
fn place<C, T>(object: *const C) -> Outcome<*const T> {
    const { assert!(size_of::<T>() <= size_of::<C>() && align_of::<T>() <= align_of::<C>()) };
    require(!object.is_null() && object.is_aligned(), EINVAL)?;
    Ok(object.cast())
}

/// # Safety
///
/// `object` is null, misaligned, or starts with a `T` that lives for `'a`.
#[inline]
pub(crate) unsafe fn view<'a, C, T>(object: *const C) -> Outcome<&'a T> {
    // SAFETY: `place` rules out the first two cases.
    place(object).map(|place| unsafe { &*place })
}

/// Zeroes `object` and stores `value` at its start.
///
/// # Safety
///
/// `object` is null, misaligned, or writable and in use by nobody.
pub(crate) unsafe fn store<C, T>(object: *mut C, value: T) -> Outcome {
    let place = place::<C, T>(object)?.cast_mut();
    // SAFETY: `place` rules out the first two cases, and a `T` fits.
    unsafe {
        object.write_bytes(0, 1);
        place.write(value);
    }
    Ok(())
}

/// # Safety
///
/// `time` is null, misaligned or readable.
pub(crate) unsafe fn deadline_on(clock: clockid_t, time: *const timespec) -> Outcome<Deadline> {
    let clock = c_time::clock(clock).ok_or(EINVAL)?;
    // SAFETY: the caller's promise.
    c_time::deadline(clock, unsafe { view(time) }?).ok_or(EINVAL)
}
