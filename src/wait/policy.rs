//! The first phase of the two-phase lock: when to look at it again, and when to
//! stop looking and sleep. A policy affects speed only.

use super::machine::{self, Nanos};

/// How long [`TwoPhase`](crate::raw::TwoPhase) spins: [`Adaptive`] or [`Rounds`].
pub trait SpinPolicy: sealed::Policy {}

pub(crate) mod sealed {
    pub trait Policy {
        type Spin: Spin;
    }

    /// One spell of spinning.
    pub trait Spin: Sized {
        /// `None` to sleep at once.
        fn start() -> Option<Self>;

        /// Pauses until the next look at the lock. Returns false to give up.
        fn pause(&mut self) -> bool;
    }
}

/// Spins for about as long as a sleep and wake-up take on this machine, and not
/// at all on one CPU. The default.
///
/// ```
/// use futexkit::{lock_api, raw};
///
/// let mutex: futexkit::Mutex<u8> = lock_api::Mutex::<raw::TwoPhase<raw::Adaptive>, _>::new(0);
/// *mutex.lock() += 1;
/// ```
#[derive(Clone, Copy, Debug)]
pub enum Adaptive {}

impl SpinPolicy for Adaptive {}
impl sealed::Policy for Adaptive {
    type Spin = Timed;
}

#[derive(Debug)]
pub struct Timed {
    now: Nanos,
    end: Nanos,
    gap: Nanos,
}

impl sealed::Spin for Timed {
    fn start() -> Option<Self> {
        // A clock would make loom's runs unrepeatable; its models spin by rounds.
        if cfg!(loom) {
            return None;
        }
        let now = machine::now();
        let budget = machine::wake_up_time();
        machine::is_parallel(now).then_some(Self {
            now,
            end: now + budget,
            gap: budget / 8,
        })
    }

    fn pause(&mut self) -> bool {
        if self.now >= self.end {
            return false;
        }
        self.now = machine::pause_until(self.now + self.gap);
        self.gap *= 2;
        true
    }
}

/// Looks at the lock `N` times, one pause instruction apart, whatever the
/// machine. `Rounds<0>` sleeps at once.
///
/// ```
/// use futexkit::{lock_api, raw};
///
/// let never_spins = lock_api::Mutex::<raw::TwoPhase<raw::Rounds<0>>, _>::new(0);
/// *never_spins.lock() += 1;
/// ```
#[derive(Clone, Copy, Debug)]
pub enum Rounds<const N: u32> {}

impl<const N: u32> SpinPolicy for Rounds<N> {}
impl<const N: u32> sealed::Policy for Rounds<N> {
    type Spin = Counted<N>;
}

#[derive(Debug)]
pub struct Counted<const N: u32> {
    left: u32,
}

impl<const N: u32> sealed::Spin for Counted<N> {
    fn start() -> Option<Self> {
        (N > 0).then_some(Self { left: N })
    }

    fn pause(&mut self) -> bool {
        std::hint::spin_loop();
        self.left
            .checked_sub(1)
            .map(|left| self.left = left)
            .is_some()
    }
}
