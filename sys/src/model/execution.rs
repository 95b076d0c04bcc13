//! The state of one execution, and the means to steer loom.
//!
//! loom runs all of a model's threads on one real thread and switches only inside
//! its own calls. So plain cells do here, if no borrow spans such a call.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use loom::sync::atomic::AtomicU32;

use super::call::Sleeper;
use super::membarrier::Fences;
use super::run::Model;
use super::sync::{Life, Word};
use super::thread::Thread;

// What one execution may use. Every execution pays for building all of them.
const WORDS: usize = 14;
const CELLS: usize = 24;
const COINS: usize = 12;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Execution>>> = const { RefCell::new(None) };
    /// Every change of a word, as (old, new), in the executions so far.
    pub(super) static CHANGES: RefCell<BTreeSet<(u32, u32)>> = const { RefCell::new(BTreeSet::new()) };
}

pub(super) struct Execution {
    /// The model's settings. Its allowances count down as they are used.
    pub(super) model: RefCell<Model>,
    pub(super) words: Pool<Word>,
    pub(super) cells: Pool<Life>,
    pub(super) coins: Pool<Coin>,
    pub(super) threads: RefCell<Vec<Thread>>,
    /// Whether a thread has called `yield_now`.
    pub(super) has_spun: Cell<bool>,
    /// Passed by every futex call.
    pub(super) futex_gate: Gate,
    /// Oldest first.
    pub(super) sleepers: RefCell<Vec<Sleeper>>,
    pub(super) futex_calls: Cell<usize>,
    pub(super) fences: Fences,
    pub(super) generation: Cell<u32>,
    pub(super) unwinds_on_purpose: Cell<bool>,
}

impl Execution {
    pub(super) fn begin(model: Model) -> Rc<Self> {
        let execution = Rc::new(Self {
            model: RefCell::new(model),
            words: Pool::new("WORDS", WORDS),
            cells: Pool::new("CELLS", CELLS),
            coins: Pool::new("COINS", COINS),
            threads: RefCell::default(),
            has_spun: Cell::default(),
            futex_gate: Gate::default(),
            sleepers: RefCell::default(),
            futex_calls: Cell::default(),
            fences: Fences::default(),
            generation: Cell::new(1),
            unwinds_on_purpose: Cell::default(),
        });
        CURRENT.set(Some(execution.clone()));
        execution
    }

    pub(super) fn current() -> Rc<Self> {
        let current = CURRENT.with_borrow(Clone::clone);
        let on_purpose = |execution: &Rc<Self>| execution.unwinds_on_purpose.get();
        if std::thread::panicking() && !current.as_ref().is_some_and(on_purpose) {
            // loom cannot switch threads during a panic, and a second panic aborts.
            eprintln!("the model failed while it held a lock; see the panic above");
            std::process::exit(101);
        }
        current.expect("used outside `Model::check`")
    }

    /// loom explores both answers, false first.
    pub(super) fn toss(&self) -> bool {
        self.coins.items[self.coins.draw()].0.load(Relaxed) != 0
    }
}

/// loom objects made before any thread starts. One made on first use would count
/// as a write by that thread, and race with the others.
pub(super) struct Pool<T> {
    name: &'static str,
    pub(super) items: Vec<T>,
    drawn: Cell<usize>,
}

impl<T: Default> Pool<T> {
    fn new(name: &'static str, size: usize) -> Self {
        Self {
            name,
            items: (0..size).map(|_| T::default()).collect(),
            drawn: Cell::new(0),
        }
    }

    /// The index of an unused item.
    pub(super) fn draw(&self) -> usize {
        let index = self.drawn.replace(self.drawn.get() + 1);
        let name = self.name;
        assert!(index < self.items.len(), "this model needs more {name}");
        index
    }
}

/// A choice for loom: of two stores that nothing orders, it lets the first load
/// read either.
#[derive(Default)]
pub(super) struct Coin(AtomicU32);

impl Pool<Coin> {
    /// Two threads that have not synchronized each stamp one side.
    pub(super) fn stamp(&self, side: bool) {
        for coin in &self.items {
            coin.0.store(side.into(), Relaxed);
        }
    }
}

/// Makes loom try both orders of any two steps that pass it, and orders no memory.
#[derive(Default)]
pub(super) struct Gate(AtomicU32);

impl Gate {
    pub(super) fn pass(&self) {
        // A failed exchange conflicts like a write, but leaves nothing to acquire.
        let _ = self.0.compare_exchange(1, 1, Relaxed, Relaxed);
    }
}

/// Runs `f` as part of the step before it: no other thread comes in between.
pub(super) fn in_same_step<T>(f: impl FnOnce() -> T) -> T {
    if std::thread::panicking() {
        // `unwind` has made this one step already.
        return f();
    }
    loom::stop_exploring();
    let result = f();
    loom::explore();
    result
}
