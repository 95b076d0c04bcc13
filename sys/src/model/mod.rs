//! A model of the kernel for loom, with the names of `kernel/` and a few more to
//! write checks with: [`Model`], [`spawn`], [`settle`], [`fork`], [`unwind`]
//! and [`futex_calls`].
//!
//! | File | Job |
//! |---|---|
//! | `run.rs` | Explores a model within its bounds |
//! | `bounds.rs` | Those bounds |
//! | `execution.rs` | The state of one execution |
//! | `steer.rs` | The means to steer loom |
//! | `sync.rs` | Atomics and cells that are `const` and notice use after drop |
//! | `memory.rs` | The loom objects behind them |
//! | `call.rs` | The futex call |
//! | `pi.rs` | Its priority-inheritance operations |
//! | `policy.rs` | The waiting policy's answers |
//! | `membarrier.rs` | The light and the heavy fence |
//! | `readers.rs` | The slots of read-mostly locks |
//! | `thread.rs` | Threads, and sleep that orders no memory |
//! | `unwind.rs` | Panics made on purpose |

mod address;
mod bounds;
pub(crate) mod call;
mod execution;
mod membarrier;
mod memory;
pub mod pi;
mod policy;
pub mod readers;
mod run;
mod steer;
pub mod sync;
mod thread;
mod unwind;

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

pub use bounds::Model;
pub use call::futex_calls;
pub use execution::ExitHook;
pub use membarrier::{heavy_fence, light_fence};
pub use policy::{Question, decide};
pub use run::Report;
pub use thread::{JoinHandle, settle, spawn, yield_now};
pub use unwind::{catch, unwind};

use self::execution::Execution;

/// Each thread has a clock of its own, because loom cannot see a shared one and
/// would not reorder its readers. A reading takes a nanosecond.
pub(crate) fn now(_: rustix::time::ClockId) -> Duration {
    thread::with_current(|thread| {
        thread.clock = thread.clock.saturating_add(Duration::from_nanos(1));
        thread.clock
    })
}

/// One more than the number of calls of [`fork`].
pub fn generation() -> u32 {
    Execution::current().generation.get()
}

/// Goes on as a forked child, with a new generation and new thread IDs. It must come
/// before the first [`spawn`].
pub fn fork() {
    let execution = Execution::current();
    let threads = execution.threads.borrow().len();
    assert_eq!(threads, 1, "a model must fork before it starts a thread");
    execution.generation.set(execution.generation.get() + 1);
}

/// Any thread may run at any time.
pub fn has_several_cpus() -> bool {
    true
}

/// No thread is pinned.
pub fn pinned_apart() -> i32 {
    0
}

/// Whether a thread does is left to [`decide`].
pub fn may_spin() -> bool {
    true
}

/// No model calls it.
pub fn disable_spinning() {
    fatal(format_args!("a model cannot switch spinning off"))
}

/// The caller's place among the model's threads, from one.
pub fn thread_address() -> usize {
    thread::index() + 1
}

/// The same. All threads share one thread-local, so there is nowhere to keep it.
pub fn thread_serial(_keep: impl FnOnce(NonZeroUsize)) -> NonZeroUsize {
    NonZeroUsize::MIN.saturating_add(thread::index())
}

/// The model has no priorities.
pub fn is_real_time() -> bool {
    false
}

/// A spinner must let the thread that it waits for run.
pub fn pause() {
    yield_now();
}

/// The model has no caches.
pub fn prefetch_for_update<T>(_: &T) {}

/// The model has no signals.
#[derive(Clone, Copy, Debug)]
pub struct SignalMask;

#[expect(missing_docs, reason = "the methods are those of the kernel's type")]
impl SignalMask {
    pub fn block_all() -> Self {
        Self
    }

    pub fn restore(self) {}
}

/// The model has no `errno`.
pub fn keeping_errno<T>(f: impl FnOnce() -> T) -> T {
    f()
}

/// Fails the model.
pub fn fatal(message: fmt::Arguments<'_>) -> ! {
    panic!("futexkit: {message}")
}
