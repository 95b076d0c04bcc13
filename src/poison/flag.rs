//! The poison flag, and the part of a guard that decides whether to set it.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};
use std::thread::panicking;

/// Whether a lock is poisoned. Its accesses are relaxed: an owner sets it before it unlocks, and
/// the next reads it after it has locked.
pub(crate) struct Flag(AtomicBool);

impl Flag {
    #[inline]
    pub(crate) const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }

    #[inline]
    pub(crate) fn clear(&self) {
        self.0.store(false, Relaxed);
    }

    /// `value`, inside an error if the flag is set.
    #[inline]
    pub(crate) fn wrap<T>(&self, value: T) -> LockResult<T> {
        if self.is_set() {
            Err(PoisonError::new(value))
        } else {
            Ok(value)
        }
    }

    /// [`wrap`](Self::wrap) for the outcome of a try-lock.
    #[inline]
    pub(crate) fn wrap_try<G>(&self, guard: Option<G>) -> TryLockResult<G> {
        Ok(self.wrap(guard.ok_or(TryLockError::WouldBlock)?)?)
    }

    /// Writes a lock's `Debug` form. `data` is `None` if the lock is held, and `held` stands for it.
    pub(crate) fn describe(
        &self,
        f: &mut fmt::Formatter<'_>,
        name: &str,
        data: Option<impl fmt::Debug>,
        held: &str,
    ) -> fmt::Result {
        let mut lock = f.debug_struct(name);
        match &data {
            Some(data) => lock.field("data", data),
            None => lock.field("data", &format_args!("{held}")),
        };
        lock.field("poisoned", &self.is_set())
            .finish_non_exhaustive()
    }
}

/// The time for which one thread may change a lock's data. It is about that thread's panics, so
/// it is neither `Send` nor `Sync`.
pub(crate) struct Tenure {
    /// A destructor that locks while it unwinds still runs to its end, and so poisons nothing.
    began_in_panic: bool,
    thread: PhantomData<*const ()>,
}

impl Tenure {
    #[inline]
    pub(crate) fn begin() -> Self {
        Self {
            began_in_panic: panicking(),
            thread: PhantomData,
        }
    }

    /// Sets `flag` if a panic has cut the tenure short. Call it before the unlock.
    #[inline]
    pub(crate) fn end(&self, flag: &Flag) {
        if panicking() && !self.began_in_panic {
            flag.0.store(true, Relaxed);
        }
    }
}
