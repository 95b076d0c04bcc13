//! The waits of tasks, on an executor that sleeps on the model's futex.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, RawWaker, RawWakerVTable, Wake, Waker};
use std::{cell, mem, ptr};

use futexkit::channel::{Select, bounded};
use futexkit::futex::{Deadline, Futex};
use futexkit::{AsyncMutex, Cancel, Semaphore};
use futexkit_sys::os::{Model, Question, catch, fork, settle, unwind};

use crate::support::{Data, GRACE, join_all, spawn};

const TWO: Model = Model::preemptions(2).roomy();
const THREE: Model = Model::preemptions(3)
    .spurious_wakes(0)
    .stale_reads(0)
    .roomy();

/// Set when its task is to be polled.
struct Bell(Futex);

impl Bell {
    /// It is leaked: any thread may have the last waker, and loom does not see `Arc` order a drop.
    fn new() -> Arc<Self> {
        let bell = Arc::new(Self(Futex::new(0)));
        mem::forget(bell.clone());
        bell
    }

    fn has_rung(&self) -> bool {
        self.0.swap(0, Acquire) == 1
    }
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.store(1, Release);
        self.0.wake(1);
    }
}

struct Panics;

impl Wake for Panics {
    fn wake(self: Arc<Self>) {
        unwind()
    }
}

/// Polls only after a wake, so that none can be lost unnoticed.
fn block_on<F: Future>(future: F) -> F::Output {
    let (bell, mut future) = (Bell::new(), pin!(future));
    let waker = Waker::from(bell.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !bell.has_rung() {
            bell.0.wait(0);
        }
    }
}

/// Polls a future that must wait.
fn start<F: Future>(future: F, waker: &Waker) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    let poll = future.as_mut().poll(&mut Context::from_waker(waker));
    assert!(poll.is_pending());
    future
}

/// Makes the caller's next request younger. Each thread has its own clock, which a reading moves.
fn let_time_pass(readings: u32) {
    (0..readings).for_each(|_| _ = Deadline::after(GRACE));
}

fn panics() -> Waker {
    Arc::new(Panics).into()
}

#[test]
fn mutex_excludes_between_a_thread_and_a_task() {
    Model::preemptions(3).roomy().check(|| {
        let mutex = Arc::new(AsyncMutex::new(Data::new()));
        let task = spawn(&mutex, |mutex| block_on(mutex.lock_async()).bump());
        let own = [(); 2].map(|()| mutex.lock().bump());
        assert_eq!(own[0] + own[1] + task.join(), 6);
    });
}

#[test]
fn task_gives_way_to_a_starving_thread_and_then_gets_the_lock() {
    static HAS_YIELDED: AtomicBool = AtomicBool::new(false);
    struct Yields;

    /// Only a task that yields calls its waker by reference.
    impl Wake for Yields {
        fn wake(self: Arc<Self>) {}

        fn wake_by_ref(self: &Arc<Self>) {
            HAS_YIELDED.store(true, Relaxed);
        }
    }
    let model = THREE.starving().waits_take(GRACE).timers(GRACE);
    model.decisions(1, &[Question::GiveWay]).check(|| {
        let mutex = Arc::new(AsyncMutex::new(Data::new()));
        let guard = mutex.lock();
        let thread = spawn(&mutex, |mutex| mutex.lock().bump());
        settle();
        drop(guard);
        let guard = mutex.lock();
        settle();
        drop(guard);
        let mut future = Box::pin(mutex.lock_async());
        let poll = future
            .as_mut()
            .poll(&mut Context::from_waker(&Arc::new(Yields).into()));
        let own = match poll {
            Poll::Ready(data) => data.bump(),
            Poll::Pending => {
                settle();
                block_on(future).bump()
            }
        };
        assert_eq!(own + thread.join(), 3);
    });
    assert!(HAS_YIELDED.load(Relaxed), "never reached: a task gives way");
}

#[test]
fn two_tasks_pass_two_items() {
    for capacity in [0, 1] {
        TWO.spurious_wakes(0).check(move || {
            let channel = Arc::new(bounded(capacity));
            let sender = spawn(&channel, |(tx, _)| {
                block_on(async {
                    tx.send_async(1).await.unwrap();
                    tx.send_async(2).await.unwrap();
                });
            });
            let rx = &channel.1;
            let got = block_on(async { [rx.recv_async().await, rx.recv_async().await] });
            assert_eq!(got, [Ok(1), Ok(2)]);
            sender.join();
        });
    }
}

#[test]
fn select_reaches_a_task_at_capacity_zero() {
    TWO.check(|| {
        let channel = Arc::new(bounded(0));
        let task = spawn(&channel, |(_, rx)| block_on(rx.recv_async()));
        let sent = (Select::new().recv(&channel.1, |_| false))
            .send(&channel.0, &mut Some(7), |result| result.is_ok())
            .select();
        assert_eq!((sent, task.join()), (true, Ok(7)));
    });
}

#[test]
fn dropped_receive_passes_its_wake_up_on() {
    for capacity in [0, 1] {
        THREE.check(move || {
            let channel = Arc::new(bounded(capacity));
            let oldest = start(channel.1.recv_async(), Waker::noop());
            let receiver = spawn(&channel, |(_, rx)| block_on(rx.recv_async()));
            settle();
            let newest = start(channel.1.recv_async(), Waker::noop());
            let sender = spawn(&channel, |(tx, _)| tx.send(7).unwrap());
            drop(oldest);
            assert_eq!(receiver.join(), Ok(7));
            sender.join();
            drop(newest);
        });
    }
}

#[test]
fn dropped_acquire_passes_its_wake_up_on() {
    THREE.check(|| {
        let semaphore = Arc::new(Semaphore::new(0));
        let oldest = start(semaphore.permit_async(), Waker::noop());
        let thread = spawn(&semaphore, |semaphore| {
            let_time_pass(3);
            semaphore.acquire();
        });
        settle();
        let_time_pass(9);
        let newest = start(semaphore.permit_async(), Waker::noop());
        let releaser = spawn(&semaphore, Semaphore::release);
        drop(oldest);
        join_all([thread, releaser]);
        drop(newest);
        assert_eq!(semaphore.available_permits(), 0);
    });
}

#[test]
fn dropped_send_is_delivered_or_dropped() {
    TWO.check(|| {
        let (channel, item) = (Arc::new(bounded(0)), Arc::new(()));
        let future = start(channel.0.send_async(item.clone()), Waker::noop());
        let receiver = spawn(&channel, |(_, rx)| rx.try_recv().ok());
        drop(future);
        let got = receiver.join();
        assert_eq!(Arc::strong_count(&item), 1 + usize::from(got.is_some()));
        assert!(channel.1.try_recv().is_err());
    });
}

#[test]
fn receive_that_is_never_polled_holds_nobody_up() {
    for capacity in [0, 1] {
        THREE.check(move || {
            let channel = Arc::new(bounded(capacity));
            let idle = start(channel.1.recv_async(), Waker::noop());
            let task = spawn(&channel, |(_, rx)| {
                block_on(async { [rx.recv_async().await, rx.recv_async().await] })
            });
            (1..=2).for_each(|item| channel.0.send(item).unwrap());
            assert_eq!(task.join(), [Ok(1), Ok(2)]);
            drop(idle);
        });
    }
}

#[test]
fn send_to_a_full_channel_gets_past_two_futures_that_are_never_polled() {
    TWO.check(|| {
        let channel = Arc::new(bounded(1));
        let oldest = start(channel.1.recv_async(), Waker::noop());
        let thread = spawn(&channel, |(_, rx)| rx.recv());
        settle();
        let newest = start(channel.1.recv_async(), Waker::noop());
        (1..=2).for_each(|item| channel.0.send(item).unwrap());
        assert_eq!(thread.join(), Ok(1));
        drop((oldest, newest));
    });
}

#[test]
fn lock_that_is_never_polled_holds_nobody_up() {
    THREE.check(|| {
        let mutex = Arc::new(AsyncMutex::new(Data::new()));
        let guard = mutex.lock();
        let idle = start(mutex.lock_async(), Waker::noop());
        let thread = spawn(&mutex, |mutex| mutex.lock().bump());
        let task = spawn(&mutex, |mutex| block_on(mutex.lock_async()).bump());
        settle();
        drop(guard);
        assert_eq!(thread.join() + task.join(), 3);
        assert_eq!(block_on(idle).get(), 2);
    });
}

#[test]
fn newest_waker_is_woken() {
    TWO.check(|| {
        let scene = Arc::new((bounded(1), Semaphore::new(0), Cancel::new()));
        let ((_, rx), semaphore, cancel) = &*scene;
        let item = start(rx.recv_async(), Waker::noop());
        let permit = start(semaphore.permit_async(), Waker::noop());
        let cancelled = start(cancel.cancelled(), Waker::noop());
        let other = spawn(&scene, |((tx, _), semaphore, cancel)| {
            tx.send(7).unwrap();
            semaphore.release();
            cancel.cancel();
        });
        assert_eq!(block_on(item), Ok(7));
        drop(block_on(permit));
        block_on(cancelled);
        other.join();
    });
}

/// An executor may lend every task a waker with one address, whose clones alone know the task.
#[test]
fn borrowed_wakers_are_told_apart() {
    type Current = cell::RefCell<Waker>;
    const LENT: RawWakerVTable = RawWakerVTable::new(clone, |_| {}, |_| {}, |_| {});
    unsafe fn clone(current: *const ()) -> RawWaker {
        // SAFETY: it points to `current` below, which outlives the lent waker.
        let waker = unsafe { &*current.cast::<Current>() }.borrow().clone();
        let waker = mem::ManuallyDrop::new(waker);
        RawWaker::new(waker.data(), waker.vtable())
    }
    TWO.check(|| {
        let (cancel, bell) = (Cancel::new(), Bell::new());
        let current = Current::new(Waker::noop().clone());
        // SAFETY: it stays on this thread, and `clone` returns a whole waker.
        let lent = unsafe { Waker::new(ptr::from_ref(&current).cast(), &LENT) };
        let mut future = start(cancel.cancelled(), &lent);
        current.replace(bell.clone().into());
        let poll = future.as_mut().poll(&mut Context::from_waker(&lent));
        cancel.cancel();
        assert!(poll.is_pending() && bell.has_rung());
    });
}

#[test]
fn waker_may_drop_a_future_of_the_same_batch() {
    struct Drops(std::sync::Mutex<Option<Pin<Box<dyn Future<Output = ()> + Send>>>>);

    impl Wake for Drops {
        fn wake(self: Arc<Self>) {
            let future = self.0.lock().unwrap().take();
            drop(future);
        }
    }
    TWO.check(|| {
        let (cancel, drops) = (Cancel::new(), Arc::new(Drops(None.into())));
        let first = start(cancel.cancelled(), &drops.clone().into());
        let token = cancel.clone();
        let second = start(async move { token.cancelled().await }, Waker::noop());
        *drops.0.lock().unwrap() = Some(second);
        cancel.cancel();
        assert!(drops.0.lock().unwrap().is_none());
        block_on(first);
    });
}

#[test]
fn waker_that_panics_spares_no_child() {
    THREE.check(|| {
        let parent = Cancel::new();
        let child = Arc::new(parent.child());
        let future = start(parent.cancelled(), &panics());
        let waiter = spawn(&child, Cancel::wait);
        settle();
        catch(|| parent.cancel());
        waiter.join();
        drop(future);
    });
}

#[test]
fn waker_that_panics_costs_no_permit() {
    THREE.check(|| {
        let semaphore = Semaphore::new(0);
        let oldest = start(semaphore.permit_async(), Waker::noop());
        let second = start(semaphore.permit_async(), Waker::noop());
        let third = start(semaphore.permit_async(), &panics());
        let newest = start(semaphore.permit_async(), Waker::noop());
        semaphore.release_many(2);
        // It takes one permit, and wakes `third` to stand by for the other.
        catch(|| block_on(newest).forget());
        assert_eq!(semaphore.available_permits(), 2);
        drop((oldest, second, third));
    });
}

#[test]
fn futures_queue_afresh_after_a_fork() {
    TWO.check(|| {
        let channel = Arc::new(bounded(1));
        let bell = Bell::new();
        let waker = Waker::from(bell.clone());
        let [mut kept, dropped] = [(); 2].map(|()| start(channel.1.recv_async(), &waker));
        fork();
        let poll = kept.as_mut().poll(&mut Context::from_waker(&waker));
        let sender = spawn(&channel, |(tx, _)| tx.send(7).unwrap());
        drop(dropped);
        sender.join();
        assert!(poll.is_pending() && bell.has_rung());
        assert_eq!(block_on(kept), Ok(7));
    });
}
