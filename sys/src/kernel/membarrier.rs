//! A memory fence in two unequal halves, through membarrier(2).

use core::sync::atomic::{Ordering::SeqCst, compiler_fence};

use rustix::thread::{MembarrierCommand, membarrier};

/// Costs no instruction. Against a [`heavy_fence`] it acts as a `SeqCst` fence.
#[inline(always)]
pub fn light_fence() {
    compiler_fence(SeqCst);
}

/// Makes every thread of this process pass through a full memory barrier. Returns
/// false if the kernel is older than 4.14 or a sandbox refuses.
///
/// The first call registers the process, which can take milliseconds.
pub fn heavy_fence() -> bool {
    let call = |command| membarrier(command).is_ok();
    let fence = || call(MembarrierCommand::PrivateExpedited);
    super::keeping_errno(|| fence() || call(MembarrierCommand::RegisterPrivateExpedited) && fence())
}
