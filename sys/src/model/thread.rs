//! Threads, and sleep that orders no memory.
//!
//! Every way to unblock a thread in loom shows it all that the unblocker did, and
//! would hide a missing Release or Acquire. So a waker only marks the sleeper. A
//! scheduler thread, which has seen nothing of the model, unblocks it.

use std::cell::Cell;
use std::ffi::c_void;
use std::ptr::{self, NonNull};
use std::time::Duration;

use super::execution::{Execution, ExitHook, Status, Thread};

/// In words. Enough for unoptimised code and a backtrace.
const STACK_SIZE: usize = 1 << 15;

loom::thread_local! {
    static INDEX: Cell<usize> = Cell::new(usize::MAX);
}

pub(super) fn index() -> usize {
    INDEX.with(Cell::get)
}

pub(super) fn with_current<T>(f: impl FnOnce(&mut Thread) -> T) -> T {
    f(&mut Execution::current().threads.borrow_mut()[index()])
}

fn set_status(status: Status) {
    with_current(|thread| thread.status = status);
}

/// Blocks until the scheduler lets this thread go on.
pub(super) fn block(status: Status) {
    set_status(status);
    loom::thread::park();
}

/// Blocks until every other thread is blocked or done. It sets a scene without
/// using up preemptions, and orders no memory. A sleep that begins meanwhile ends
/// early, if at all, only afterwards.
pub fn settle() {
    block(Status::Settling);
}

/// Stays asleep for as long as another thread settles.
pub(super) fn let_settle(is_asleep: impl Fn() -> bool) {
    let execution = Execution::current();
    let is_settling = |thread: &Thread| thread.status == Status::Settling;
    while is_asleep() && execution.threads.borrow().iter().any(is_settling) {
        block(Status::Dozing);
    }
}

/// Lets another thread run. A spin loop must call it, or the model never ends.
pub fn yield_now() {
    Execution::current().has_spun.set(true);
    loom::thread::yield_now();
}

/// Unblocks woken threads until all are done. loom runs it when nothing else can
/// run, and wherever a blocked thread's next step could have come earlier.
pub(super) fn run_scheduler(execution: &Execution) {
    loop {
        loom::thread::yield_now();
        let mut threads = execution.threads.borrow_mut();
        let statuses: Vec<Status> = threads.iter().map(|thread| thread.status).collect();
        let can_run = |status: &Status| match *status {
            Status::Joining(other) => statuses[other] == Status::Done,
            status => status == Status::Running,
        };
        let due: &[Status] = if statuses.contains(&Status::Woken) {
            &[Status::Woken]
        } else if statuses.iter().any(can_run) {
            // Unless a spinner gave way to it, this turn repeats another execution.
            if !execution.has_spun.get() {
                loom::skip_branch();
            }
            continue;
        } else if statuses.contains(&Status::Settling) {
            &[Status::Settling, Status::Dozing]
        } else if statuses.contains(&Status::OnTimer) {
            &[Status::OnTimer]
        } else if statuses.iter().all(|&status| status == Status::Done) {
            return;
        } else {
            for (thread, old, new) in execution.history.take() {
                eprintln!("thread {thread}: {old:#010x} -> {new:#010x}");
            }
            panic!("a thread sleeps for ever: {statuses:?}");
        };
        for thread in threads
            .iter_mut()
            .filter(|thread| due.contains(&thread.status))
        {
            thread.status = Status::Running;
            thread.handle.unpark();
        }
    }
}

/// Starts a thread of the model. Use this, not loom's `spawn`.
pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let execution = Execution::current();
    let index = execution.threads.borrow().len();
    let run = move || {
        INDEX.with(|own| own.set(index));
        let result = body();
        while let Some((hook, value)) = with_current(|thread| thread.hooks.pop()) {
            // SAFETY: the caller of `arm` vouched for this call.
            unsafe { (hook.on_exit)(value.as_ptr()) };
        }
        set_status(Status::Done);
        result
    };
    let builder = loom::thread::Builder::new().stack_size(STACK_SIZE);
    let inner = builder.spawn(run).expect("loom's spawn does not fail");
    execution.threads.borrow_mut().push(Thread {
        status: Status::Running,
        clock: Duration::ZERO,
        answers: 0,
        handle: inner.thread().clone(),
        hooks: Vec::new(),
    });
    JoinHandle { index, inner }
}

/// A thread that [`spawn`] started.
#[derive(Debug)]
pub struct JoinHandle<T> {
    index: usize,
    inner: loom::thread::JoinHandle<T>,
}

impl<T> JoinHandle<T> {
    /// Waits for the thread's result, and sees all that it did.
    pub fn join(self) -> T {
        set_status(Status::Joining(self.index));
        let result = self.inner.join().expect("a panic ends the whole model");
        set_status(Status::Running);
        result
    }
}

impl ExitHook {
    /// A hook that calls `on_exit`.
    pub const fn new(on_exit: unsafe extern "C" fn(*mut c_void)) -> Self {
        Self { on_exit }
    }

    /// Arranges for the function to get `value` when this thread exits.
    ///
    /// # Safety
    ///
    /// That call must be sound.
    pub unsafe fn arm(&'static self, value: NonNull<c_void>) {
        with_current(|thread| {
            thread.hooks.retain(|&(hook, _)| !ptr::eq(hook, self));
            thread.hooks.push((self, value));
        });
    }

    /// This thread's value. It stands in for a `thread_local!`, which all of a
    /// model's threads would share.
    pub fn armed(&'static self) -> Option<NonNull<c_void>> {
        with_current(|thread| {
            let entry = thread.hooks.iter().find(|&&(hook, _)| ptr::eq(hook, self));
            entry.map(|&(_, value)| value)
        })
    }
}
