//! `ReadMostlyLock`, with readers that enter in each of its three ways.
#![cfg(not(futexkit_loom))]

use futexkit::{ReadMostlyLock, ReadMostlyLockReadGuard, ReadMostlyLockWriteGuard};
use futexkit_sys::os::readers::rows;
use libc::{ENOSYS, EPERM, SYS_membarrier, SYS_sched_setaffinity};
use nix::sched::sched_getaffinity;
use nix::unistd::Pid;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Barrier, mpsc};
use support::process::{forked, isolated};
use support::sched::cpu_time;
use support::seccomp::{
    FUTEX_AND_CLOCK, allow_only, forbid, forbid_syscalls, refuse, refuse_futex_operation,
};
use support::signals::keeps_errno;
use support::threads::{join_all, sleeper, spawn};
use support::{NEVER, SHORT, eventually, lasts_at_least, leak, past, unwind};

type Lock = ReadMostlyLock<[u64; 2]>;

static_assertions::assert_impl_all!(Lock: Send, Sync);
static_assertions::assert_impl_all!(ReadMostlyLockReadGuard<'_, u8>: Sync);
static_assertions::assert_not_impl_any!(ReadMostlyLockReadGuard<'_, u8>: Send);
static_assertions::assert_not_impl_any!(ReadMostlyLockWriteGuard<'_, u8>: Send);

watched!(
    reader_keeps_writers_out_and_wakes_them,
    writer_keeps_readers_out,
    try_write_takes_an_idle_lock,
    zero_bytes_are_a_lock,
    frequent_writes_keep_it_ordinary_until_they_stop,
    one_read_reopens_the_slots_after_a_rare_write,
    light_reads_make_no_system_call,
    reader_in_a_slot_reads_again_while_a_writer_waits,
    one_thread_reads_more_locks_than_it_has_slots,
    forgotten_guard_follows_its_lock_and_spares_the_next,
    guard_forgotten_by_a_thread_that_has_gone_still_holds,
    panic_releases_a_slot,
    threads_that_come_and_go_reuse_rows,
    threads_at_ever_new_addresses_leave_few_rows,
    writers_free_the_rows_of_a_burst,
    sweeps_spare_held_and_forgotten_guards,
    sweeps_spare_the_row_of_the_thread_that_forked,
    refused_sweep_frees_no_row,
    thousands_of_readers_keep_a_writer_out,
    reader_without_a_row_is_ordinary,
    works_in_thread_local_destructors,
    child_forgets_a_writer_that_waited_for_a_slot,
    child_ignores_a_reader_that_was_backing_out,
    readers_never_see_half_a_write,
    membarrier_refused_before_first_use,
    eperm_after_first_use,
    enosys_after_first_use,
    writer_names_the_cause_when_no_fence_is_left,
    lone_child_needs_no_fence,
);

pub const WAYS: [&str; 3] = ["ordinary", "fenced", "light"];

fn enters(lock: &Lock, way: &str) -> bool {
    // SAFETY: nothing is unlocked.
    format!("{:?}", unsafe { lock.raw() }).contains(way)
}

/// Reads until readers enter by `way`. One read never takes the lock two steps.
fn read_until(lock: &Lock, way: &str) {
    while !enters(lock, way) {
        let reads = if way == "light" { 1000 } else { 1 };
        (0..reads).for_each(|_| drop(keeps_errno(|| lock.read())));
    }
}

pub fn lock_for(way: &str) -> &'static Lock {
    let lock = leak(Lock::default());
    read_until(lock, way);
    lock
}

fn bump(lock: &Lock) {
    let mut pair = keeps_errno(|| lock.write());
    pair[0] += 1;
    std::hint::black_box(&mut *pair)[1] += 1;
}

fn assert_keeps_writers_out(lock: &'static Lock, guard: impl Sized) {
    let before = lock.read()[0];
    let quitter = spawn(|| {
        assert!(lock.try_write().is_none() && lock.try_write_until(past()).is_none());
        assert!(lasts_at_least(SHORT, || lock.try_write_for(SHORT)).is_none());
        assert!(lock.is_locked() && !lock.is_locked_exclusive());
        assert!(lock.try_read().is_some());
    });
    quitter.join();
    let writers = [(); 2].map(|()| {
        sleeper(|| {
            bump(lock);
            cpu_time()
        })
    });
    std::thread::sleep(10 * SHORT);
    assert!(!writers.iter().any(|writer| writer.is_finished()));
    drop(guard);
    for used in join_all(writers) {
        assert!(used < 5 * SHORT, "spun for {used:?}");
    }
    assert_eq!(*lock.read(), [before + 2; 2]);
    assert!(!lock.is_locked());
}

fn reader_keeps_writers_out_and_wakes_them() {
    for lock in WAYS.map(lock_for) {
        assert_keeps_writers_out(lock, lock.read());
    }
}

fn writer_keeps_readers_out() {
    for lock in WAYS.map(lock_for) {
        let mut guard = lock.write();
        assert!(lock.is_locked_exclusive());
        assert!(lock.try_read().is_none() && lock.try_read_until(past()).is_none());
        assert!(lasts_at_least(SHORT, || lock.try_read_for(SHORT)).is_none());
        let readers = [
            sleeper(|| lock.read()[0]),
            sleeper(|| lock.try_read_for(NEVER).unwrap()[0]),
        ];
        guard[0] = 7;
        drop(guard);
        assert_eq!(join_all(readers), [7; 2]);
    }
}

fn try_write_takes_an_idle_lock() {
    for way in WAYS {
        let [a, b, c] = [way; 3].map(lock_for);
        assert!(spawn(|| a.try_write().is_some()).join());
        assert!(spawn(|| b.try_write_until(past()).is_some()).join());
        assert!(!c.is_locked());
    }
}

fn zero_bytes_are_a_lock() {
    // SAFETY: the crate's promise.
    let lock: Lock = unsafe { std::mem::zeroed() };
    read_until(&lock, "light");
    bump(&lock);
    assert_eq!(*lock.read(), [1; 2]);
}

fn frequent_writes_keep_it_ordinary_until_they_stop() {
    let lock = lock_for("light");
    (0..4).for_each(|_| bump(lock));
    for _ in 0..10_000 {
        bump(lock);
        (0..2).for_each(|_| drop(lock.read()));
        assert!(enters(lock, "ordinary"));
    }
    read_until(lock, "light");
}

fn one_read_reopens_the_slots_after_a_rare_write() {
    // Other tests' threads would raise the count of reads that it takes.
    isolated(|| {
        let lock = lock_for("light");
        bump(lock);
        assert!(enters(lock, "ordinary"));
        drop(lock.read());
        assert!(enters(lock, "fenced"));
    });
}

fn light_reads_make_no_system_call() {
    isolated(|| {
        let lock = lock_for("light");
        forbid_syscalls();
        (0..100_000).for_each(|_| drop((lock.read(), lock.try_read().unwrap())));
    });
}

fn reader_in_a_slot_reads_again_while_a_writer_waits() {
    let lock = lock_for("light");
    let outer = lock.read();
    let inner = lock.read();
    let writer = sleeper(|| bump(lock));
    assert_eq!(*lock.read(), [0; 2]);
    drop(outer);
    std::thread::sleep(SHORT);
    writer.assert_sleeps();
    drop(inner);
    writer.join();
}

fn one_thread_reads_more_locks_than_it_has_slots() {
    let locks = ["light"; 20].map(lock_for);
    let unread = lock_for("light");
    let guards = locks.map(Lock::read);
    assert!(unread.try_write().is_some());
    for (lock, guard) in locks.into_iter().zip(guards) {
        let writer = sleeper(|| bump(lock));
        drop(guard);
        writer.join();
    }
}

/// Isolated, as are the others that spoil a row: a later test's thread would inherit it.
fn forgotten_guard_follows_its_lock_and_spares_the_next() {
    isolated(|| {
        let mut place = Lock::default();
        for _ in 0..20 {
            read_until(&place, "light");
            assert!(place.try_write().is_some());
            read_until(&place, "light");
            std::mem::forget(place.read());
            let moved = std::mem::take(&mut place);
            assert!(moved.try_write_for(SHORT / 10).is_none());
            if rows().next().unwrap().0[6].lock.load(Relaxed) != 0 {
                return;
            }
        }
        panic!("the guards were not in slots");
    });
}

fn guard_forgotten_by_a_thread_that_has_gone_still_holds() {
    isolated(|| {
        let lock = lock_for("light");
        spawn(|| std::mem::forget(lock.read())).join();
        spawn(|| drop(lock.read())).join();
        assert!(lock.try_write_for(SHORT).is_none());
    });
}

fn panic_releases_a_slot() {
    let lock = lock_for("light");
    let read_and_panic = || {
        let _guard = lock.read();
        unwind()
    };
    assert!(catch_unwind(AssertUnwindSafe(read_and_panic)).is_err());
    assert!(lock.try_write().is_some());
}

fn threads_that_come_and_go_reuse_rows() {
    isolated(|| {
        let lock = lock_for("light");
        (0..1000).for_each(|_| std::thread::spawn(|| drop(lock.read())).join().unwrap());
        let rows = rows().count();
        assert!((2..50).contains(&rows), "{rows} rows");
    });
}

/// Runs `count` readers in turn, each at an address that no thread has had.
fn read_at_new_addresses(lock: &'static Lock, count: usize) {
    use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous};
    use std::{ffi::c_void, mem::zeroed, ptr};
    const STACK: usize = 1 << 18;
    const STEP: usize = 256;
    extern "C" fn read(lock: *mut c_void) -> *mut c_void {
        // SAFETY: it is the `&'static Lock` given below.
        let lock = unsafe { &*lock.cast::<Lock>() };
        let _guard = keeps_errno(|| lock.read());
        assert!(rows().any(|row| !row.is_empty()), "it got no row");
        ptr::null_mut()
    }
    let size = (STACK + count * STEP).try_into().unwrap();
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    let lock = ptr::from_ref(lock).cast_mut().cast();
    // SAFETY: each stack lies in the new mapping, which stays, and is joined before the next is used.
    unsafe {
        let memory = mmap_anonymous(None, size, access, MapFlags::MAP_PRIVATE).unwrap();
        for stack in (0..count).map(|n| memory.as_ptr().byte_add(n * STEP)) {
            let (mut options, mut thread) = (zeroed(), zeroed());
            assert_eq!(libc::pthread_attr_init(&mut options), 0);
            assert_eq!(libc::pthread_attr_setstack(&mut options, stack, STACK), 0);
            assert_eq!(libc::pthread_create(&mut thread, &options, read, lock), 0);
            assert_eq!(libc::pthread_join(thread, ptr::null_mut()), 0);
            libc::pthread_attr_destroy(&mut options);
        }
    }
}

/// Those that are never swept, and some of threads that were just exiting at a sweep.
const FEW_ROWS: usize = 16;

#[track_caller]
fn assert_few_rows() {
    assert!(rows().count() <= FEW_ROWS, "{} rows", rows().count());
}

fn threads_at_ever_new_addresses_leave_few_rows() {
    isolated(|| {
        let lock = lock_for("light");
        read_at_new_addresses(lock, 10_000);
        assert_few_rows();
    });
}

/// Has `count` threads hold what `read` gives them, all at once, while `meanwhile` runs.
fn burst<G>(count: usize, read: impl Fn(usize) -> G + Sync, meanwhile: impl FnOnce()) {
    let (all, read) = (&Barrier::new(count + 1), &read);
    std::thread::scope(|scope| {
        let start = |n| {
            let small = std::thread::Builder::new().stack_size(1 << 16);
            let hold = move || {
                let _held = read(n);
                all.wait();
                all.wait();
            };
            small.spawn_scoped(scope, hold).unwrap()
        };
        let readers = Vec::from_iter((0..count).map(start));
        all.wait();
        let outcome = catch_unwind(AssertUnwindSafe(meanwhile));
        all.wait();
        readers.into_iter().for_each(|r| r.join().unwrap());
        outcome.unwrap();
    });
}

fn write_a_while(lock: &Lock) {
    for _ in 0..200 {
        bump(lock);
        read_until(lock, "fenced");
    }
}

fn writers_free_the_rows_of_a_burst() {
    const THREADS: usize = 1000;
    isolated(|| {
        let lock = lock_for("light");
        let take_the_last_row_and_stay = || {
            sleeper(|| {
                drop(lock.read());
                std::thread::sleep(NEVER);
            });
            assert_eq!(rows().count(), THREADS + 2);
        };
        burst(THREADS, |_| lock.read(), take_the_last_row_and_stay);
        futexkit::disable_spinning();
        let others = [SYS_membarrier, libc::SYS_write, libc::SYS_exit_group];
        allow_only(leak([FUTEX_AND_CLOCK, &others].concat()));
        write_a_while(lock);
        assert_few_rows();
    });
}

fn sweeps_spare_held_and_forgotten_guards() {
    isolated(|| {
        let [held, busy] = ["light"; 2].map(lock_for);
        let forgotten = ["light"; 10].map(lock_for);
        let guard = held.read();
        let read = |n: usize| match forgotten.get(n) {
            Some(lock) => std::mem::forget(lock.read()),
            None => drop(busy.read()),
        };
        burst(50, read, || ());
        write_a_while(busy);
        assert_few_rows();
        assert!(forgotten.iter().all(|lock| lock.try_write().is_none()));
        assert_keeps_writers_out(held, guard);
    });
}

/// The thread that forks has exited in the parent, so its old ID names nobody.
fn sweeps_spare_the_row_of_the_thread_that_forked() {
    use nix::sys::wait::{WaitStatus, waitpid};
    use nix::unistd::{ForkResult, fork, gettid};
    isolated(|| {
        let lock = lock_for("light");
        let forker = spawn(|| {
            drop(lock.read());
            let old_self = format!("/proc/{}/task/{}", std::process::id(), gettid());
            // SAFETY: the process is isolated, and its other thread waits for this one.
            if let ForkResult::Parent { child } = unsafe { fork() }.unwrap() {
                return child;
            }
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                eventually("it exits", || !std::fs::exists(&old_self).unwrap());
                let own = {
                    let _guard = lock.read();
                    rows().find(|row| !row.is_empty()).unwrap()
                };
                read_at_new_addresses(lock, 200);
                assert_few_rows();
                let is_ours_alone = || {
                    assert!(rows().any(|row| std::ptr::eq(row, own)));
                    assert!(own.is_empty());
                };
                burst(50, |_| lock.read(), is_ours_alone);
            }));
            // SAFETY: `_exit` has no precondition.
            unsafe { libc::_exit(outcome.is_err().into()) }
        });
        let child = forker.join();
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 0)));
    });
}

fn refused_sweep_frees_no_row() {
    isolated(|| {
        let lock = lock_for("light");
        refuse_futex_operation(libc::FUTEX_TRYLOCK_PI, EPERM);
        read_at_new_addresses(lock, 50);
        assert_keeps_writers_out(lock, lock.read());
        assert_eq!(rows().count(), 51);
    });
}

fn thousands_of_readers_keep_a_writer_out() {
    const THREADS: usize = 2000;
    isolated(|| {
        let (lock, all) = (lock_for("light"), leak(Barrier::new(THREADS + 1)));
        let read = || {
            let guard = lock.read();
            all.wait();
            all.wait();
            assert_eq!(*guard, [0; 2]);
        };
        let small = || std::thread::Builder::new().stack_size(1 << 16);
        let readers = Vec::from_iter((0..THREADS).map(|_| small().spawn(read).unwrap()));
        all.wait();
        assert!(rows().count() > THREADS);
        let writer = sleeper(|| bump(lock));
        all.wait();
        writer.join();
        readers.into_iter().for_each(|r| r.join().unwrap());
    });
}

fn reader_without_a_row_is_ordinary() {
    isolated(|| {
        let lock = lock_for("fenced");
        let (held, is_held) = mpsc::sync_channel(1);
        let done = leak(AtomicBool::new(false));
        let reader = spawn(move || {
            #[cfg(target_pointer_width = "64")]
            refuse(&[libc::SYS_mmap], libc::ENOMEM);
            #[cfg(target_pointer_width = "32")]
            refuse(&[libc::SYS_mmap2], libc::ENOMEM);
            let _guard = keeps_errno(|| lock.read());
            held.send(()).unwrap();
            eventually("the writer sleeps", || done.load(Relaxed));
        });
        is_held.recv().unwrap();
        assert!(rows().next().is_none());
        let writer = sleeper(|| bump(lock));
        done.store(true, Relaxed);
        join_all([reader, writer]);
    });
}

fn works_in_thread_local_destructors() {
    struct Last(
        &'static Lock,
        Option<ReadMostlyLockReadGuard<'static, [u64; 2]>>,
    );
    impl Drop for Last {
        fn drop(&mut self) {
            assert!(self.0.try_write().is_none());
            self.1 = None;
            bump(self.0);
            read_until(self.0, "light");
        }
    }
    thread_local!(static LAST: std::cell::Cell<Option<Last>> = const { std::cell::Cell::new(None) });
    let lock = lock_for("light");
    spawn(|| LAST.set(Some(Last(lock, Some(lock.read()))))).join();
    assert_eq!(*lock.try_write().unwrap(), [1; 2]);
}

fn child_forgets_a_writer_that_waited_for_a_slot() {
    isolated(|| {
        let lock = lock_for("light");
        let mut guard = Some(lock.read());
        let writer = sleeper(|| bump(lock));
        let child = || {
            assert_keeps_writers_out(lock, guard.take());
            read_until(lock, "light");
            assert_keeps_writers_out(lock, lock.read());
        };
        // SAFETY: the process is isolated, and its other thread sleeps.
        unsafe { forked(child) };
        drop(guard);
        writer.join();
    });
}

fn child_ignores_a_reader_that_was_backing_out() {
    isolated(|| {
        let lock = lock_for("light");
        let [first, second, ..] = &rows().next().unwrap().0;
        let reading = lock.read();
        let name = first.lock.load(Relaxed);
        drop(reading);
        let guard = lock.write();
        // What a reader leaves for a moment if it meets a writer.
        second.lock.store(name, Relaxed);
        let child = || {
            drop(guard);
            read_until(lock, "light");
            assert!(lock.try_write().is_some());
        };
        // SAFETY: the process is isolated, and has started no thread.
        unsafe { forked(child) };
    });
}

/// Writes each time that two busy readers have come to enter by `way`.
fn write_among_readers(lock: &'static Lock, way: &str, times: u64) {
    let (done, before) = (leak(AtomicBool::new(false)), lock.read()[0]);
    let read = || {
        while !done.load(Relaxed) {
            let pair = lock.read();
            let first = std::hint::black_box(&*pair)[0];
            assert_eq!(first, std::hint::black_box(&*pair)[1]);
        }
    };
    let readers = [spawn(read), spawn(read)];
    for _ in 0..times {
        eventually("the readers move on", || enters(lock, way));
        bump(lock);
    }
    done.store(true, Relaxed);
    join_all(readers);
    assert_eq!(*lock.read(), [before + times; 2]);
}

fn readers_never_see_half_a_write() {
    write_among_readers(lock_for("light"), "light", 100);
}

fn membarrier_refused_before_first_use() {
    isolated(|| {
        refuse(&[SYS_membarrier], EPERM);
        forbid(&[SYS_sched_setaffinity]);
        let lock = lock_for("fenced");
        (0..1 << 20).for_each(|_| drop(keeps_errno(|| lock.read())));
        assert!(enters(lock, "fenced"));
        assert_keeps_writers_out(lock, lock.read());
        write_among_readers(lock, "fenced", 100);
    });
}

fn refused_after_first_use(errno: i32) {
    isolated(|| {
        let [held, idle] = ["light"; 2].map(lock_for);
        // It has a row, and will never read again to say that it has left.
        let _bystander = sleeper(|| {
            drop(idle.read());
            std::thread::sleep(NEVER);
        });
        refuse(&[SYS_membarrier], errno);
        assert_keeps_writers_out(held, held.read());

        support::sched::pin_to_one_cpu();
        let cpus = || sched_getaffinity(Pid::from_raw(0)).unwrap();
        let home = cpus();
        assert!(keeps_errno(|| idle.try_write()).is_some());
        assert_eq!(cpus(), home);

        forbid(&[SYS_membarrier, SYS_sched_setaffinity]);
        write_among_readers(idle, "fenced", 20);
    });
}

fn eperm_after_first_use() {
    refused_after_first_use(EPERM);
}

fn enosys_after_first_use() {
    refused_after_first_use(ENOSYS);
}

fn writer_names_the_cause_when_no_fence_is_left() {
    isolated(|| {
        let lock = lock_for("light");
        let writer = spawn(|| {
            refuse(&[SYS_membarrier, SYS_sched_setaffinity], EPERM);
            catch_unwind(AssertUnwindSafe(|| bump(lock))).unwrap_err()
        });
        let panic = writer.join();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("membarrier"));
        assert_eq!(*lock.read(), [0; 2]);
        bump(lock);
    });
}

fn lone_child_needs_no_fence() {
    isolated(|| {
        let lock = lock_for("light");
        spawn(|| drop(lock.read())).join();
        let child = || {
            refuse(&[SYS_membarrier, SYS_sched_setaffinity], EPERM);
            bump(lock);
        };
        // SAFETY: the process is isolated, and its other thread has ended.
        unsafe { forked(child) };
    });
}
