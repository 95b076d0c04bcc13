//! The rows of all threads that read read-mostly locks, and the fence that reaches them.
//!
//! Nothing runs at thread exit: no destructor that could allocate, come before another that still
//! reads, or be unloaded with its library. A row passes to the next thread that libc puts at its
//! owner's address, or else a *sweep* frees it: new threads and writers ask the kernel, a few rows
//! at a time, whether the owners still exist. Writers scan only the rows in use, which a bitmap lists.
//!
//! # Why a row has one owner
//!
//! A free row goes to the thread that sets its bit. A row in use is passed on or freed only under
//! its try-lock, and only if its owner has exited: two living threads never share an address, and
//! the kernel knows a thread until its last instruction. A reused thread ID only delays the sweep.
//! Nobody waits for the try-lock. A sweep skips the row, and a thread takes a second one.
//!
//! The thread that forks keeps its row under an ID that is no longer its own. So a child frees no
//! row that was last claimed in an ancestor, and those pass on by address only. IDs come from
//! libc, so a child of a raw `clone` must not start threads that read: libc's are stale there.
//!
//! # Why a writer misses no reader
//!
//! A writer skips a row whose bit it reads as clear. If the next owner has set the bit since, that
//! thread fences before it reads the lock's mode, and so finds the slots closed. The last owner
//! holds nothing: the sweep read its slots as empty after it had exited, and clearing the bit
//! passes their release on to the writer. A row with a forgotten guard is never freed.

use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicI32, AtomicU32, AtomicUsize};
use core::{iter, ptr};

use rustix::io::Errno;
use rustix::mm::munmap;
use rustix::thread::{MembarrierCommand, futex, membarrier};

use super::process::{Readers, process};
use super::{heavy_fence, keeping_errno, map, thread_address, tour};
pub use crate::row::{Row, Slot};
use crate::stamp;

/// Trades address space, about 1 MB, against threads that are left without a row.
const ROWS: usize = 8192;

/// Up to this many rows are never swept. Trades a writer's scan against system calls.
const FEW_ROWS: usize = 8;

/// A sweep ends at this many rows that must stay. Trades a system call for each against the rows
/// of exited threads: with two, about a third of all while threads come and go.
const SWEEP_KEEPS: usize = 2;

/// A sweep looks at no more rows than this. Trades one caller's delay against more sweeps.
const SWEEP_ROWS: usize = 64;

/// One writer in this many sweeps. Trades their system calls against scanning needless rows.
const WRITES_A_SWEEP: usize = 32;

const WORD: usize = usize::BITS as usize;

/// Values of `Readers::fence`. Any other but zero is the stamp of the process in which a thread registers.
const READY: u32 = u32::MAX;
const REFUSED: u32 = u32::MAX - 1;

#[repr(C)]
struct Table {
    rows: [Row; ROWS],
    owners: [Owner; ROWS],
    /// A bit for each row that is in use.
    in_use: [AtomicUsize; ROWS / WORD],
    /// How many of those words have ever had a bit set.
    words: AtomicUsize,
    /// How many bits are set, as a hint.
    count: AtomicUsize,
    sweeps: Sweeps,
}

/// Hints that writers change, away from the cache lines that they scan.
#[repr(C, align(128))]
struct Sweeps {
    /// The row at which the next sweep begins.
    next: AtomicUsize,
    /// How many writers will pass before one sweeps.
    countdown: AtomicUsize,
}

#[repr(C)]
struct Owner {
    address: AtomicUsize,
    /// The thread's CPU clock, which holds its ID.
    clock: AtomicI32,
    /// The fork stamp of the claim. Zero while the row is free or locked.
    claimed_in: AtomicU32,
}

impl Owner {
    /// Returns the stamp of the claim.
    fn try_lock(&self) -> Option<u32> {
        // Acquire: pairs with `unlock`.
        Some(self.claimed_in.swap(0, Acquire)).filter(|&stamp| stamp != 0)
    }

    fn unlock(&self, claimed_in: u32) {
        // Release: pairs with `try_lock`.
        self.claimed_in.store(claimed_in, Release);
    }

    /// Locks the row if its owner is, or was, the thread at `address`.
    fn try_lock_at(&self, address: usize) -> bool {
        let matches = || self.address.load(Relaxed) == address;
        let Some(claimed_in) = matches().then(|| self.try_lock()).flatten() else {
            return false;
        };
        // The row may have been freed and claimed again before it was locked.
        let still_matches = matches();
        if !still_matches {
            self.unlock(claimed_in);
        }
        still_matches
    }

    /// Asks by trying a PI futex that names the thread as its holder, so that an allow-list needs
    /// no further system call. A refusal counts as no.
    fn has_exited(&self) -> bool {
        let word = AtomicU32::new(tour::id_in(self.clock.load(Relaxed)).cast_unsigned());
        keeping_errno(|| futex::trylock_pi(&word, futex::Flags::PRIVATE)) == Err(Errno::SRCH)
    }
}

impl Table {
    /// The indices of the rows in use, from `start` on.
    #[inline]
    fn used_from(&self, start: usize) -> impl Iterator<Item = usize> {
        (start / WORD..self.words.load(Relaxed)).flat_map(move |word| {
            // Acquire: pairs with `free_if_unused`.
            let mut bits = self.in_use[word].load(Acquire);
            bits &= usize::MAX << start.saturating_sub(word * WORD);
            iter::from_fn(move || {
                let lowest = (bits != 0).then(|| word * WORD + bits.trailing_zeros() as usize);
                bits &= bits.wrapping_sub(1);
                lowest
            })
        })
    }

    /// Takes the first free row, which comes locked.
    fn take_free(&self) -> Option<usize> {
        let set_lowest = |bits: usize| Some(bits | bits.checked_add(1)?);
        self.in_use.iter().enumerate().find_map(|(word, bits)| {
            // Acquire: pairs with `free_if_unused`.
            let before = bits.try_update(Acquire, Relaxed, set_lowest).ok()?;
            self.words.fetch_max(word + 1, Relaxed);
            self.count.fetch_add(1, Relaxed);
            Some(word * WORD + before.trailing_ones() as usize)
        })
    }

    /// Frees the row if its owner has exited and left no guard. Returns whether it did.
    fn free_if_unused(&self, index: usize) -> bool {
        let owner = &self.owners[index];
        let Some(claimed_in) = owner.try_lock() else {
            return false;
        };
        let is_unused =
            stamp::is_current(claimed_in) && owner.has_exited() && self.rows[index].is_empty();
        if is_unused {
            self.count.fetch_sub(1, Relaxed);
            // Release: pairs with `used_from` and `take_free`.
            self.in_use[index / WORD].fetch_and(!(1 << (index % WORD)), Release);
        } else {
            owner.unlock(claimed_in);
        }
        is_unused
    }

    fn has_many_rows(&self) -> bool {
        self.count.load(Relaxed) > FEW_ROWS
    }

    /// Goes on round the table from where the last sweep ended. Returns whether it freed a row.
    #[cold]
    fn sweep(&self) -> bool {
        let start = self.sweeps.next.load(Relaxed);
        let before_start = self.used_from(0).take_while(|&index| index < start);
        let (mut kept, mut has_freed) = (0, false);
        for index in self.used_from(start).chain(before_start).take(SWEEP_ROWS) {
            self.sweeps.next.store(index + 1, Relaxed);
            if self.free_if_unused(index) {
                has_freed = true;
            } else {
                kept += 1;
            }
            if kept == SWEEP_KEEPS {
                break;
            }
        }
        has_freed
    }
}

fn readers() -> &'static Readers {
    &process().readers
}

fn table() -> Option<&'static Table> {
    // SAFETY: the pointer is null or leads to a table that stays, and zero bytes are a table.
    // Acquire: pairs with the exchange in `map_table`.
    unsafe { readers().table.load(Acquire).cast::<Table>().as_ref() }
}

fn map_table() -> Option<&'static Table> {
    let ours = ptr::NonNull::new(map(size_of::<Table>()))?.as_ptr();
    // AcqRel: pairs with `table`, and with itself.
    let first = (readers().table).compare_exchange(ptr::null_mut(), ours, AcqRel, Acquire);
    if first.is_err() {
        // SAFETY: nobody else has seen the mapping.
        let _ = unsafe { munmap(ours, size_of::<Table>()) };
    }
    table()
}

/// Every row that is in use.
#[inline]
pub fn rows() -> impl Iterator<Item = &'static Row> {
    (table().into_iter()).flat_map(|table| table.used_from(0).map(|index| &table.rows[index]))
}

/// About how many [`rows`] there are.
pub fn row_count() -> usize {
    table().map_or(0, |table| table.count.load(Relaxed))
}

/// The calling thread's row, as a rule the same in every copy. `None` if rows or memory have run out.
///
/// The caller must fence before it relies on writers seeing the row.
pub fn claim() -> Option<&'static Row> {
    let table = table().or_else(|| keeping_errno(map_table))?;
    let (address, clock) = (thread_address(), tour::own_clock()?);
    let inherited = (table.used_from(0)).find(|&index| table.owners[index].try_lock_at(address));
    let index = inherited.or_else(|| {
        if table.has_many_rows() {
            table.sweep();
        }
        table.take_free()
    })?;
    let owner = &table.owners[index];
    owner.address.store(address, Relaxed);
    owner.clock.store(clock, Relaxed);
    owner.unlock(stamp::now());
    Some(&table.rows[index])
}

/// For a writer that is about to scan the rows: now and then frees some of exited threads.
pub fn sweep_if_due() {
    let Some(table) = table().filter(|table| table.has_many_rows()) else {
        return;
    };
    let countdown = &table.sweeps.countdown;
    match countdown.load(Relaxed) {
        0 if table.sweep() => {} // There may be more, so the next writer goes on.
        0 => countdown.store(WRITES_A_SWEEP - 1, Relaxed),
        left => countdown.store(left - 1, Relaxed),
    }
}

/// A name that this record has given no lock, neither zero nor `u32::MAX`. `None` once all are used.
///
/// A lock can outlive the last copy of the crate, and the next copy counts afresh in a new record.
/// Records stay mapped, so each starts from its own page's number. With its bits reversed, those
/// that are near each other start far apart.
pub fn new_name() -> Option<u32> {
    let start = ((ptr::from_ref(process()).addr() >> 12) as u32).reverse_bits();
    let draw = || (readers().names_used).try_update(Relaxed, Relaxed, |used| used.checked_add(1));
    iter::from_fn(|| Some(start.wrapping_add(draw().ok()?)))
        .find(|name| (1..u32::MAX).contains(name))
}

/// Whether readers may begin to rely on [`fence_readers`].
///
/// The process has to register first, which takes milliseconds. One caller that `may_sleep` does
/// that, once the question has been asked `worth_it` times. The others are told no meanwhile.
pub fn offers_fence(may_sleep: bool, worth_it: u32) -> bool {
    let Readers {
        fence, requests, ..
    } = readers();
    let works = match fence.load(Relaxed) {
        REFUSED => return false,
        // Returns at once, and notices a sandbox that has come since.
        READY => keeping_errno(|| membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok()),
        seen => {
            let own = stamp::now();
            let is_due = seen != own && requests.fetch_add(1, Relaxed) >= worth_it && may_sleep;
            if !is_due || fence.compare_exchange(seen, own, Relaxed, Relaxed).is_err() {
                return false;
            }
            heavy_fence() && fence.compare_exchange(own, READY, Relaxed, Relaxed).is_ok()
        }
    };
    if !works {
        fence.store(REFUSED, Relaxed);
    }
    works
}

/// A [`heavy_fence`] for the threads that have a row, by slower means if `membarrier` is
/// refused. Returns false if those are refused too.
pub fn fence_readers() -> bool {
    heavy_fence() || {
        readers().fence.store(REFUSED, Relaxed);
        let clocks = table().into_iter().flat_map(|table| {
            (table.used_from(0)).map(|index| table.owners[index].clock.load(Relaxed))
        });
        keeping_errno(|| tour::displace(clocks))
    }
}
