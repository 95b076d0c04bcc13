//! What the locks call. Without the feature, each function only does what it is given. Not a stable
//! interface.
#![cfg_attr(not(feature = "observe"), allow(unused_variables))]

pub use super::tables::Kind;
#[cfg(feature = "observe")]
use super::{sampler, threads};

/// Notes that this thread holds `lock`, if it has `acquired` it. Returns that.
#[inline(always)]
#[cfg_attr(feature = "observe", track_caller)]
pub fn taken<L>(lock: &L, kind: Kind, acquired: bool) -> bool {
    #[cfg(feature = "observe")]
    if acquired {
        threads::hold(kind.hold_on(lock), threads::site());
    }
    acquired
}

/// Call before the lock is let go.
#[inline(always)]
pub fn releasing<L>(lock: &L, kind: Kind) {
    #[cfg(feature = "observe")]
    threads::release(kind.hold_on(lock));
}

/// The note of a hold that is often given up by another thread, kept so that it need not be searched for.
#[derive(Debug)]
pub struct Noted {
    #[cfg(feature = "observe")]
    note: Option<&'static super::tables::Note>,
}

impl Noted {
    /// For a hold that belongs to a task, and so to no thread.
    pub const NONE: Self = Self {
        #[cfg(feature = "observe")]
        note: None,
    };

    /// Notes that this thread holds `lock`.
    #[inline(always)]
    #[cfg_attr(feature = "observe", track_caller)]
    pub fn taken<L>(lock: &L, kind: Kind) -> Self {
        Self {
            #[cfg(feature = "observe")]
            note: threads::note(kind.hold_on(lock), threads::site()),
        }
    }

    /// Call once, before the lock is let go.
    #[inline(always)]
    pub fn releasing<L>(&self, lock: &L, kind: Kind) {
        #[cfg(feature = "observe")]
        if let Some(note) = self.note {
            note.empty(kind.hold_on(lock));
        }
    }
}

/// Shows that this thread waits for `lock` while `wait` runs, and adds that to the profile.
#[inline(always)]
#[cfg_attr(feature = "observe", track_caller)]
pub fn waiting<L, T>(lock: &L, kind: Kind, timed: bool, wait: impl FnOnce() -> T) -> T {
    #[cfg(feature = "observe")]
    let _waiting = sampler::Waiting::begin(
        std::ptr::from_ref(lock).addr(),
        kind,
        timed,
        threads::site(),
    );
    wait()
}

/// [`waiting`] and then [`taken`], out of line so that the caller stays small enough to be inlined.
#[inline(always)]
#[cfg_attr(feature = "observe", track_caller)]
pub fn contended<L>(lock: &L, kind: Kind, timed: bool, wait: impl FnOnce() -> bool) -> bool {
    #[cfg(feature = "observe")]
    {
        #[cold]
        #[inline(never)]
        fn at(
            site: usize,
            hold: usize,
            kind: Kind,
            timed: bool,
            wait: impl FnOnce() -> bool,
        ) -> bool {
            let waiting = sampler::Waiting::begin(hold & !Kind::HELD, kind, timed, site);
            let acquired = wait();
            drop(waiting);
            if acquired {
                threads::hold(hold, site);
            }
            acquired
        }
        at(threads::site(), kind.hold_on(lock), kind, timed, wait)
    }
    #[cfg(not(feature = "observe"))]
    wait()
}

/// While it lives, the locks that this thread takes count as taken by its maker's caller. It is for
/// calls that `#[track_caller]` cannot follow.
#[derive(Debug)]
#[must_use]
pub struct Caller {
    #[cfg(feature = "observe")]
    _announced: threads::Caller,
}

/// Announces the caller, unless one is announced already.
#[inline(always)]
#[cfg_attr(feature = "observe", track_caller)]
pub fn caller() -> Caller {
    Caller {
        #[cfg(feature = "observe")]
        _announced: threads::Caller::announce(threads::site()),
    }
}

/// Announces a caller that is known by its return address.
#[inline(always)]
pub fn caller_at(address: usize) -> Caller {
    Caller {
        #[cfg(feature = "observe")]
        _announced: threads::Caller::announce(super::tables::code_site(address)),
    }
}
