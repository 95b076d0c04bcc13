//! A thread's own state. The large parts are allocated at its first lock.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::mem::ManuallyDrop;
use std::ptr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize, compiler_fence};

use futexkit::watch::Holds;
use futexkit_wire::Call;

use super::aside::aside;
use super::board::Entry;
use super::process::Process;
use super::unwind::Unwinder;
use crate::observe::Caller;

/// glibc calls `calloc` to set a key from this one on.
const FIRST_COSTLY_KEY: u32 = 32;

/// Its destructor frees the holds. Rust's own destructors are registered through `calloc`.
static KEY: AtomicU32 = AtomicU32::new(u32::MAX);

pub(super) struct Thread {
    holds: Option<Box<Holds>>,
    /// `None` until it is first needed, and `Some(None)` if there is none to be had.
    entry: Option<Option<&'static Entry>>,
    unwinder: Option<Box<Unwinder>>,
    /// `None` before its first `sem_init` or take of a semaphore, and zero after such a take.
    pub(super) first_semaphore: Option<usize>,
    stamp: u32,
    token: usize,
}

thread_local! {
    static THREAD: ManuallyDrop<RefCell<Thread>> =
        const { ManuallyDrop::new(RefCell::new(Thread::UNUSED)) };
    /// Past the key's destructor, the holds and the entry are freed whenever they are empty.
    static IS_EXITING: Cell<bool> = const { Cell::new(false) };
}

/// Call once, at start-up.
pub(super) fn free_holds_at_exit() {
    extern "C" fn exiting(_: *mut c_void) {
        IS_EXITING.set(true);
        enter_always(|_, thread| {
            aside(|| thread.holds = None);
            // A signal handler may have jumped out of a wait.
            thread.entry.flatten().map(Entry::end_wait)
        });
    }
    let mut key = 0;
    // SAFETY: `key` is writable.
    if unsafe { libc::pthread_key_create(&mut key, Some(exiting)) } == 0 {
        KEY.store(key, Relaxed);
    }
}

/// [`enter_always`], unless watching has stopped.
#[inline]
pub(super) fn enter<T>(work: impl FnOnce(&'static Process, &mut Thread) -> T) -> Option<T> {
    enter_always(|process, thread| process.is_watching().then(|| work(process, thread)))?
}

/// Runs `work` and keeps `errno`. A signal handler that interrupts it is not watched.
#[inline]
pub(super) fn enter_always<T>(work: impl FnOnce(&'static Process, &mut Thread) -> T) -> Option<T> {
    THREAD.with(|thread| {
        let mut thread = thread.try_borrow_mut().ok()?;
        // SeqCst: the two fences keep the work inside the borrow, as a signal handler sees it.
        compiler_fence(SeqCst);
        // SAFETY: it is this thread's errno. `os::keeping_errno` would add a frame to every call.
        let errno = unsafe { *libc::__errno_location() };
        let process = Process::current();
        if thread.stamp != process.stamp {
            aside(|| *thread = Thread::new(process.stamp));
        }
        let result = work(process, &mut thread);
        if IS_EXITING.get() {
            aside(|| thread.tidy(process));
        }
        // SAFETY: as above.
        unsafe { *libc::__errno_location() = errno };
        compiler_fence(SeqCst);
        Some(result)
    })
}

impl Thread {
    const UNUSED: Self = Self {
        holds: None,
        entry: None,
        unwinder: None,
        first_semaphore: None,
        stamp: 0,
        token: 0,
    };

    #[cold]
    fn new(stamp: u32) -> Self {
        static NEXT_TOKEN: AtomicUsize = AtomicUsize::new(1);
        Self {
            stamp,
            token: NEXT_TOKEN.fetch_add(1, Relaxed),
            ..Self::UNUSED
        }
    }

    /// Not zero, and no other thread's, living or not. An address would be reused.
    #[inline]
    pub(super) fn token(&self) -> usize {
        self.token
    }

    #[inline]
    pub(super) fn holds(&mut self) -> &mut Holds {
        self.holds.get_or_insert_with(until_exit)
    }

    /// The site of the program's call that is under way.
    #[inline]
    pub(super) fn site(&mut self, process: &Process, caller: Caller) -> u64 {
        let unwinder = self.unwinder.get_or_insert_with(until_exit);
        unwinder.site(caller.addr() as u64, |stack| {
            process.sites.site(stack, &process.channel)
        })
    }

    /// `None` unless this is a check.
    #[inline]
    pub(super) fn entry(&mut self, process: &Process) -> Option<&'static Entry> {
        let board = process.board.as_ref()?;
        *self.entry.get_or_insert_with(|| {
            await_exit();
            aside(|| board.join(&process.channel))
        })
    }

    #[inline]
    pub(super) fn show_hold(&mut self, process: &Process, call: Call) {
        if self.entry(process).is_some_and(|entry| !entry.took(call)) {
            self.overflowed(process);
        }
    }

    /// The thread lets `lock` go, for itself or for whoever holds it.
    #[inline]
    pub(super) fn show_release(&mut self, process: &Process, lock: usize) {
        if let (Some(entry), Some(board)) = (self.entry(process), &process.board)
            && !entry.released(lock as u64)
        {
            board.forget(lock as u64);
        }
    }

    #[cold]
    pub(super) fn overflowed(&self, process: &Process) {
        let text = "a thread held more than 64 locks: its further holds are not followed";
        process.channel.notice(text);
    }

    #[cold]
    fn tidy(&mut self, process: &Process) {
        self.unwinder = None;
        self.holds.take_if(|holds| holds.ids().next().is_none());
        if let (Some(Some(entry)), Some(board)) = (self.entry, &process.board)
            && board.leave(entry)
        {
            self.entry = None;
        }
    }
}

/// Has the key's destructor called when this thread exits.
fn await_exit() {
    if let key @ ..FIRST_COSTLY_KEY = KEY.load(Relaxed) {
        // SAFETY: the key is ours, and its value only has to be other than null.
        unsafe { libc::pthread_setspecific(key, ptr::dangling()) };
    }
}

#[cold]
#[inline(never)]
fn until_exit<T: Default>() -> Box<T> {
    await_exit();
    aside(Box::default)
}
