//! Reading the environment, and complaining, at any time. `getenv` will not do: it finds nothing before libc
//! has started, and some programs replace it.

use std::ffi::{CStr, c_char};
use std::io::IoSlice;

use futexkit_sys::os;

unsafe extern "C" {
    static mut environ: *const *const c_char;
    /// Set by the dynamic loader: where the kernel put `argc`, `argv` and the environment.
    static __libc_stack_end: *const *const c_char;
}

/// The value of the variable `name`, unless it is unset or empty. Use it at once.
pub(crate) fn variable(name: &str) -> Option<&'static [u8]> {
    // SAFETY: both lists are of C strings and end in null. As with `getenv`, the program
    // must not change its environment while other threads run.
    unsafe {
        let mut list = environ;
        if list.is_null() {
            let argc = (*__libc_stack_end).addr();
            list = __libc_stack_end.add(1 + argc + 1);
        }
        (0..)
            .map(|index| *list.add(index))
            .take_while(|entry| !entry.is_null())
            .map(|entry| CStr::from_ptr(entry).to_bytes())
            .find_map(|entry| entry.strip_prefix(name.as_bytes())?.strip_prefix(b"="))
            .filter(|value| !value.is_empty())
    }
}

pub(crate) fn report_file() -> Option<&'static [u8]> {
    destination("FUTEXKIT_REPORT")
}

/// A path to write to. A privileged program writes to none that its caller names.
pub(crate) fn destination(name: &str) -> Option<&'static [u8]> {
    // SAFETY: the call has no preconditions.
    variable(name).filter(|_| unsafe { libc::getauxval(libc::AT_SECURE) } == 0)
}

/// Writes one message to standard error.
pub(crate) fn complain<const N: usize>(parts: [&[u8]; N]) {
    let parts = parts.map(IoSlice::new);
    // SAFETY: an `IoSlice` is an `iovec`. The raw call is no cancellation point.
    os::keeping_errno(|| unsafe {
        libc::syscall(libc::SYS_writev, libc::STDERR_FILENO, parts.as_ptr(), N)
    });
}
