//! The rows of the threads that read read-mostly locks.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::rc::{Rc, Weak};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::execution::Execution;
use super::sync::AtomicU32;
use super::{heavy_fence, thread};
pub use crate::row::{Row, Slot};

const THREADS: usize = 4;

struct Table {
    execution: Weak<Execution>,
    /// Their words go with the execution's pool.
    rows: ManuallyDrop<[Row; THREADS]>,
    /// A bit for each row that is in use.
    in_use: ManuallyDrop<AtomicU32>,
    /// Stands for the kernel's lock, which orders a thread's exit before the news of it.
    exits: ManuallyDrop<AtomicU32>,
    /// A bit for each row whose owner has exited, and that no sweep has locked.
    exited: Cell<u32>,
    count: Cell<usize>,
    claimed: [Cell<Option<usize>>; THREADS],
    last_name: Cell<u32>,
}

thread_local! {
    static TABLE: RefCell<Option<Box<Table>>> = const { RefCell::new(None) };
}

fn table() -> &'static Table {
    let execution = Rc::downgrade(&Execution::current());
    TABLE.with_borrow_mut(|table| {
        table.take_if(|table| !table.execution.ptr_eq(&execution));
        let table = table.get_or_insert_with(|| {
            Box::new(Table {
                execution,
                rows: ManuallyDrop::new([const { Row::filled::<0>() }; THREADS]),
                in_use: ManuallyDrop::default(),
                exits: ManuallyDrop::default(),
                exited: Cell::new(0),
                count: Cell::new(0),
                claimed: Default::default(),
                last_name: Cell::new(0),
            })
        });
        // SAFETY: the box stays until the next execution, which no lock or guard lives to see.
        unsafe { &*std::ptr::from_ref(&**table) }
    })
}

fn indices(bits: u32) -> impl Iterator<Item = usize> {
    (0..THREADS).filter(move |index| bits & 1 << index != 0)
}

/// Every row that is in use.
pub fn rows() -> impl Iterator<Item = &'static Row> {
    // Acquire: pairs with `sweep_if_due`.
    indices(table().in_use.load(Acquire)).map(|index| &table().rows[index])
}

/// About how many [`rows`] there are.
pub fn row_count() -> usize {
    table().count.get()
}

/// Lets sweeps find that the calling thread has exited. It must not read again.
pub fn exit() {
    if let Some(index) = table().claimed[thread::index()].take() {
        // Release: pairs with `sweep_if_due`.
        table().exits.fetch_add(1, Release);
        table().exited.update(|rows| rows | 1 << index);
    }
}

/// Frees the empty rows of the threads that have called [`exit`]. A sweep is always due.
pub fn sweep_if_due() {
    let table = table();
    for index in indices(table.exited.take()) {
        // Acquire: pairs with `exit`.
        table.exits.fetch_add(0, Acquire);
        if table.rows[index].is_empty() {
            table.count.update(|count| count - 1);
            // Release: pairs with `rows` and `claim`.
            table.in_use.fetch_and(!(1 << index), Release);
        }
    }
}

/// The calling thread's row, if it has one. It stands in for a `thread_local!`.
pub fn claimed() -> Option<&'static Row> {
    let index = table().claimed[thread::index()].get();
    index.map(|index| &table().rows[index])
}

/// Gives the calling thread a row.
pub fn claim() -> Option<&'static Row> {
    sweep_if_due();
    let set_lowest = |bits: u32| Some(bits | (bits + 1));
    // Acquire: pairs with `sweep_if_due`.
    let before = table().in_use.try_update(Acquire, Relaxed, set_lowest);
    let index = before.ok()?.trailing_ones();
    table().count.update(|count| count + 1);
    table().claimed[thread::index()].set(Some(index as usize));
    claimed()
}

/// A name that no lock has had.
pub fn new_name() -> Option<u32> {
    table().last_name.update(|last| last + 1);
    Some(table().last_name.get())
}

/// Whether the model has any heavy fences left.
pub fn offers_fence(_may_sleep: bool, _worth_it: u32) -> bool {
    Execution::current().model.borrow().membarriers != 0
}

/// A [`heavy_fence`], even after a refusal: the kernel's tour of the CPUs has the same effect.
pub fn fence_readers() -> bool {
    let execution = Execution::current();
    while !heavy_fence() {
        execution.model.borrow_mut().membarriers += 1;
    }
    true
}
