//! The waits of tasks, polled by hand, on a minimal executor and on tokio.
#![cfg(not(futexkit_loom))]

use crate::channel::{Census, each_full, each_kind};
use futexkit::channel::{self, Receiver, RecvError, Select, SendError, Sender, TrySendError};
use futexkit::{AsyncMutex, AsyncMutexGuard, Cancel, Semaphore};
use static_assertions::{assert_impl_all, assert_not_impl_any};
use std::cell::Cell;
use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use support::process::{forked, isolated};
use support::tasks::{Task, block_on, waker, yield_now};
use support::threads::{join_all, sleeper, spawn};
use support::{leak, unwind};
use tokio::runtime::Builder;

assert_impl_all!(AsyncMutex<Cell<u8>>: Send, Sync, Default, Debug, From<Cell<u8>>);
assert_not_impl_any!(AsyncMutex<Rc<u8>>: Send, Sync);
assert_impl_all!(AsyncMutexGuard<'static, u8>: Send, Sync);
assert_impl_all!(AsyncMutexGuard<'static, Cell<u8>>: Send);
assert_not_impl_any!(AsyncMutexGuard<'static, Cell<u8>>: Sync);
assert_not_impl_any!(AsyncMutexGuard<'static, Rc<u8>>: Send, Sync);

/// The futures are `Send`, also for data that is not `Sync`.
const _: fn() = || {
    fn is_send(_: impl Future + Send) {}
    let (sender, receiver) = channel::unbounded();
    is_send(sender.send_async(Cell::new(0)));
    is_send(receiver.recv_async());
    is_send(AsyncMutex::new(Cell::new(0)).lock_async());
    is_send(Semaphore::new(0).permit_async());
    is_send(Cancel::new().cancelled());
};

watched!(
    mutex_gives_its_data_in_every_way,
    guard_is_dropped_on_another_thread,
    senders_are_served_in_order,
    dropped_send_drops_its_item_unless_it_was_taken,
    sender_that_is_never_polled_holds_nobody_up,
    unbuffered_try_send_does_not_reach_a_task,
    unbuffered_tasks_meet_each_other_and_a_select,
    disconnection_wakes_every_task,
    cancel_wakes_every_task_that_is_left,
    cancel_wakes_the_rest_when_a_waker_panics,
    child_may_drop_a_pending_send_or_cancellation,
    task_behind_a_task_that_relocks_does_not_starve,
    task_and_thread_that_relock_starve_neither,
    crowd_on_a_minimal_executor,
    crowd_on_tokio_with_one_thread,
    crowd_on_tokio_with_three_threads,
    aborted_tokio_tasks_lose_nothing,
);

/// Something that is given one at a time, and that tasks and threads wait for.
trait Supply: Sync + 'static {
    fn empty() -> Self;
    fn take_async(&'static self) -> impl Future<Output = ()> + Send;
    fn take(&'static self);
    fn try_take(&'static self) -> bool;
    fn give(&'static self);

    #[track_caller]
    fn task(&'static self) -> Task<'static> {
        Task::pending(self.take_async())
    }
}

impl Supply for Semaphore {
    fn empty() -> Self {
        Self::new(0)
    }
    async fn take_async(&self) {
        self.permit_async().await.forget();
    }
    fn take(&self) {
        self.acquire();
    }
    fn try_take(&self) -> bool {
        self.try_acquire()
    }
    fn give(&self) {
        self.release();
    }
}

/// A mutex, and its holder's guard.
struct Held(
    &'static AsyncMutex<()>,
    Mutex<Option<AsyncMutexGuard<'static, ()>>>,
);

impl Held {
    fn keep(&self, guard: AsyncMutexGuard<'static, ()>) {
        assert!(self.1.lock().unwrap().replace(guard).is_none());
    }
}

impl Supply for Held {
    fn empty() -> Self {
        let mutex = leak(AsyncMutex::new(()));
        Self(mutex, Some(mutex.lock()).into())
    }
    async fn take_async(&self) {
        self.keep(self.0.lock_async().await);
    }
    fn take(&self) {
        self.keep(self.0.lock());
    }
    fn try_take(&self) -> bool {
        self.0.try_lock().map(|guard| self.keep(guard)).is_some()
    }
    fn give(&self) {
        let guard = self.1.lock().unwrap().take();
        drop(guard.unwrap());
    }
}

struct Items<const CAPACITY: usize>((Sender<()>, Receiver<()>));

impl<const CAPACITY: usize> Supply for Items<CAPACITY> {
    fn empty() -> Self {
        Self(channel::bounded(CAPACITY))
    }
    async fn take_async(&self) {
        self.0.1.recv_async().await.unwrap();
    }
    fn take(&self) {
        self.0.1.recv().unwrap();
    }
    fn try_take(&self) -> bool {
        self.0.1.try_recv().is_ok()
    }
    /// With no buffer, the item is on offer in a send that stays pending.
    fn give(&'static self) {
        let mut send = Task::new(self.0.0.send_async(()));
        if send.run().is_none() {
            std::mem::forget(send);
        }
    }
}

macro_rules! for_supplies {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use super::*;
            for_supplies!(@each $test: mutex Held, semaphore Semaphore, channel Items<1>,
                unbuffered Items<0>);
        }
    )+};
    (@each $test:ident: $($name:ident $supply:ty),+) => {$(
        #[test]
        fn $name() {
            support::watchdog(|| super::$test(leak(<$supply>::empty())));
        }
    )+};
}

for_supplies!(
    task_is_woken_and_takes_one,
    drop_at_every_point_loses_nothing,
    dropped_future_passes_its_wake_on,
    forgotten_future_holds_nobody_up,
    only_the_latest_waker_is_kept,
    waker_that_panics_strands_nobody,
    waker_may_drop_other_futures_and_its_own,
    child_may_drop_or_poll_a_pending_future,
    unpolled_future_holds_up_no_thread,
    unpolled_future_holds_up_no_task,
    two_unpolled_futures_hold_the_rest_only_until_the_next_release,
);

/// Runs those that are woken, and removes and counts those that end.
fn run_all(tasks: &mut Vec<Task<'_>>) -> usize {
    let before = tasks.len();
    while tasks.iter().any(Task::is_woken) {
        tasks.retain_mut(|task| task.run().is_none());
    }
    before - tasks.len()
}

fn task_is_woken_and_takes_one(supply: &'static impl Supply) {
    let mut tasks = Vec::from_iter((0..4).map(|_| supply.task()));
    assert!(tasks.iter_mut().all(|task| task.poll().is_none()));
    for _ in 0..4 {
        supply.give();
        assert!(tasks[0].is_woken());
        assert_eq!((run_all(&mut tasks), supply.try_take()), (1, false));
    }
    supply.give();
    assert!(Task::new(supply.take_async()).run().is_some());
}

fn drop_at_every_point_loses_nothing(supply: &'static impl Supply) {
    for (point, others) in (0..6).flat_map(|point| (0..3).map(move |others| (point, others))) {
        let mut victim = Task::new(supply.take_async());
        if point >= 1 {
            assert!(victim.run().is_none());
        }
        let mut tasks = Vec::from_iter((0..others).map(|_| supply.task()));
        if point >= 2 {
            supply.give();
        }
        if point >= 3 {
            // It is overtaken, and by then starves.
            assert!(supply.try_take());
            std::thread::sleep(support::SHORT / 4);
        }
        if point >= 4 {
            assert!(victim.run().is_none());
        }
        if point == 5 {
            supply.give();
        }
        drop(victim);
        if point != 2 && point != 5 {
            supply.give();
        }
        while !tasks.is_empty() {
            assert_eq!(run_all(&mut tasks), 1, "at {point}, with {others}");
            supply.give();
        }
        assert!(supply.try_take() && !supply.try_take());
    }
}

fn dropped_future_passes_its_wake_on(supply: &'static impl Supply) {
    let [oldest, mut middle, _unpolled] = [(); 3].map(|()| supply.task());
    supply.give();
    drop(oldest);
    assert!(middle.run().is_some());
}

fn forgotten_future_holds_nobody_up(supply: &'static impl Supply) {
    std::mem::forget(supply.task());
    for _ in 0..3 {
        let mut task = supply.task();
        supply.give();
        assert!(task.run().is_some());
    }
}

fn only_the_latest_waker_is_kept(supply: &'static impl Supply) {
    let calls = Arc::new(AtomicUsize::new(0));
    let counted = calls.clone();
    let old = waker(move || _ = counted.fetch_add(1, Relaxed));
    let mut task = Task::pending_with(&old, supply.take_async());
    drop(old);
    assert!(task.run().is_none());
    assert_eq!(Arc::strong_count(&calls), 1);
    supply.give();
    assert_eq!((task.run(), calls.load(Relaxed)), (Some(()), 0));
}

fn waker_that_panics_strands_nobody(supply: &'static impl Supply) {
    let _culprit = Task::pending_with(&waker(|| unwind()), supply.take_async());
    let mut other = supply.task();
    assert!(catch_unwind(AssertUnwindSafe(|| supply.give())).is_err());
    assert!(other.is_woken());
    // With no buffer, the item has gone with the send that unwound.
    if other.run().is_none() {
        assert!(!supply.try_take());
        supply.give();
        assert!(other.run().is_some());
    }
    supply.give();
    assert!(supply.try_take() && !supply.try_take());
}

fn waker_may_drop_other_futures_and_its_own(supply: &'static impl Supply) {
    let doomed = leak(Mutex::new(Vec::new()));
    let dropper = waker(|| {
        let tasks = std::mem::take(&mut *doomed.lock().unwrap());
        drop(tasks);
    });
    let own = Task::pending_with(&dropper, supply.take_async());
    let [queued, mut survivor, woken] = [(); 3].map(|()| supply.task());
    *doomed.lock().unwrap() = vec![woken, queued, own];
    supply.give();
    assert!(doomed.lock().unwrap().is_empty());
    assert!(survivor.run().is_some());
}

fn child_may_drop_or_poll_a_pending_future(supply: &'static impl Supply) {
    isolated(|| {
        let mut inherited = Some(supply.task());
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe {
            forked(|| {
                let mut own = supply.task();
                inherited = None;
                supply.give();
                assert!(own.run().is_some());
            });
            forked(|| {
                let task = inherited.as_mut().unwrap();
                assert!(task.poll().is_none());
                supply.give();
                assert!(task.run().is_some());
            });
        }
        supply.give();
        assert!(inherited.unwrap().run().is_some());
    });
}

fn unpolled_future_holds_up_no_thread(supply: &'static impl Supply) {
    let (unpolled, served) = (supply.task(), leak(Semaphore::new(0)));
    let waiters = [(); 3].map(|()| sleeper(|| (supply.take(), served.release())));
    for _ in 0..3 {
        supply.give();
        served.acquire();
    }
    join_all(waiters);
    supply.give();
    supply.take();
    drop(unpolled);
}

fn unpolled_future_holds_up_no_task(supply: &'static impl Supply) {
    let unpolled = supply.task();
    let mut tasks = Vec::from_iter((0..3).map(|_| supply.task()));
    for _ in 0..3 {
        supply.give();
        assert_eq!(run_all(&mut tasks), 1);
    }
    assert!(unpolled.is_woken());
    supply.give();
    assert!(Task::new(supply.take_async()).run().is_some());
}

fn two_unpolled_futures_hold_the_rest_only_until_the_next_release(supply: &'static impl Supply) {
    let [_oldest, mut middle, _newest] = [(); 3].map(|()| supply.task());
    supply.give();
    assert!(supply.try_take());
    supply.give();
    assert!(middle.run().is_some());
}

fn mutex_gives_its_data_in_every_way() {
    let mut mutex = AsyncMutex::new([1]);
    mutex.get_mut()[0] += 1;
    let without_size: &AsyncMutex<[u8]> = &mutex;
    block_on(without_size.lock_async())[0] += 1;
    let guard = mutex.lock();
    assert!(mutex.try_lock().is_none());
    assert_eq!(
        format!("{mutex:?} {guard:?}"),
        "AsyncMutex { data: <locked> } [3]"
    );
    drop(guard);
    assert_eq!(format!("{mutex:?}"), "AsyncMutex { data: [3] }");
    assert_eq!(mutex.into_inner(), [3]);
}

fn guard_is_dropped_on_another_thread() {
    let mutex = leak(AsyncMutex::new(0));
    let mut holder = Task::new(async {
        let mut guard = mutex.lock_async().await;
        yield_now().await;
        *guard = 1;
    });
    assert!(holder.poll().is_none());
    let waiter = sleeper(|| *mutex.lock());
    assert!(spawn(move || holder.run()).join().is_some());
    assert_eq!(waiter.join(), 1);
}

fn senders_are_served_in_order() {
    for (sender, receiver) in each_full() {
        let held = sender.len();
        let mut tasks = [0, 1, 2].map(|it| Task::pending(sender.send_async(held + it)));
        assert!(receiver.try_iter().eq(0..held + 3));
        assert!(tasks.iter_mut().all(|task| task.run() == Some(Ok(()))));
    }
}

fn dropped_send_drops_its_item_unless_it_was_taken() {
    let ((sender, receiver), census) = (channel::bounded(0), Census::of(3));
    drop(sender.send_async(census.item(0)));
    drop(Task::pending(sender.send_async(census.item(1))));
    assert!(receiver.try_recv().is_err());
    let taken = Task::pending(sender.send_async(census.item(2)));
    let item = receiver.try_recv().unwrap();
    drop(taken);
    assert_eq!((item.number, census.drops()), (2, vec![1, 1, 0]));
}

fn sender_that_is_never_polled_holds_nobody_up() {
    for (sender, receiver) in each_full().map(leak) {
        let held = sender.len();
        std::mem::forget(Task::pending(sender.send_async(held)));
        let behind = sleeper(move || sender.send(held + 1));
        assert!(receiver.try_iter().eq(0..held + 2));
        assert_eq!(behind.join(), Ok(()));
    }
}

fn unbuffered_try_send_does_not_reach_a_task() {
    let (sender, receiver) = leak(channel::bounded(0));
    let _task = Task::pending(receiver.recv_async());
    assert_eq!(sender.try_send(1), Err(TrySendError::Full(1)));
    let thread = sleeper(|| receiver.recv());
    assert_eq!((sender.try_send(2), thread.join()), (Ok(()), Ok(2)));
}

fn unbuffered_tasks_meet_each_other_and_a_select() {
    let (sender, receiver) = leak(channel::bounded(0));
    let mut recv = Task::pending(receiver.recv_async());
    let mut send = Task::pending(sender.send_async(1));
    assert_eq!((recv.run(), send.run()), (Some(Ok(1)), Some(Ok(()))));
    let mut recv = Task::pending(receiver.recv_async());
    let select = sleeper(|| Select::new().send(sender, &mut Some(2), |it| it).select());
    assert_eq!((recv.run(), select.join()), (Some(Ok(2)), Ok(())));
}

fn disconnection_wakes_every_task() {
    for (sender, receiver) in each_kind::<u8>() {
        let tasks = [(); 4].map(|()| Task::pending(receiver.recv_async()));
        drop(sender);
        assert_eq!(tasks.map(|mut it| it.run()), [Some(Err(RecvError)); 4]);
    }
    for (sender, receiver) in each_full() {
        let items = [6, 7, 8, 9];
        let tasks = items.map(|item| Task::pending(sender.send_async(item)));
        drop(receiver);
        assert_eq!(
            tasks.map(|mut it| it.run()),
            items.map(|it| Some(Err(SendError(it))))
        );
        assert_eq!(block_on(sender.send_async(1)), Err(SendError(1)));
    }
}

fn cancel_wakes_every_task_that_is_left() {
    let root = Cancel::new();
    let child = root.child();
    let mut tasks =
        Vec::from_iter((0..8).map(|it| Task::pending([&root, &child][it % 2].cancelled())));
    drop(tasks.remove(3));
    std::mem::forget(tasks.remove(0));
    let mut moved = Task::pending_with(&waker(|| panic!("an old waker")), root.cancelled());
    assert!(moved.run().is_none());
    root.cancel();
    drop(tasks.pop());
    assert_eq!((run_all(&mut tasks), moved.run()), (5, Some(())));
    block_on(child.cancelled());
}

fn cancel_wakes_the_rest_when_a_waker_panics() {
    let root = Cancel::new();
    let children = [root.child(), root.child()];
    let _culprit = Task::pending_with(&waker(|| unwind()), root.cancelled());
    let tokens = [&root, &root, &root, &children[0], &children[1]];
    let mut tasks = Vec::from(tokens.map(|it| Task::pending(it.cancelled())));
    assert!(catch_unwind(|| root.cancel()).is_err());
    assert_eq!(run_all(&mut tasks), 5);
}

fn child_may_drop_a_pending_send_or_cancellation() {
    isolated(|| {
        let ((sender, receiver), cancel) = (channel::bounded(0), Cancel::new());
        let start = |item| {
            (
                Task::pending(sender.send_async(item)),
                Task::pending(cancel.cancelled()),
            )
        };
        let inherited = start(1);
        let child = || {
            let mut own = start(2);
            drop(inherited);
            cancel.cancel();
            assert!(receiver.try_iter().eq([2]));
            assert!(own.0.run().is_some() && own.1.run().is_some());
        };
        // SAFETY: the process is isolated and its other threads sleep.
        unsafe { forked(child) };
    });
}

fn task_behind_a_task_that_relocks_does_not_starve() {
    for victims in [1, 3] {
        let mutex = AsyncMutex::new(0);
        // It holds the lock whenever the others run.
        let mut hog = Task::new(async {
            loop {
                let _guard = mutex.lock_async().await;
                yield_now().await;
            }
        });
        hog.poll();
        let victim = |_| Task::pending(async { *mutex.lock_async().await += 1 });
        let mut tasks = Vec::from_iter((0..victims).map(victim));
        while !tasks.is_empty() {
            if hog.is_woken() {
                hog.poll();
            }
            tasks.retain_mut(|task| !task.is_woken() || task.poll().is_none());
        }
        drop(hog);
        assert_eq!(mutex.try_lock().as_deref(), Some(&victims));
    }
}

fn task_and_thread_that_relock_starve_neither() {
    type Way = fn(&AsyncMutex<bool>) -> AsyncMutexGuard<'_, bool>;
    let ways: [Way; 2] = [AsyncMutex::lock, |mutex| block_on(mutex.lock_async())];
    for (hog, victim) in [(ways[0], ways[1]), (ways[1], ways[0])] {
        let (mutex, has_begun) = leak((AsyncMutex::new(false), AtomicBool::new(false)));
        let hog = spawn(move || {
            while let guard = hog(mutex)
                && !*guard
            {
                has_begun.store(true, Relaxed);
                std::thread::sleep(support::GRACE);
            }
        });
        support::eventually("the hog has begun", || has_begun.load(Relaxed));
        *victim(mutex) = true;
        hog.join();
    }
}

type Job = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Awaits `future`, or drops it after `polls` polls, each of which follows a yield.
async fn at_most<F: Future>(mut polls: usize, future: F) -> Option<F::Output> {
    let mut future = pin!(future);
    poll_fn(|context| {
        let Some(left) = polls.checked_sub(1) else {
            return Poll::Ready(None);
        };
        polls = left;
        let poll = future.as_mut().poll(context).map(Some);
        if poll.is_pending() {
            context.waker().wake_by_ref();
        }
        poll
    })
    .await
}

/// Awaits one that `make` returns, having perhaps dropped another half way.
async fn fickle<F: Future>(round: usize, make: impl Fn() -> F) -> F::Output {
    match at_most(round % 3, make()).await {
        Some(output) => output,
        None => make().await,
    }
}

/// Tasks and threads send numbers, and add them up under a semaphore and a mutex. `run` returns
/// when all of its jobs have ended.
fn crowd(run: impl Fn(Vec<Job>)) {
    const EACH: usize = 200;
    for (sender, receiver) in each_kind() {
        let (sum, gate, inside) =
            leak((AsyncMutex::new(0), Semaphore::new(2), AtomicUsize::new(0)));
        let (done, mut jobs) = (leak(Cancel::new()), Vec::<Job>::new());
        jobs.push(Box::pin(done.cancelled()));
        for _ in 0..3 {
            let (sender, receiver) = (sender.clone(), receiver.clone());
            jobs.push(Box::pin(async move {
                for item in 1..=EACH {
                    sender.send_async(item).await.unwrap();
                }
            }));
            jobs.push(Box::pin(async move {
                let mut round = 0;
                while let Ok(item) = fickle(round, || receiver.recv_async()).await {
                    let _permit = fickle(item, || gate.permit_async()).await;
                    assert!(inside.fetch_add(1, Relaxed) < 2);
                    let mut sum = fickle(round, || sum.lock_async()).await;
                    let before = *sum;
                    yield_now().await;
                    *sum = before + item;
                    inside.fetch_sub(1, Relaxed);
                    round += 1;
                }
            }));
        }
        let producer = spawn(move || (1..=EACH).for_each(|item| sender.send(item).unwrap()));
        let consumer = spawn(move || {
            for item in receiver {
                let _permit = gate.permit();
                *sum.lock() += item;
            }
            done.cancel();
        });
        run(jobs);
        join_all([producer, consumer]);
        assert_eq!(*sum.try_lock().unwrap(), 4 * EACH * (EACH + 1) / 2);
        assert_eq!(gate.available_permits(), 2);
    }
}

fn crowd_on_a_minimal_executor() {
    crowd(|jobs| _ = join_all(jobs.into_iter().map(|job| spawn(|| block_on(job)))));
}

fn crowd_on_tokio(builder: &mut Builder) {
    let runtime = builder.build().unwrap();
    crowd(|jobs| {
        for task in Vec::from_iter(jobs.into_iter().map(|job| runtime.spawn(job))) {
            runtime.block_on(task).unwrap();
        }
    });
}

fn crowd_on_tokio_with_one_thread() {
    crowd_on_tokio(&mut Builder::new_current_thread());
}

fn crowd_on_tokio_with_three_threads() {
    crowd_on_tokio(Builder::new_multi_thread().worker_threads(3));
}

fn aborted_tokio_tasks_lose_nothing() {
    let runtime = Builder::new_multi_thread()
        .worker_threads(2)
        .build()
        .unwrap();
    let (mutex, (sender, receiver)) = leak((AsyncMutex::new(0), channel::unbounded()));
    let received = leak(AtomicUsize::new(0));
    runtime.block_on(async {
        for round in 1..=100 {
            let guard = mutex.lock_async().await;
            let tasks = [(); 4].map(|()| {
                let locker = tokio::spawn(async { *mutex.lock_async().await += 1 });
                let taker = tokio::spawn(async {
                    received.fetch_add(receiver.recv_async().await.unwrap(), Relaxed);
                });
                [locker, taker]
            });
            std::thread::sleep(std::time::Duration::from_micros(round as u64));
            drop(guard);
            (0..4).for_each(|_| sender.send(1).unwrap());
            tasks.iter().step_by(2).flatten().for_each(|it| it.abort());
            for task in tasks.into_iter().flatten() {
                assert!(task.await.err().is_none_or(|error| error.is_cancelled()));
            }
            received.fetch_add(receiver.try_iter().sum(), Relaxed);
            assert_eq!(received.load(Relaxed), 4 * round);
            assert!(*mutex.try_lock().unwrap() >= 2 * round);
        }
    });
}
