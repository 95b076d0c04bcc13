//! What the models share.

use std::cell::UnsafeCell;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

use futexkit_sys::os::sync::Cell;
use futexkit_sys::os::{self, JoinHandle, Report};

/// A timeout that runs out only when the model makes it.
pub const LONG: Duration = Duration::from_secs(1);

/// Longer than a thread gives way, and much shorter than `LONG`. For `Model::timers`.
pub const GRACE: Duration = Duration::from_millis(10);

/// Asserts that for each case some change of a word fits. `$view` makes a value of a `u32`.
macro_rules! assert_reached {
    ($report:expr, $view:expr, |$old:ident, $new:ident| $($name:literal: $fits:expr,)+) => {{
        let report = &$report;
        $($crate::support::assert_some_change(report, $name, |old, new| {
            #[allow(unused_variables, reason = "a case may need only one")]
            let ($old, $new) = ($view(old), $view(new));
            $fits
        });)+
    }};
}
pub(crate) use assert_reached;

#[track_caller]
pub fn assert_some_change(report: &Report, name: &str, fits: impl Fn(u32, u32) -> bool) {
    let reached = (report.changes.iter()).any(|&(old, new)| old != new && fits(old, new));
    assert!(reached, "never reached: {name}");
}

/// Plain data. The model fails unless the code under test orders its accesses, so
/// it checks exclusion and visibility at once.
pub struct Data(Cell<u32>);

// SAFETY: the model runs on one real thread, and reports races.
unsafe impl Sync for Data {}

impl Data {
    pub const fn new() -> Self {
        Self(Cell::new(0))
    }

    #[track_caller]
    pub fn get(&self) -> u32 {
        self.0.get()
    }

    /// Adds one and returns the sum.
    #[track_caller]
    pub fn bump(&self) -> u32 {
        self.0.set(self.0.get() + 1);
        self.0.get()
    }
}

/// Starts a thread with a share in `shared`. Join it before the last share goes:
/// loom does not see `Arc` order the drop.
pub fn spawn<S: Send + Sync + 'static, T: Send + 'static>(
    shared: &Arc<S>,
    body: impl FnOnce(&S) -> T + Send + 'static,
) -> JoinHandle<T> {
    let shared = shared.clone();
    os::spawn(move || body(&shared))
}

pub fn join_all<T>(threads: impl IntoIterator<Item = JoinHandle<T>>) {
    for thread in threads {
        thread.join();
    }
}

/// A value that one thread drops while others still know its address.
pub struct Doomed<T>(UnsafeCell<ManuallyDrop<T>>);

// SAFETY: as for `Data`.
unsafe impl<T> Sync for Doomed<T> {}

impl<T> Doomed<T> {
    pub fn new(value: T) -> Self {
        Self(UnsafeCell::new(ManuallyDrop::new(value)))
    }

    pub fn get(&self) -> &T {
        // SAFETY: the memory stays, and the model reports a use after `free`.
        unsafe { &*self.0.get() }
    }

    /// # Safety
    ///
    /// Call it once.
    pub unsafe fn free(&self) {
        // SAFETY: the caller's promise.
        unsafe { ManuallyDrop::drop(&mut *self.0.get()) }
    }
}
