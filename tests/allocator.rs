//! The locks never allocate, and so work inside a global allocator. Channels and tokens allocate
//! only what they say.
#![cfg(not(futexkit_loom))]

#[macro_use]
extern crate support;

use futexkit::channel::{self, Select};
use futexkit::{Cancel, Condvar, Monitor, Mutex, Semaphore};
use futexkit::{ReentrantMutex, RwLock, RwLockUpgradableReadGuard, park};
use std::cell::Cell;
use std::hint::black_box;
use std::time::Instant;
use support::locks::{Pair, TimedLock, counter};
use support::memory::{WatchedAllocator, allocations_in, bytes_kept_by, wrap_allocator};
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT};

#[global_allocator]
static ALLOCATOR: WatchedAllocator = WatchedAllocator;

/// Counts what glibc allocates behind Rust's back, as it does to register a thread-local's
/// destructor or a fork handler.
#[cfg(all(target_env = "gnu", not(target_feature = "crt-static")))]
mod glibc {
    use std::ffi::c_void;
    use support::memory::{allocations_in, count_allocation};

    unsafe extern "C" {
        safe fn __libc_malloc(size: usize) -> *mut c_void;
        safe fn __libc_calloc(count: usize, size: usize) -> *mut c_void;
    }

    #[unsafe(no_mangle)]
    extern "C" fn malloc(size: usize) -> *mut c_void {
        count_allocation();
        __libc_malloc(size)
    }

    #[unsafe(no_mangle)]
    extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
        count_allocation();
        __libc_calloc(count, size)
    }

    #[test]
    fn control_registering_a_destructor_is_counted() {
        thread_local!(static NEEDS_DROP: String = const { String::new() });
        assert_ne!(allocations_in(|| NEEDS_DROP.with(|_| ())), 0);
    }
}

for_locks!(sleeping:
    contended_mutex_does_not_allocate,
    condvar_does_not_allocate,
    lock_guards_the_allocator_of_fresh_threads,
);
for_gates!(waiting_and_waking_do_not_allocate);
watched!(
    control_a_box_is_counted,
    contended_rwlock_does_not_allocate,
    rwlock_guards_the_allocator_of_fresh_threads,
    read_mostly_lock_does_not_allocate,
    read_mostly_lock_guards_the_allocator_of_fresh_threads,
    reentrant_mutex_guards_the_allocator_of_fresh_threads,
    parking_with_a_handle_at_hand_does_not_allocate,
    bounded_channel_does_not_allocate_once_made,
    cancellable_waits_do_not_allocate,
    unbounded_buffer_shrinks_after_a_burst,
    channels_and_selects_free_all_that_they_allocate,
    dropped_children_leave_nothing_in_their_parent,
);

fn control_a_box_is_counted() {
    assert_ne!(allocations_in(|| drop(black_box(Box::new(0)))), 0);
    assert_eq!(bytes_kept_by(|| _ = black_box(support::leak(0_u32))), 4);
}

fn contended_mutex_does_not_allocate<R: TimedLock>() {
    let mutex = counter::<R>();
    let mut guard = None;
    assert_eq!(allocations_in(|| guard = Some(mutex.lock())), 0);
    let quitter = spawn(|| allocations_in(|| assert!(mutex.try_lock_for(SHORT).is_none())));
    assert_eq!(quitter.join(), 0);
    let waiters = [
        sleeper(|| allocations_in(|| drop(mutex.lock()))),
        sleeper(|| allocations_in(|| drop(mutex.try_lock_for(NEVER)))),
    ];
    assert_eq!(allocations_in(|| drop(guard)), 0);
    assert_eq!(join_all(waiters), [0; 2]);
}

fn contended_rwlock_does_not_allocate() {
    let lock = support::leak(RwLock::new(()));
    let guard = lock.read();
    let quitter = spawn(|| allocations_in(|| assert!(lock.try_write_for(SHORT).is_none())));
    assert_eq!(quitter.join(), 0);
    let waiters = [
        sleeper(|| allocations_in(|| drop(lock.write()))),
        sleeper(|| allocations_in(|| drop(lock.read()))),
        sleeper(|| allocations_in(|| drop(lock.upgradable_read()))),
    ];
    assert_eq!(allocations_in(|| drop(guard)), 0);
    assert_eq!(join_all(waiters), [0; 3]);
}

fn condvar_does_not_allocate<R: TimedLock>() {
    let pair = Pair::<R>::fresh();
    let waiters = [(); 5].map(|()| sleeper(|| allocations_in(|| _ = pair.wait())));
    let own = allocations_in(|| {
        assert!(!pair.wait_until(Instant::now() + SHORT));
        assert!(pair.condvar.notify_one());
        assert_eq!(pair.condvar.notify_all(), 4);
    });
    assert_eq!((own, join_all(waiters)), (0, vec![0; 5]));
}

#[test]
fn pi_condvar_does_not_allocate() {
    static MUTEX: futexkit::PiMutex<()> = futexkit::PiMutex::new(());
    static CONDVAR: futexkit::PiCondvar = futexkit::PiCondvar::new();
    support::watchdog(|| {
        let waiters =
            [(); 3].map(|()| sleeper(|| allocations_in(|| CONDVAR.wait(&mut MUTEX.lock()))));
        let own = allocations_in(|| {
            assert!(CONDVAR.wait_for(&mut MUTEX.lock(), SHORT).timed_out());
            assert_eq!((CONDVAR.notify_one(), CONDVAR.notify_all()), (true, 2));
        });
        assert_eq!((own, join_all(waiters)), (0, vec![0; 3]));
    });
}

fn waiting_and_waking_do_not_allocate<G: support::gates::Gate>() {
    let gate = support::leak(G::closed());
    let waiter = sleeper(|| allocations_in(|| gate.pass()));
    assert_eq!((allocations_in(|| gate.open()), waiter.join()), (0, 0));
}

fn parking_with_a_handle_at_hand_does_not_allocate() {
    let handle = park::current();
    let count = allocations_in(|| {
        park::setpark();
        assert!(handle.unpark());
        park::park();
        assert!(!park::park_for(SHORT));
    });
    assert_eq!(count, 0);
}

/// Has fresh threads allocate through `locked`, which is given the allocator's own work to do.
/// Each one's very first use of the lock is a sleep inside the allocator, until `guard` goes.
fn allocate_under<Guard>(guard: Guard, locked: impl Fn(&mut dyn FnMut()) + Sync + 'static) {
    type Locked = &'static (dyn Fn(&mut dyn FnMut()) + Sync);
    thread_local!(static LOCKED: Cell<Option<Locked>> = const { Cell::new(None) });

    let locked: Locked = support::leak(locked);
    let allocate = move || {
        LOCKED.set(Some(locked));
        wrap_allocator(|call| LOCKED.get().unwrap()(call));
        (0..300).for_each(|n| drop(black_box(Box::new(n))));
    };
    let threads = [(); 8].map(|()| sleeper(allocate));
    drop(guard);
    join_all(threads);
}

const ALLOCATOR_CALLS: usize = 8 * 300 * 2;

fn lock_guards_the_allocator_of_fresh_threads<R: TimedLock>() {
    let mutex = counter::<R>();
    allocate_under(mutex.lock(), |call| {
        let mut calls = mutex.lock();
        *calls += 1;
        call();
    });
    assert!(*mutex.lock() >= ALLOCATOR_CALLS);
}

fn rwlock_guards_the_allocator_of_fresh_threads() {
    let lock = support::leak(RwLock::new(0));
    allocate_under(lock.write(), |call| {
        drop(lock.read());
        drop(RwLockUpgradableReadGuard::upgrade(lock.upgradable_read()));
        let mut calls = lock.write();
        *calls += 1;
        call();
    });
    assert!(*lock.read() >= ALLOCATOR_CALLS);
}

fn read_mostly_lock_does_not_allocate() {
    let lock = support::leak(futexkit::ReadMostlyLock::new(()));
    // Enough for readers to take slots, and then to drop their fences.
    let read = || (0..400_000).for_each(|_| drop(lock.read()));
    assert_eq!(allocations_in(read), 0);
    let guard = lock.read();
    let writer = sleeper(|| allocations_in(|| drop(lock.write())));
    assert_eq!((allocations_in(|| drop(guard)), writer.join()), (0, 0));
}

fn read_mostly_lock_guards_the_allocator_of_fresh_threads() {
    let lock = support::leak(futexkit::ReadMostlyLock::new(0));
    allocate_under(lock.write(), |call| {
        (0..200).for_each(|_| drop(lock.read()));
        let mut calls = lock.write();
        *calls += 1;
        call();
    });
    assert!(*lock.read() >= ALLOCATOR_CALLS);
}

fn reentrant_mutex_guards_the_allocator_of_fresh_threads() {
    let mutex = support::leak(ReentrantMutex::new(Cell::new(0)));
    allocate_under(mutex.lock(), |call| {
        let calls = mutex.lock();
        calls.set(mutex.lock().get() + 1);
        call();
    });
    assert!(mutex.lock().get() >= ALLOCATOR_CALLS);
}

fn bounded_channel_does_not_allocate_once_made() {
    for capacity in [0, 1, 100] {
        let (sender, receiver) = channel::bounded(capacity);
        let other = receiver.clone();
        let consumer =
            sleeper(move || allocations_in(|| assert!(other.iter().take(500).eq(0..500))));
        let mut own = allocations_in(|| (0..500).for_each(|item| sender.send(item).unwrap()));
        assert_eq!(consumer.join(), 0);
        own += allocations_in(|| {
            assert!(receiver.clone().recv_timeout(SHORT).is_err());
            while sender.clone().send_timeout(0, SHORT).is_ok() {}
        });
        let producer = sleeper(move || allocations_in(|| assert!(sender.send(0).is_err())));
        own += allocations_in(|| drop(receiver));
        assert_eq!((own, producer.join()), (0, 0));
    }
}

fn cancellable_waits_do_not_allocate() {
    let waits: [fn(&Cancel); 4] = [
        |it| {
            assert!(
                Condvar::new()
                    .wait_cancellable(&mut Mutex::new(()).lock(), it, None)
                    .is_err()
            )
        },
        |it| {
            assert!(
                Monitor::new(())
                    .lock_when_cancellable(|_| false, it, None)
                    .is_err()
            )
        },
        |it| assert!(Semaphore::new(0).permit_cancellable(it, None).is_err()),
        Cancel::wait,
    ];
    let cancel = support::leak(Cancel::new());
    let waiters = waits.map(|wait| sleeper(move || allocations_in(|| wait(cancel))));
    let own = allocations_in(|| cancel.cancel());
    assert_eq!((own, join_all(waiters)), (0, vec![0; 4]));
}

#[cfg(feature = "async")]
#[test]
fn tasks_do_not_allocate() {
    use support::tasks::Task;
    support::watchdog(|| {
        let (mutex, (sender, receiver)) = (futexkit::AsyncMutex::new(()), channel::bounded(0));
        let mut tasks = [(); 3].map(|()| {
            Task::new(async {
                let _guard = mutex.lock_async().await;
                receiver.recv_async().await.unwrap();
            })
        });
        let mut sends = [(); 3].map(|()| Task::new(sender.send_async(())));
        let count = allocations_in(|| {
            assert!(tasks.iter_mut().all(|task| task.run().is_none()));
            for (task, send) in tasks.iter_mut().zip(&mut sends) {
                assert!(send.run().is_none() && task.run().is_some() && send.run().is_some());
            }
        });
        assert_eq!(count, 0);
    });
}

fn unbounded_buffer_shrinks_after_a_burst() {
    const MB: isize = 1 << 20;
    for is_connected in [true, false] {
        let (sender, receiver) = channel::unbounded();
        let grown =
            bytes_kept_by(|| (0..16_000).for_each(|item| sender.send([item; 256]).unwrap()));
        let _sender = is_connected.then_some(sender);
        let drain = || assert!(receiver.try_iter().map(|it| it[0]).eq(0..16_000));
        let left = grown + bytes_kept_by(drain);
        assert!(grown > 15 * MB && left <= MB, "{grown} bytes, then {left}");
    }
}

fn channels_and_selects_free_all_that_they_allocate() {
    let kept = bytes_kept_by(|| {
        let ((sender, receiver), cancel) = (channel::bounded(1), Cancel::new());
        sender.send(Box::new(1)).unwrap();
        let mut item = Some(Box::new(2));
        let select = Select::new().send(&sender, &mut item, drop);
        assert!(
            select
                .cancelled(&cancel, || ())
                .select_timeout(SHORT)
                .is_err()
        );
        drop(receiver);
    });
    assert_eq!(kept, 0);
}

fn dropped_children_leave_nothing_in_their_parent() {
    let parent = Cancel::new();
    // The parent may keep room for its first few.
    drop(parent.child());
    let kept = bytes_kept_by(|| {
        (0..1000).for_each(|_| parent.child().cancel());
        drop(Vec::from_iter((0..5000).map(|_| parent.child().child())));
        drop((0..1000).fold(parent.child(), |last, _| last.child()));
    });
    assert_eq!(kept, 0);
}
