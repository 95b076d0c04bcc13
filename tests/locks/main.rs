//! The locks on real threads, one module a topic.
#![cfg(not(loom))]

#[macro_use]
#[path = "../support/locks.rs"]
mod locks;
#[path = "../support/mod.rs"]
mod support;

mod asymmetric;
mod condvar;
mod condvar_timeouts;
mod fairness;
#[cfg(any(feature = "arc_lock", feature = "serde"))]
mod features;
mod fork;
mod free_after_unlock;
mod harness;
mod mutex;
mod mutex_timeouts;
mod no_syscall;
mod one_cpu;
mod panics;
mod park;
mod pi;
mod priority;
mod reentrant;
mod thread_exit;
mod types;
