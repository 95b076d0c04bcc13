//! Notices when the program gains a route to glibc's functions that does not pass through ours.
//!
//! That is harmless where glibc keeps the object, but for one thing: a notification by such a route
//! would miss a thread that waits awake. So condition variables are left to glibc, for good, before
//! the route is handed out. `bit31` and `queue` cannot survive one, and warn.
//!
//! The functions return the one that the call goes on to. A sanitizer calls them before it, or this
//! library, has started.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::{cond, environment, exports, glibc, mode};

/// A lookup of the loader's own functions leads to lookups that are not seen.
const NOTIFIERS: [&[u8]; 6] = [
    b"pthread_cond_",
    b"cnd_",
    b"dlopen",
    b"dlmopen",
    b"dlsym",
    b"dlvsym",
];
const MUTEXES: [&[u8]; 3] = [b"pthread_mutex_", b"__pthread_mutex_", b"mtx_"];

/// Valgrind's race detectors wrap glibc's functions where they are, by no symbol.
const DETECTORS: [&[u8]; 2] = [b"vgpreload_helgrind", b"vgpreload_drd"];

/// Another library that replaces any of our functions. It may call glibc's by a route of its own, and
/// it may need to see each call as the program made it.
pub(crate) fn interposer() -> Option<&'static [u8]> {
    let preloads = environment::variable("LD_PRELOAD").unwrap_or_default();
    let is_detector = |file: &&[u8]| DETECTORS.iter().any(|it| file.starts_with(it));
    let names = exports::NAMES.iter().chain(exports::LOADER);
    let file = names
        .copied()
        .find_map(glibc::interposer)
        .map(CStr::to_bytes);
    file.or_else(|| {
        preloads
            .split(|byte| b"/: ".contains(byte))
            .find(is_detector)
    })
}

pub(crate) fn start() {
    if let Some(file) = mode::is_own().then(interposer).flatten() {
        warn(
            b"pthread calls are also replaced by ",
            if file.is_empty() {
                b"the program"
            } else {
                file
            },
        );
    }
}

fn warn(route: &[u8], name: &[u8]) {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if mode::is_own() && !HAS_WARNED.swap(true, Relaxed) {
        let harm =
            b" breaks if a mutex reaches glibc's functions that way; the default lock is safe\n";
        let lock = mode::name().as_bytes();
        environment::complain([
            b"futexkit: warning: ",
            route,
            name,
            b". FUTEXKIT_LOCK=",
            lock,
            harm,
        ]);
    }
}

pub(crate) extern "C" fn dlopen(_: *const c_char, flags: c_int) -> *mut c_void {
    if flags & libc::RTLD_DEEPBIND != 0 {
        cond::close();
        warn(b"a library is opened with ", b"RTLD_DEEPBIND");
    }
    glibc::next("dlopen\0")
}

pub(crate) extern "C" fn dlmopen() -> *mut c_void {
    cond::close();
    warn(b"a library is opened with ", b"dlmopen");
    glibc::next("dlmopen\0")
}

pub(crate) unsafe extern "C" fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void {
    // That finds ours.
    if handle != libc::RTLD_DEFAULT {
        // SAFETY: the program passes a name.
        unsafe { looks_up(name) };
    }
    glibc::next("dlsym\0")
}

pub(crate) unsafe extern "C" fn dlvsym(_: *mut c_void, name: *const c_char) -> *mut c_void {
    // SAFETY: the program passes a name.
    unsafe { looks_up(name) };
    glibc::next("dlvsym\0")
}

unsafe fn looks_up(name: *const c_char) {
    // SAFETY: a comparison ends at the string's zero byte, which no prefix has.
    let byte_at = |at| unsafe { *name.cast::<u8>().add(at) };
    let starts = |prefix: &&[u8]| (prefix.iter().zip(0..)).all(|(&byte, at)| byte_at(at) == byte);
    let notifies = NOTIFIERS.iter().any(starts);
    if notifies {
        cond::close();
    }
    if (notifies || MUTEXES.iter().any(starts)) && mode::is_chosen() {
        // SAFETY: the caller passes a C string.
        let name = unsafe { CStr::from_ptr(name) };
        warn(b"the program looks up ", name.to_bytes());
    }
}
