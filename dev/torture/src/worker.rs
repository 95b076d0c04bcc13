//! One thread's dice, its counts, and the checks that apply to every call.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};
use std::{hint, thread};

use fastrand::Rng;
use nix::errno::Errno;

use crate::disturb;

/// No system call gives this `errno`.
const ERRNO_MARK: i32 = 4242;

/// What a thread last began.
#[derive(Clone, Copy)]
pub enum Call {
    Lock,
    Read,
    Write,
    UpgradableRead,
    Upgrade,
    Wait,
    Acquire,
    Send,
    Receive,
    Select,
    Release,
    Fork,
}

const CALLS: [&str; 12] = [
    "lock",
    "read",
    "write",
    "upgradable read",
    "upgrade",
    "wait",
    "acquire",
    "send",
    "receive",
    "select",
    "hold or release",
    "fork",
];

/// How long a call may wait.
#[derive(Clone, Copy)]
pub enum Form {
    Untimed,
    Try,
    For(Duration),
    Until(Instant),
}

impl Form {
    /// For a call that takes an optional deadline.
    pub fn deadline(self) -> Option<Instant> {
        match self {
            Self::Untimed => None,
            Self::Try => Some(Instant::now()),
            Self::For(timeout) => Instant::now().checked_add(timeout),
            Self::Until(deadline) => Some(deadline),
        }
    }
}

/// What the watchdog sees of one thread. All Relaxed, so that it lends the locks no ordering.
#[derive(Default)]
#[repr(align(128))]
pub struct Seat {
    pub thread_id: AtomicI32,
    /// Zero between rounds.
    pub progress: AtomicU64,
    pub primitive: AtomicUsize,
    call: AtomicU8,
    form: AtomicU8,
}

impl Seat {
    pub fn doing(&self) -> String {
        let form = ["untimed", "try", "timed"][usize::from(self.form.load(Relaxed))];
        format!("{} ({form})", CALLS[usize::from(self.call.load(Relaxed))])
    }
}

/// What was done.
#[derive(Default)]
pub struct Tally {
    /// By primitive.
    pub operations: [u64; 32],
    /// Writes to a `Ledger`.
    pub entries: u64,
    pub timeouts: u64,
    pub moves: u64,
    pub exits: u64,
    pub forks: u64,
    pub rounds: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        for (sum, count) in self.operations.iter_mut().zip(other.operations) {
            *sum += count;
        }
        self.entries += other.entries;
        self.timeouts += other.timeouts;
        self.moves += other.moves;
        self.exits += other.exits;
        self.forks += other.forks;
        self.rounds += other.rounds;
    }

    pub fn total(&self) -> u64 {
        self.operations.iter().sum()
    }
}

/// A seat's occupant for one round.
pub struct Worker<'a> {
    pub rng: Rng,
    pub tally: Tally,
    /// Not zero, and no other worker's.
    pub mark: u64,
    seat: &'a Seat,
    noisy: bool,
}

impl<'a> Worker<'a> {
    /// Unless it is `noisy`, every call is untimed.
    pub fn new(seat: &'a Seat, seed: u64, noisy: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            mark: rng.u64(1..),
            rng,
            tally: Tally::default(),
            seat,
            noisy,
        }
    }

    /// Makes the calling thread the one that gets this seat's signals.
    pub fn sit(&self) {
        let id = nix::unistd::gettid().as_raw();
        self.seat.thread_id.store(id, Relaxed);
    }

    pub fn one_in(&mut self, n: u32) -> bool {
        self.rng.u32(..n) == 0
    }

    /// Tells the watchdog that the thread has moved on to `primitive`.
    pub fn turn_to(&mut self, primitive: usize) {
        self.seat.primitive.store(primitive, Relaxed);
        self.seat.progress.store(self.rng.u64(1..), Relaxed);
    }

    /// Runs and counts one operation, which must keep `errno`.
    pub fn operate(&mut self, primitive: usize, operation: impl FnOnce(&mut Self)) {
        self.turn_to(primitive);
        Errno::set_raw(ERRNO_MARK);
        operation(self);
        assert_eq!(Errno::last_raw(), ERRNO_MARK, "errno was changed");
        self.tally.operations[primitive] += 1;
    }

    pub fn begin(&self, call: Call, form: Form) {
        let form = match form {
            Form::Untimed => 0,
            Form::Try => 1,
            Form::For(_) | Form::Until(_) => 2,
        };
        self.seat.call.store(call as u8, Relaxed);
        self.seat.form.store(form, Relaxed);
    }

    /// Makes a call in a random form. `None` means that it gave up, which it must not do early.
    pub fn attempt<T>(&mut self, call: Call, make: impl FnOnce(Form) -> Option<T>) -> Option<T> {
        let (form, deadline) = self.choose_form();
        self.begin(call, form);
        let result = make(form);
        self.begin(Call::Release, Form::Untimed);
        if result.is_none() && !matches!(form, Form::Try) {
            let deadline = deadline.expect("a wait without end gave up");
            let early = deadline.saturating_duration_since(Instant::now());
            assert!(early.is_zero(), "a timeout came {early:?} early");
            self.tally.timeouts += 1;
        }
        result
    }

    fn choose_form(&mut self) -> (Form, Option<Instant>) {
        if !self.noisy {
            return (Form::Untimed, None);
        }
        match self.rng.u8(..32) {
            0..4 => (Form::Try, None),
            4 => (Form::For(Duration::MAX), None),
            choice @ 5..9 => {
                // Up to 2 ms, on both sides of the millisecond after which a waiter starves.
                let scale = self.rng.u32(..22);
                let timeout = Duration::from_nanos(self.rng.u64(..1 << scale));
                let deadline = Instant::now() + timeout;
                let forms = [Form::For(timeout), Form::Until(deadline)];
                (forms[usize::from(choice % 2)], Some(deadline))
            }
            _ => (Form::Untimed, None),
        }
    }

    /// Passes time with something held: mostly none, now and then enough for waiters to sleep
    /// or to starve.
    pub fn linger(&mut self) {
        let roll = self.rng.u32(..1 << 16);
        if roll >= 1024 {
            return;
        }
        let errno = Errno::last_raw();
        match roll {
            0 => thread::sleep(Duration::from_micros(self.rng.u64(..1500))),
            1 if self.noisy => self.change_affinity(),
            1..8 => thread::yield_now(),
            _ => (0..roll % 32).for_each(|_| hint::spin_loop()),
        }
        Errno::set_raw(errno);
    }

    pub fn change_affinity(&mut self) {
        disturb::change_affinity(&mut self.rng);
        self.tally.moves += 1;
    }
}

/// [`Worker::attempt`] for four methods that return a guard or an optional one.
macro_rules! any_form {
    ($worker:expr, $call:ident, $lock:expr,
     [$untimed:ident, $try:ident, $for:ident, $until:ident] $(, $argument:expr)?) => {
        $worker.attempt($crate::worker::Call::$call, |form| match form {
            $crate::worker::Form::Untimed => Some($lock.$untimed($($argument)?)),
            $crate::worker::Form::Try => $lock.$try($($argument)?),
            $crate::worker::Form::For(timeout) => $lock.$for($($argument,)? timeout),
            $crate::worker::Form::Until(deadline) => $lock.$until($($argument,)? deadline),
        })
    };
    ($worker:expr, $lock:expr) => {
        any_form!($worker, Lock, $lock, [lock, try_lock, try_lock_for, try_lock_until])
    };
}
pub(crate) use any_form;
