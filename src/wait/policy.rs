//! The spin policies that a user can give to the two-phase lock.

use futexkit_sys::os;
use futexkit_sys::os::sync::hint::spin_loop;

use super::spin;
use crate::futex::Deadline;

/// How long [`TwoPhase`](crate::raw::TwoPhase) spins: [`Adaptive`] or [`Rounds`].
pub trait SpinPolicy: sealed::Policy {}

pub(crate) mod sealed {
    use crate::futex::Deadline;

    pub trait Policy {
        /// Calls `try_lock` until it succeeds, or until the thread should sleep. `barges` says that
        /// the caller is new and others wait, and `unlocks` is as for `spin::for_mutex`.
        fn spin(
            barges: bool,
            deadline: Option<Deadline>,
            unlocks: impl Fn() -> u32,
            try_lock: impl FnMut() -> bool,
        ) -> bool;
    }
}

/// Looks at the lock `N` times, one pause instruction apart, whatever the machine.
/// `Rounds<0>` sleeps at once.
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
    fn spin(
        _: bool,
        deadline: Option<Deadline>,
        _: impl Fn() -> u32,
        mut try_lock: impl FnMut() -> bool,
    ) -> bool {
        (0..N)
            .take_while(|_| os::may_spin() && !super::expired(deadline))
            .any(|_| {
                spin_loop();
                try_lock()
            })
    }
}

/// The default policy. It spins for about as long as a sleep would cost, backs off from an owner
/// that keeps retaking the lock, and stops spinning in a thread where that has not been paying.
/// On one CPU it never spins.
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
    #[inline]
    fn spin(
        barges: bool,
        deadline: Option<Deadline>,
        unlocks: impl Fn() -> u32,
        try_lock: impl FnMut() -> bool,
    ) -> bool {
        if barges {
            spin::take_turns(deadline);
        }
        spin::for_mutex(barges, deadline, unlocks, try_lock)
    }
}
