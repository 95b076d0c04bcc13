//! Asking the kernel whether anybody sleeps. A count in memory would include the dead.

use crate::futex::{Futex, RequeueOutcome, Shared};

/// Whether `word` holds `value` and nobody sleeps on it. Moving a sleeper to where it is wakes nobody.
pub(super) fn is_deserted(word: &Futex<Shared>, value: u32) -> bool {
    matches!(
        word.compare_requeue(value, 0, word, 1),
        RequeueOutcome::Done { requeued: 0, .. }
    )
}
