//! `watch.rs` without the feature `deadlock_detection`: it costs nothing.

use super::request::{Mode, Request, Wait};

#[inline(always)]
#[track_caller]
pub fn acquire(request: impl Request, wait: Wait) -> bool {
    request.attempt(wait)
}

#[inline(always)]
pub fn hold<L>(_: &L, _: Mode) {}

#[inline(always)]
pub fn release<L>(_: &L, _: Mode) {}
