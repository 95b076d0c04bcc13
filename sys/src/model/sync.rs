//! Atomics and cells that are `const` and notice use after drop.
//!
//! Each binds itself, on first use, to a loom object from the execution's pool, so
//! none can be a `static`. A drop counts as a write to the memory: an access that
//! does not happen before it fails the model.

use std::fmt;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed};

pub use loom::sync::atomic::fence;

pub use super::address::AtomicUsize;

/// What the waiting policy is written over. No lock's correctness rests on it, so it is not modelled.
pub mod hint {
    pub use core::hint::spin_loop;
    pub use core::sync::atomic::*;
}

use super::execution::Execution;
use super::memory::{DROPPED, Word};
use super::steer::{Pool, in_same_step};

/// An index into a pool, marked so that reused memory is unlikely to pass for one.
struct Binding(std::cell::Cell<usize>);

impl Binding {
    const NONE: usize = 0;
    const FIRST: usize = 0x5EED_F00D;
    const GONE: usize = usize::MAX;

    const fn new() -> Self {
        Self(std::cell::Cell::new(Self::NONE))
    }

    fn get<'a, T: Default>(&self, pool: &'a Pool<T>) -> &'a T {
        if self.0.get() == Self::NONE {
            self.0.set(Self::FIRST + pool.draw());
        }
        let index = self.0.get().wrapping_sub(Self::FIRST);
        pool.items.get(index).expect(DROPPED)
    }

    /// Calls `end` if there is anything to end, and marks the memory.
    fn release(&self, end: impl FnOnce(&Execution)) {
        if self.0.get() != Self::NONE && !std::thread::panicking() {
            end(&Execution::current());
        }
        // SAFETY: the cell is live. Volatile, or the write would go as a dead store.
        unsafe { self.0.as_ptr().write_volatile(Self::GONE) };
    }
}

/// `core`'s `AtomicU32`, watched by loom.
pub struct AtomicU32 {
    binding: Binding,
    initial: u32,
}

// SAFETY: all of a model's threads run on one real thread.
unsafe impl Sync for AtomicU32 {}

macro_rules! fetch_operations {
    ($($name:ident: $operation:expr,)*) => {$(
        pub fn $name(&self, operand: u32, order: Ordering) -> u32 {
            let result = self.modify(order, Relaxed, |old| Some($operation(old, operand)));
            result.unwrap_or_else(|old| old)
        }
    )*};
}

#[expect(missing_docs, reason = "the methods are those of core's type")]
impl AtomicU32 {
    pub const fn new(initial: u32) -> Self {
        Self {
            binding: Binding::new(),
            initial,
        }
    }

    pub fn load(&self, order: Ordering) -> u32 {
        let (execution, initial) = (Execution::current(), self.initial);
        if execution.model.borrow().stale_reads == 0 {
            return self.newest(order);
        }
        let word = self.binding.get(&execution.words);
        let value = word.atomic.load(order);
        if value != word.newest.get() {
            let left = &mut execution.model.borrow_mut().stale_reads;
            *left = left.saturating_sub(1);
        }
        word.life.read();
        in_same_step(|| word.gate.pass());
        value ^ initial
    }

    pub fn store(&self, value: u32, order: Ordering) {
        self.step(|word, initial| {
            // Otherwise loom may let a later exchange read the value that this replaces.
            word.observe(Relaxed);
            word.atomic.store(word.record(initial, value), order);
        });
    }

    pub fn swap(&self, new: u32, order: Ordering) -> u32 {
        let model = *Execution::current().model.borrow();
        let may_be_stale = model.stale_swaps && matches!(order, Relaxed | Acquire);
        if may_be_stale && self.load(order) == new {
            return new;
        }
        let result = self.modify(order, Relaxed, |_| Some(new));
        result.unwrap_or_else(|old| old)
    }

    fetch_operations! {
        fetch_add: u32::wrapping_add,
        fetch_sub: u32::wrapping_sub,
        fetch_and: std::ops::BitAnd::bitand,
        fetch_or: std::ops::BitOr::bitor,
        fetch_xor: std::ops::BitXor::bitxor,
    }

    pub fn compare_exchange(
        &self,
        current: u32,
        new: u32,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u32, u32> {
        self.modify(success, failure, |old| (old == current).then_some(new))
    }

    /// Never fails spuriously.
    pub fn compare_exchange_weak(
        &self,
        current: u32,
        new: u32,
        success: Ordering,
        failure: Ordering,
    ) -> Result<u32, u32> {
        self.compare_exchange(current, new, success, failure)
    }

    pub fn try_update(
        &self,
        set: Ordering,
        fetch: Ordering,
        mut f: impl FnMut(u32) -> Option<u32>,
    ) -> Result<u32, u32> {
        let mut old = self.load(fetch);
        loop {
            match self.compare_exchange(old, f(old).ok_or(old)?, set, fetch) {
                Err(actual) => old = actual,
                done => return done,
            }
        }
    }

    /// A load that is never stale, as the kernel's is.
    pub(super) fn newest(&self, order: Ordering) -> u32 {
        let result = self.modify(Relaxed, order, |_| None);
        result.unwrap_or_else(|value| value)
    }

    pub(super) fn modify(
        &self,
        success: Ordering,
        failure: Ordering,
        f: impl FnOnce(u32) -> Option<u32>,
    ) -> Result<u32, u32> {
        self.step(|word, initial| {
            let old = word.newest.get() ^ initial;
            let Some(new) = f(old) else {
                word.observe(failure);
                return Err(old);
            };
            word.atomic.swap(word.record(initial, new), success);
            Ok(old)
        })
    }

    /// Lets other threads in, who may drop `self`, and then runs `f` undisturbed.
    fn step<T>(&self, f: impl FnOnce(&Word, u32) -> T) -> T {
        let (execution, initial) = (Execution::current(), self.initial);
        let word = self.binding.get(&execution.words);
        word.gate.pass();
        word.life.read();
        in_same_step(|| f(word, initial))
    }
}

impl Drop for AtomicU32 {
    fn drop(&mut self) {
        let binding = &self.binding;
        binding.release(|execution| binding.get(&execution.words).life.end());
    }
}

impl Default for AtomicU32 {
    fn default() -> Self {
        Self::new(0)
    }
}

impl fmt::Debug for AtomicU32 {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.load(Relaxed).fmt(f)
    }
}

/// `core`'s `Cell`. Two accesses, one of them a write, that nothing orders fail
/// the model.
pub struct Cell<T> {
    binding: Binding,
    value: std::cell::Cell<T>,
}

#[expect(missing_docs, reason = "the methods are those of core's type")]
impl<T> Cell<T> {
    pub const fn new(value: T) -> Self {
        Self {
            binding: Binding::new(),
            value: std::cell::Cell::new(value),
        }
    }

    #[track_caller]
    pub fn get(&self) -> T
    where
        T: Copy,
    {
        self.binding.get(&Execution::current().cells).read();
        self.value.get()
    }

    #[track_caller]
    pub fn set(&self, value: T) {
        self.replace(value);
    }

    #[track_caller]
    pub fn replace(&self, value: T) -> T {
        self.binding.get(&Execution::current().cells).write();
        self.value.replace(value)
    }
}

impl<T> Drop for Cell<T> {
    fn drop(&mut self) {
        let binding = &self.binding;
        binding.release(|execution| binding.get(&execution.cells).end());
    }
}

impl<T> fmt::Debug for Cell<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cell").finish_non_exhaustive()
    }
}
