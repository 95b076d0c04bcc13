//! Panics that a model makes on purpose.
//!
//! loom's threads share one real thread, and so its panic. The unwinding is therefore
//! one step, in which a destructor may wake other threads but must not wait for them.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use super::execution::Execution;

struct OnPurpose;

/// Lets other threads in, and then unwinds to [`catch`].
pub fn unwind() -> ! {
    let execution = Execution::current();
    execution.futex_gate.pass();
    loom::stop_exploring();
    execution.unwinds_on_purpose.set(true);
    resume_unwind(Box::new(OnPurpose))
}

/// Runs `body`, which may call [`unwind`]. Any other panic still fails the model.
pub fn catch(body: impl FnOnce()) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(body)) {
        if !panic.is::<OnPurpose>() {
            resume_unwind(panic);
        }
        Execution::current().unwinds_on_purpose.set(false);
        loom::explore();
    }
}
