//! The futex system call, with types.
//!
//! A [`Futex`] is an atomic 32-bit word that threads can sleep on. Its
//! [`Scope`] says whether those threads share a process. Each call returns
//! only the outcomes that it can have. [`wait_any`] sleeps on several words.
//!
//! No wake-up is lost if the waker changes the word first and wakes second: the
//! waiter is then either woken or told `ValueChanged`. Nothing here allocates or
//! changes `errno`, and a time too far off for the kernel means no limit.
//!
//! After `fork`, a private futex in the child has none of the parent's sleepers,
//! though the copied word may still describe them. A shared futex in a shared
//! mapping is the same futex in both processes.
//!
//! # What strace shows
//!
//! | Call | Operation, with `_PRIVATE` for that scope |
//! |---|---|
//! | `wait`, `wait_for` | `FUTEX_WAIT`, whose time is relative |
//! | `wait_until`, `wait_bitset`, `wait_bitset_until` | `FUTEX_WAIT_BITSET`, whose time is absolute |
//! | `wake`, `wake_bitset` | `FUTEX_WAKE`, `FUTEX_WAKE_BITSET` |
//! | `compare_requeue` | `FUTEX_CMP_REQUEUE` |
//! | `wait_any` | Another system call, `futex_waitv` |
//!
//! # Errors from the kernel
//!
//! | errno | From a wait | From a wake | From a requeue |
//! |---|---|---|---|
//! | `EAGAIN` | `ValueChanged` | fatal | `ValueChanged` |
//! | `EINTR` | `Interrupted` | fatal | fatal |
//! | `ETIMEDOUT` | `TimedOut` | fatal | fatal |
//! | `EFAULT`, `EACCES`, `EINVAL` | fatal | woke nobody: the word was freed or reused | fatal |
//! | `ENOSYS`, `EPERM` | fatal: a sandbox refuses futexes | the same | the same |
//! | `EDEADLK`, `ENFILE`, `ENOMEM`, `ESRCH` | fatal: only other operations give them | the same | the same |
//!
//! The types rule out bad addresses, times, counts and masks. A fatal error
//! names its cause on standard error and aborts: a lock that can neither sleep
//! nor wake cannot go on, and cannot unwind safely half way through a wait.
//! A program can do without [`wait_any`], so that returns an error when it is refused.

#[cfg(not(any(futexkit_loom, futexkit_sim)))]
mod any;
mod deadline;
#[cfg(not(any(futexkit_loom, futexkit_sim)))]
mod hash;
mod outcome;

use core::fmt;
use core::marker::PhantomData;
use core::num::NonZeroU32;
use core::ops::Deref;
use core::time::Duration;

#[cfg(not(any(futexkit_loom, futexkit_sim)))]
pub use any::{Expected, WAIT_ANY_MAX, WaitAnyError, WaitAnyOutcome, wait_any};
pub use deadline::{Clock, Deadline};
#[cfg(not(any(futexkit_loom, futexkit_sim)))]
pub use hash::{HashError, hash_slots, set_hash_slots};
pub use outcome::{RequeueOutcome, TimedWaitOutcome, WaitOutcome};

use crate::os::call::{self, Wait};
use crate::os::sync::AtomicU32;

/// Who may use a futex: [`Private`] or [`Shared`].
pub trait Scope: sealed::Sealed {}

mod sealed {
    pub trait Sealed {
        const PRIVATE: bool;
    }
}

/// The scope of a futex that only the threads of one process use. It is the
/// cheaper one.
///
/// ```
/// # use futexkit_sys::futex::{Futex, Private};
/// assert_eq!(Futex::<Private>::new(0).wake(1), 0);
/// ```
#[derive(Clone, Copy, Debug)]
pub enum Private {}

/// The scope of a futex in memory that several processes map.
///
/// ```
/// # use futexkit_sys::futex::{Futex, Shared};
/// assert_eq!(Futex::<Shared>::new(0).wake(1), 0);
/// ```
#[derive(Clone, Copy, Debug)]
pub enum Shared {}

impl Scope for Private {}
impl sealed::Sealed for Private {
    const PRIVATE: bool = true;
}

impl Scope for Shared {}
impl sealed::Sealed for Shared {
    const PRIVATE: bool = false;
}

/// An atomic 32-bit word that threads can sleep on.
///
/// It dereferences to the atomic, and has the same layout. Waits and wakes
/// order no memory: use the atomic for that.
///
/// ```
/// # use futexkit_sys::futex::Futex;
/// use std::sync::atomic::Ordering::{Acquire, Release};
///
/// let ready: Futex = Futex::new(0);
/// std::thread::scope(|s| {
///     s.spawn(|| {
///         ready.store(1, Release);
///         ready.wake(1);
///     });
///     while ready.load(Acquire) == 0 {
///         ready.wait(0);
///     }
/// });
/// ```
#[repr(transparent)]
pub struct Futex<S: Scope = Private> {
    word: AtomicU32,
    scope: PhantomData<S>,
}

impl<S: Scope> Futex<S> {
    /// A word that holds `value`.
    #[inline]
    pub const fn new(value: u32) -> Self {
        Self {
            word: AtomicU32::new(value),
            scope: PhantomData,
        }
    }

    /// Sleeps if the word holds `expected`. The check and the sleep are one
    /// step as far as wakes can tell.
    pub fn wait(&self, expected: u32) -> WaitOutcome {
        WaitOutcome::of(self.call_wait(expected, Wait::Plain(None)))
    }

    /// [`wait`](Self::wait) for at most `timeout` on the monotonic clock.
    pub fn wait_for(&self, expected: u32, timeout: Duration) -> TimedWaitOutcome {
        TimedWaitOutcome::of(self.call_wait(expected, Wait::Plain(Some(timeout))))
    }

    /// [`wait`](Self::wait) until `deadline` at the latest.
    pub fn wait_until(&self, expected: u32, deadline: Deadline) -> TimedWaitOutcome {
        self.wait_bitset_until(expected, NonZeroU32::MAX, deadline)
    }

    /// [`wait`](Self::wait), but a [`wake_bitset`](Self::wake_bitset) reaches
    /// this thread only if its mask shares a bit with `mask`.
    pub fn wait_bitset(&self, expected: u32, mask: NonZeroU32) -> WaitOutcome {
        WaitOutcome::of(self.call_wait(expected, Wait::Bitset(mask, None)))
    }

    /// [`wait_bitset`](Self::wait_bitset) until `deadline` at the latest.
    pub fn wait_bitset_until(
        &self,
        expected: u32,
        mask: NonZeroU32,
        deadline: Deadline,
    ) -> TimedWaitOutcome {
        TimedWaitOutcome::of(self.call_wait(expected, Wait::Bitset(mask, Some(deadline))))
    }

    /// This word as an entry in the list of [`wait_any`], which sleeps only if it holds `value`.
    #[cfg(not(any(futexkit_loom, futexkit_sim)))]
    #[inline]
    pub const fn expecting(&self, value: u32) -> Expected<'_> {
        Expected {
            word: &self.word,
            private: S::PRIVATE,
            value,
        }
    }

    /// Wakes at most `count` sleepers and returns how many it woke. Zero wakes
    /// none and `u32::MAX` wakes all.
    pub fn wake(&self, count: u32) -> u32 {
        self.address().wake(count)
    }

    /// [`wake`](Self::wake) among the sleepers whose mask shares a bit with
    /// `mask`. A wait without a mask has every bit set.
    pub fn wake_bitset(&self, count: u32, mask: NonZeroU32) -> u32 {
        self.address().wake_bitset(count, mask)
    }

    /// If the word holds `expected`, wakes at most `wake` sleepers and moves at
    /// most `requeue` of the others to `target`.
    pub fn compare_requeue(
        &self,
        expected: u32,
        wake: u32,
        target: &Self,
        requeue: u32,
    ) -> RequeueOutcome {
        let (wake, requeue) = (signed_count(wake), signed_count(requeue));
        let result = call::requeue(self, S::PRIVATE, expected, wake, target, requeue);
        RequeueOutcome::of(result, wake)
    }

    /// Whether the word is `expected` and nobody sleeps on it. It asks by requeueing a sleeper onto
    /// the same word, which changes nothing. False if a sandbox refuses.
    #[doc(hidden)]
    pub fn has_no_sleeper(&self, expected: u32) -> bool {
        call::requeue(self, S::PRIVATE, expected, 0, self, 1) == Ok(0)
    }

    /// The word's address, which can wake sleepers even if the word is freed
    /// meanwhile.
    #[inline]
    pub fn address(&self) -> Address<S> {
        Address {
            address: core::ptr::from_ref(&self.word).addr(),
            scope: PhantomData,
        }
    }

    fn call_wait(&self, expected: u32, how: Wait) -> call::Result<()> {
        call::wait(self, S::PRIVATE, expected, how)
    }
}

impl<S: Scope> Deref for Futex<S> {
    type Target = AtomicU32;

    #[inline]
    fn deref(&self) -> &AtomicU32 {
        &self.word
    }
}

impl<S: Scope> Default for Futex<S> {
    fn default() -> Self {
        Self::new(0)
    }
}

impl<S: Scope> From<u32> for Futex<S> {
    fn from(value: u32) -> Self {
        Self::new(value)
    }
}

impl<S: Scope> fmt::Debug for Futex<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Futex").field(&self.word).finish()
    }
}

/// Where a [`Futex`] is, or was.
///
/// An unlock takes the address before it releases the lock, because the next
/// owner may free the word at once. A wake never touches the word. If the
/// memory has become another futex, a sleeper there wakes for no reason, which
/// every futex user has to allow for.
///
/// ```
/// # use futexkit_sys::futex::Futex;
/// let word: Box<Futex> = Box::default();
/// let address = word.address();
/// drop(word);
/// assert_eq!(address.wake(1), 0);
/// ```
pub struct Address<S: Scope = Private> {
    address: usize,
    scope: PhantomData<S>,
}

impl<S: Scope> Address<S> {
    /// See [`Futex::wake`].
    pub fn wake(self, count: u32) -> u32 {
        self.call_wake(count, None)
    }

    /// See [`Futex::wake_bitset`].
    pub fn wake_bitset(self, count: u32, mask: NonZeroU32) -> u32 {
        self.call_wake(count, Some(mask))
    }

    /// The address as a number, as strace shows it.
    pub fn addr(self) -> usize {
        self.address
    }

    fn call_wake(self, count: u32, mask: Option<NonZeroU32>) -> u32 {
        // The kernel would wake one thread when asked for none.
        if count == 0 {
            return 0;
        }
        outcome::woken(call::wake(
            self.address,
            S::PRIVATE,
            signed_count(count),
            mask,
        ))
    }
}

impl<S: Scope> Clone for Address<S> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S: Scope> Copy for Address<S> {}

impl<S: Scope> fmt::Debug for Address<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Address({:#x})", self.address)
    }
}

/// The kernel reads counts as signed, and takes a negative one to mean 1.
fn signed_count(count: u32) -> u32 {
    count.min(i32::MAX.cast_unsigned())
}
