//! The word that says how readers enter.
//!
//! | Bits | Meaning | Set by | Cleared by |
//! |---|---|---|---|
//! | `USED` | Slots may hold guards, and one ordinary read lock stands for them all | a reader | the first writer to find the slots empty |
//! | `OPEN` | Readers may take slots. Implies `USED` and no `WRITERS` | a reader | a writer, as it counts itself |
//! | `LIGHT` | Guards in slots may do without fences. Implies `USED` | a reader, while `OPEN` | with `USED` |
//! | `WRITERS` | How many writers are past their fast path and still waiting | each adds one | each subtracts one |
//! | `STAMP` | The fork stamp of those writers | a writer | the last of them |

use futexkit_sys::stamp::Field;

pub(super) const USED: u32 = 1;
pub(super) const OPEN: u32 = 1 << 1;
pub(super) const LIGHT: u32 = 1 << 2;
const STAMP: u32 = WRITER - (1 << 3);
const FORK: Field = Field::new(STAMP);
/// Leaves 22 bits for the count, which is what a thread ID has.
const WRITER: u32 = 1 << 10;
const WRITERS: u32 = !(WRITER - 1);

pub(super) const OPEN_FENCED: u32 = USED | OPEN;
pub(super) const OPEN_LIGHT: u32 = OPEN_FENCED | LIGHT;

/// Whether writers of this process wait, as opposed to none or a parent's.
pub(super) fn has_writers(mode: u32) -> bool {
    mode & WRITERS != 0 && FORK.is_current(mode)
}

pub(super) fn plus_writer(mode: u32) -> u32 {
    let others = if has_writers(mode) { mode & WRITERS } else { 0 };
    mode & (USED | LIGHT) | FORK.now() | (others + WRITER)
}

pub(super) fn minus_writer(mode: u32) -> u32 {
    match mode - WRITER {
        mode if mode & WRITERS == 0 => mode & !STAMP,
        mode => mode,
    }
}
