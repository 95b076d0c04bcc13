//! Recognises the locks that record their owner, from a sleeper's call and the memory around it.
//!
//! A wrong owner is worse than none. The kernel defines a priority-inheriting word. Any other is
//! taken for glibc's only if glibc made the call, and every field agrees with that call.

use nix::libc::{
    FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_TID_MASK, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAITERS,
};

use super::model::Kind;
use crate::task::Futex;

/// Where glibc's locks are laid out as below.
const KNOWN_LAYOUT: bool = cfg!(all(
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64")
));

/// Linux's limit on thread ids.
const MAX_ID: u32 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lock {
    pub kind: Kind,
    /// Of the whole lock, which may start before its futex word.
    pub address: u64,
    pub held: Held,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Held {
    /// The id is from the owner's own PID namespace.
    By(u32),
    ByReaders(u32),
    Unknown,
}

/// `words` reads as many 32-bit words as it can, up to 14, from an address.
pub fn recognise(call: Futex, by_glibc: bool, words: impl Fn(u64) -> Vec<u32>) -> Option<Lock> {
    let lock = match call.command {
        FUTEX_LOCK_PI | FUTEX_LOCK_PI2 => Lock {
            kind: Kind::PiMutex,
            address: call.address,
            held: Held::By(words(call.address).first()? & FUTEX_TID_MASK),
        },
        FUTEX_WAIT | FUTEX_WAIT_BITSET if by_glibc && KNOWN_LAYOUT => {
            let around = |offset| {
                let address = call.address.checked_sub(offset)?;
                rwlock(call, address, &words(address))
            };
            let here = words(call.address);
            mutex(call, &here)
                .or_else(|| [0, 8, 12].into_iter().find_map(around))
                .or_else(|| ownerless(call, &here))?
        }
        _ => return None,
    };
    (!matches!(lock.held, Held::By(0 | MAX_ID..))).then_some(lock)
}

fn mutex(call: Futex, words: &[u32]) -> Option<Lock> {
    const TYPE: u32 = 3;
    const RECURSIVE: u32 = 1;
    const ROBUST: u32 = 16;
    const CEILING: u32 = 64;
    const SHARED: u32 = 128;
    const ELISION: u32 = 256 | 512;
    /// A priority ceiling is above these bits of the word.
    const BELOW_CEILING: u32 = (1 << 19) - 1;
    const CONTENDED: u32 = 2;
    /// A robust mutex's `owner` after its last one died, until it is made consistent.
    const INCONSISTENT: u32 = i32::MAX as u32;

    let &[word, depth, owner, users, kind, _spins, ref list @ ..] = words.first_chunk::<10>()?;
    let plain = users > 0 && *list == [0; 4];
    let (owner, fits) = match kind & !(TYPE | SHARED | ELISION) {
        0 => {
            let recursive = kind & TYPE == RECURSIVE;
            (
                owner,
                plain && word == CONTENDED && (depth > 0) == recursive,
            )
        }
        CEILING => (owner, plain && word & BELOW_CEILING == CONTENDED),
        ROBUST => {
            let id = word & FUTEX_TID_MASK;
            let agree = [id, INCONSISTENT].contains(&owner);
            (id, agree && word & FUTEX_WAITERS != 0)
        }
        _ => return None,
    };
    let private = kind & (SHARED | ROBUST) == 0;
    (fits && word == call.expected && private == call.private).then_some(Lock {
        kind: Kind::Mutex,
        address: call.address,
        held: Held::By(owner),
    })
}

/// A semaphore that processes share, or a lock as glibc has them around its own data.
fn ownerless(call: Futex, words: &[u32]) -> Option<Lock> {
    const SHARED: u32 = 128;
    let kind = match (call.command, call.private, call.expected, words) {
        (FUTEX_WAIT_BITSET, false, 0, [0, 1..MAX_ID, SHARED, ..]) => Kind::Semaphore,
        (FUTEX_WAIT, true, 2, [2, ..]) if !call.timed => Kind::LibcLock,
        _ => return None,
    };
    Some(Lock {
        kind,
        address: call.address,
        held: Held::Unknown,
    })
}

/// The rwlock of glibc 2.25 and later, if one starts at `address`.
fn rwlock(call: Futex, address: u64, words: &[u32]) -> Option<Lock> {
    const READER_SHIFT: u32 = 3;

    let &[
        state,
        _writers,
        phase,
        turn,
        0,
        0,
        writer,
        shared @ 0..=1,
        0,
        0,
        0,
        0,
        0..=2,
    ] = words.first_chunk()?
    else {
        return None;
    };
    // In `state`, bit 0 says that it is the writers' phase, and bit 1 that a writer has its turn.
    // `phase` and `turn` repeat those bits for sleepers, who add 2.
    let held = match (state & 3, phase, turn, writer, state >> READER_SHIFT) {
        (3, 1 | 3, 1 | 3, _, _) => Held::By(writer),
        (2, 0 | 2, 1 | 3, 0, readers @ 1..) => Held::ByReaders(readers),
        _ => return None,
    };
    // Readers who come and go change `state` under those who sleep on it.
    let word = (call.address - address) as usize / 4;
    let fits = word == 0 || words[word] == call.expected && call.expected & 2 != 0;
    (fits && call.private == (shared == 0)).then_some(Lock {
        kind: Kind::Rwlock,
        address,
        held,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Recognises `words` at address 64, for a sleeper on the one at `index`.
    fn held(words: &[u32], index: usize, expected: u32, private: bool) -> Option<Held> {
        let call = Futex {
            address: 64 + 4 * index as u64,
            command: FUTEX_WAIT,
            private,
            expected,
            timed: false,
            caller: 0,
        };
        let memory = [&[0; 16], words, &[0; 16]].concat();
        let read = |address| memory[address as usize / 4..].to_vec();
        assert_eq!(recognise(call, false, read), None);
        let held = recognise(call, true, read).map(|lock| lock.held);
        held.filter(|&held| held != Held::Unknown)
    }

    #[test]
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    fn one_field_out_of_place_leaves_a_lock_without_an_owner() {
        let mutex = [2, 0, 77, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0];
        let rwlock = [3, 0, 1, 3, 0, 0, 77, 0, 0, 0, 0, 0, 0];
        let of_mutex = [(0, 1), (1, 1), (2, 0), (2, MAX_ID), (3, 0), (4, 8), (9, 1)];
        let of_rwlock = [(0, 2), (2, 0), (3, 1), (4, 1), (6, 0), (7, 1), (12, 3)];
        for (words, index, changes) in [(mutex, 0, of_mutex), (rwlock, 3, of_rwlock)] {
            let expected = words[index];
            assert_eq!(held(&words, index, expected, true), Some(Held::By(77)));
            assert_eq!(held(&words, index, expected, false), None);
            for (field, value) in changes {
                let mut changed = words;
                changed[field] = value;
                assert_eq!(held(&changed, index, expected, true), None, "{changed:?}");
            }
        }
    }
}
