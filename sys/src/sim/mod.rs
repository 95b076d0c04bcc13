//! The door to the simulator in `dev/sim`. Whatever is not named here is the real kernel's.

#[expect(dead_code, unused_imports, reason = "the names below hide some of it")]
#[path = "../kernel/mod.rs"]
mod kernel;
pub mod sync;

use core::num::NonZeroUsize;
use core::time::Duration;

pub use kernel::*;

/// What an instruction does to a cache line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Needs a copy.
    Load,
    /// Needs the only copy, but does not wait for it.
    Store,
    /// Needs the only copy, and waits for it and for earlier stores.
    Update,
    /// Needs the only copy, and waits for it, as the load that follows a prefetch does.
    Prefetch,
}

/// How a futex wait ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waited {
    /// By a wake.
    Woken,
    /// The word had changed.
    Refused,
    /// At the deadline.
    TimedOut,
}

/// A simulated machine, as its running thread sees it. Other threads may run during any call.
pub trait Machine {
    /// Returns at the moment when the access takes effect.
    fn access(&self, address: usize, access: Access);
    /// Counts a compare-and-swap that failed.
    fn lost_exchange(&self);
    /// A full memory barrier.
    fn fence(&self);
    /// A barrier on every CPU.
    fn heavy_fence(&self);
    /// One pause instruction.
    fn pause(&self);
    /// Reads the one clock.
    fn now(&self) -> Duration;
    /// A system call that only asks something.
    fn ask(&self);
    /// `sched_yield`.
    fn yield_now(&self);
    /// A futex wait, if `unchanged` says so under the bucket's lock.
    fn wait(
        &self,
        address: usize,
        mask: u32,
        end: Option<Duration>,
        unchanged: &dyn Fn() -> bool,
    ) -> Waited;
    /// A futex wake. Returns how many it woke.
    fn wake(&self, address: usize, mask: u32, count: u32) -> u32;
    /// A futex requeue, if `unchanged` says so under both buckets' locks. Returns how many it woke
    /// or moved.
    fn requeue(
        &self,
        from: usize,
        wake: u32,
        to: usize,
        requeue: u32,
        unchanged: &dyn Fn() -> bool,
    ) -> Option<u32>;
    /// How many CPUs there are.
    fn cpus(&self) -> usize;
    /// The running thread's index.
    fn thread(&self) -> usize;
}

unsafe extern "Rust" {
    /// The program defines it, with this type.
    safe static FUTEXKIT_MACHINE: &'static (dyn Machine + Sync);
}

pub(crate) fn now(_: rustix::time::ClockId) -> Duration {
    FUTEXKIT_MACHINE.now()
}

/// Whether the machine has more than one CPU.
pub fn has_several_cpus() -> bool {
    FUTEXKIT_MACHINE.ask();
    FUTEXKIT_MACHINE.cpus() > 1
}

/// No simulated thread is.
pub fn is_real_time() -> bool {
    FUTEXKIT_MACHINE.ask();
    false
}

/// One turn of a spin loop that keeps the CPU.
pub fn pause() {
    FUTEXKIT_MACHINE.pause();
}

/// Fetches the only copy of `word`'s cache line.
pub fn prefetch_for_update<T>(word: &T) {
    FUTEXKIT_MACHINE.access(core::ptr::from_ref(word).addr(), Access::Prefetch);
}

/// Offers the CPU to another runnable thread.
pub fn yield_now() {
    FUTEXKIT_MACHINE.yield_now();
}

/// Makes every running thread pass through a full memory barrier.
pub fn heavy_fence() -> bool {
    FUTEXKIT_MACHINE.heavy_fence();
    true
}

/// A number that no other thread has.
pub fn thread_address() -> usize {
    FUTEXKIT_MACHINE.thread() + 1
}

/// The same, which goes to `keep` first.
pub fn thread_serial(keep: impl FnOnce(NonZeroUsize)) -> NonZeroUsize {
    let serial = NonZeroUsize::MIN.saturating_add(FUTEXKIT_MACHINE.thread());
    keep(serial);
    serial
}

/// The rows of read-mostly locks, under the machine's fence.
pub mod readers {
    use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    pub use super::heavy_fence as fence_readers;
    pub use super::kernel::readers::{Row, Slot, new_name};

    static ROWS: [Row; 1024] = [const { Row::filled::<0>() }; _];
    static USED: AtomicUsize = AtomicUsize::new(0);

    /// Every row that a thread has claimed.
    pub fn rows() -> impl Iterator<Item = &'static Row> {
        ROWS[..row_count()].iter()
    }

    /// How many [`rows`] there are.
    pub fn row_count() -> usize {
        USED.load(Relaxed).min(ROWS.len())
    }

    /// Simulated threads last for the whole run, so there is no row to free.
    pub fn sweep_if_due() {}

    /// A row for the calling thread.
    pub fn claim() -> Option<&'static Row> {
        ROWS.get(USED.fetch_add(1, Relaxed))
    }

    /// The process has registered long ago.
    pub fn offers_fence(_may_sleep: bool, _worth_it: u32) -> bool {
        super::FUTEXKIT_MACHINE.ask();
        true
    }
}

pub(crate) mod call {
    use core::num::NonZeroU32;

    use rustix::io::Errno;

    pub(crate) use super::kernel::call::{Result, Wait};
    use super::sync::AtomicU32;
    use super::{FUTEXKIT_MACHINE, Waited};
    use crate::futex::Deadline;

    pub(crate) fn wait(word: &AtomicU32, _: bool, expected: u32, how: Wait) -> Result<()> {
        let (mask, end) = match how {
            Wait::Plain(timeout) => (u32::MAX, timeout.map(Deadline::after)),
            Wait::Bitset(mask, deadline) => (mask.get(), deadline),
        };
        let (address, end) = (core::ptr::from_ref(word).addr(), end.map(Deadline::time));
        match FUTEXKIT_MACHINE.wait(address, mask, end, &|| word.peek() == expected) {
            Waited::Woken => Ok(()),
            Waited::Refused => Err(Errno::AGAIN),
            Waited::TimedOut => Err(Errno::TIMEDOUT),
        }
    }

    pub(crate) fn wake(address: usize, _: bool, n: u32, mask: Option<NonZeroU32>) -> Result<u32> {
        Ok(FUTEXKIT_MACHINE.wake(address, mask.map_or(u32::MAX, NonZeroU32::get), n))
    }

    pub(crate) fn requeue(
        word: &AtomicU32,
        _: bool,
        expected: u32,
        wake: u32,
        target: &AtomicU32,
        requeue: u32,
    ) -> Result<u32> {
        let [from, to] = [word, target].map(|word| core::ptr::from_ref(word).addr());
        let total = FUTEXKIT_MACHINE.requeue(from, wake, to, requeue, &|| word.peek() == expected);
        total.ok_or(Errno::AGAIN)
    }
}
