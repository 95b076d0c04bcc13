//! What one thread writes to say which read-mostly locks it reads.

use core::sync::atomic::Ordering::Acquire;

use crate::futex::Futex;
use crate::os::sync::AtomicU32;

/// How many read guards of a thread fit in its row: one cache line of them.
const SLOTS: usize = if cfg!(futexkit_loom) { 1 } else { 8 };

/// Room for one read guard.
#[derive(Debug)]
#[repr(C)]
pub struct Slot {
    /// The name of the lock, or zero. Only the row's thread writes it.
    pub lock: AtomicU32,
    /// Odd while a writer may be asleep on it, waiting for `lock` to change.
    pub bell: Futex,
}

/// The slots of one thread. CPUs fetch cache lines in pairs, so it has a pair to itself.
#[derive(Debug)]
#[repr(C, align(128))]
pub struct Row(pub [Slot; SLOTS]);

impl Row {
    /// Whether no slot holds a guard.
    pub fn is_empty(&self) -> bool {
        // Acquire: pairs with the store by which a reader leaves its slot.
        self.0.iter().all(|slot| slot.lock.load(Acquire) == 0)
    }

    /// A row with `NAME` in every slot.
    pub const fn filled<const NAME: u32>() -> Self {
        Self(
            [const {
                Slot {
                    lock: AtomicU32::new(NAME),
                    bell: Futex::new(0),
                }
            }; SLOTS],
        )
    }
}
