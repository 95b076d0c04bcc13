//! `libfutexkit_preload.so`: futexkit's waiting policy, in front of glibc's blocking calls.
//! `docs/run.md` is the manual.
//!
//! Every object keeps glibc's format, and only glibc's functions change it, so a call that reaches
//! them by another route does no harm. The gain is in the sleeps that waiting awake saves. The two
//! exceptions are `cond`, which has to see each notification, and `own`, which must be asked for.
//!
//! A call may arrive before any constructor has run, or from inside `malloc`. So nothing on
//! its way calls `malloc` or the loader, or is a cancellation point.
//! `tests/objects.c` times the calls: run it with and without the preload.

#![cfg(all(
    target_env = "gnu",
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

mod bypass;
mod c11;
mod call;
mod cond;
mod environment;
mod exports;
mod fork;
mod glibc;
mod heap;
mod lifetime;
mod mode;
mod mutex;
mod observe;
mod own;
mod rwlock;
mod sem;
#[cfg(target_arch = "x86_64")]
mod tls;
mod watch;
