//! The state of one execution.
//!
//! loom runs all of a model's threads on one real thread and switches only inside
//! its own calls. So plain cells do here, if no borrow spans such a call.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::num::NonZeroU32;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use loom::sync::atomic::AtomicU32;

use super::bounds::Model;
use super::memory::{Life, Word};
use super::steer::{Coin, Gate, Pool};

// What one execution may use. Every execution pays for building all of them.
const WORDS: usize = 14;
const CELLS: usize = 24;
const COINS: usize = 12;
const COINS_WITH_DECISIONS: usize = 48;

thread_local! {
    static CURRENT: RefCell<Option<Rc<Execution>>> = const { RefCell::new(None) };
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
    /// Every change of a word so far, as (thread, old, new).
    pub(super) history: RefCell<Vec<(usize, u32, u32)>>,
    pub(super) fences: Fences,
    pub(super) generation: Cell<u32>,
    pub(super) unwinds_on_purpose: Cell<bool>,
}

impl Execution {
    pub(super) fn begin(model: Model) -> Rc<Self> {
        let execution = Rc::new(Self {
            model: RefCell::new(model),
            words: Pool::new("WORDS", WORDS * model.room),
            cells: Pool::new("CELLS", CELLS * model.room),
            coins: match model.decisions {
                0 => Pool::new("COINS", COINS),
                _ => Pool::new("COINS_WITH_DECISIONS", COINS_WITH_DECISIONS),
            },
            threads: RefCell::default(),
            has_spun: Cell::default(),
            futex_gate: Gate::default(),
            sleepers: RefCell::default(),
            futex_calls: Cell::default(),
            history: RefCell::default(),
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
        self.coins.toss()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Status {
    Running,
    Asleep,
    /// Asleep until a wake, or until no thread can go on.
    OnTimer,
    /// Blocked until the scheduler next runs.
    Woken,
    Settling,
    /// Asleep, and due to wake by itself once the settling thread has moved on.
    Dozing,
    Joining(usize),
    Done,
}

pub(super) struct Thread {
    pub(super) status: Status,
    pub(super) clock: Duration,
    /// One bit for each question whose last answer was not the plain one, until it changes a word.
    pub(super) answers: u8,
    pub(super) handle: loom::thread::Thread,
    pub(super) hooks: Vec<(&'static ExitHook, NonNull<c_void>)>,
}

/// Hands one pointer a thread to a function when that thread exits.
#[derive(Debug)]
pub struct ExitHook {
    pub(super) on_exit: unsafe extern "C" fn(*mut c_void),
}

/// An address, and whether the call was private.
pub(super) type Key = (usize, bool);

pub(super) struct Sleeper {
    pub(super) thread: usize,
    pub(super) key: Key,
    pub(super) mask: NonZeroU32,
}

/// Each kind of fence releases to its own word and acquires from the other's.
#[derive(Default)]
pub(super) struct Fences {
    pub(super) gate: Gate,
    pub(super) light: AtomicU32,
    pub(super) heavy: AtomicU32,
    pub(super) refused: Cell<bool>,
}
