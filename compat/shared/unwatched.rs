//! `watch.rs` without the feature `deadlock_detection`: it costs nothing.

use super::request::{Mode, Wait};

#[inline(always)]
pub fn acquire<L>(
    _: &L,
    _: Mode,
    wait: Wait,
    attempt: impl Fn(Wait) -> bool,
    _is_closed: impl Fn() -> bool,
) -> bool {
    attempt(wait)
}

#[inline(always)]
pub fn hold<L>(_: &L, _: Mode) {}

#[inline(always)]
pub fn release<L>(_: &L, _: Mode) {}
