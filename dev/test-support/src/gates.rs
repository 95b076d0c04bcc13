//! The semaphore, the barrier, `Once` and the monitor, each as a gate that one thread
//! waits at and another opens, for the promises that they share.

use futexkit::{Barrier, Monitor, Once, Semaphore};

pub trait Gate: Sync + 'static {
    fn closed() -> Self;
    fn pass(&self);
    /// Lets one waiter through.
    fn open(&self);
}

impl Gate for Semaphore {
    fn closed() -> Self {
        const { Self::new(0) }
    }
    fn pass(&self) {
        self.acquire();
    }
    fn open(&self) {
        self.release();
    }
}

impl Gate for Barrier {
    fn closed() -> Self {
        const { Self::new(2) }
    }
    fn pass(&self) {
        self.wait();
    }
    fn open(&self) {
        self.wait();
    }
}

impl Gate for Once {
    fn closed() -> Self {
        const { Self::new() }
    }
    fn pass(&self) {
        self.wait();
    }
    fn open(&self) {
        self.call_once(|| ());
    }
}

impl Gate for Monitor<bool> {
    fn closed() -> Self {
        const { Self::new(false) }
    }
    fn pass(&self) {
        *self.lock_when(|&open| open) = false;
    }
    fn open(&self) {
        *self.lock() = true;
    }
}

/// Makes a watched test of each generic function for each gate.
#[macro_export]
macro_rules! for_gates {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            $crate::for_gates!(@each $test: semaphore Semaphore, barrier Barrier, once Once, monitor Monitor<bool>);
        }
    )+};
    (@each $test:ident: $($name:ident $gate:ty),+) => {
        use futexkit::{Barrier, Monitor, Once, Semaphore};
        $(#[test]
        fn $name() {
            $crate::watchdog(super::$test::<$gate>);
        })+
    };
}
