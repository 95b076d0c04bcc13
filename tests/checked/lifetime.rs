//! Memory, forgotten guards, thread exit and fork.

use futexkit::checked::*;
use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};
use support::leak;
use support::process::{forked, isolated};
use support::threads::spawn;

static BYTES: AtomicIsize = AtomicIsize::new(0);

/// Guards the allocator, and is held by one test's fork handlers.
static HEAP: futexkit::Mutex<()> = futexkit::Mutex::new(());
static IS_GUARDED: AtomicBool = AtomicBool::new(false);

struct Counting;

// SAFETY: every request goes to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let _heap = IS_GUARDED.load(Relaxed).then(|| HEAP.lock());
        BYTES.fetch_add(layout.size() as isize, Relaxed);
        // SAFETY: the caller upholds `alloc`'s contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let _heap = IS_GUARDED.load(Relaxed).then(|| HEAP.lock());
        BYTES.fetch_sub(layout.size() as isize, Relaxed);
        // SAFETY: the caller upholds `dealloc`'s contract, and `block` came from `System`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

watched!(locks_work_in_a_thread_local_destructor);

fn stays_small(rounds: usize, mut round: impl FnMut(usize)) {
    let before = BYTES.load(Relaxed);
    for number in 0..rounds {
        round(number);
        assert!(BYTES.load(Relaxed) - before < 32 << 10, "round {number}");
    }
}

/// One in eight is nested, on either side of a lasting lock: an unoptimised graph is slow.
#[test]
fn a_million_locks_leave_no_memory_behind() {
    isolated(|| {
        let lasting = Mutex::new(());
        stays_small(1_000_000, |number| {
            let brief = Mutex::new(());
            match number % 16 {
                0 => drop((lasting.lock(), brief.lock())),
                1 => drop((brief.lock(), lasting.lock())),
                _ => drop(brief.lock()),
            }
        });
        assert_eq!(report().locks.len(), 1);
    });
}

#[test]
fn forgotten_guards_of_dropped_locks_leave_nothing_behind() {
    isolated(|| {
        stays_small(2000, |number| {
            let mutex = Mutex::new(());
            std::mem::forget(mutex.try_lock());
            if number % 2 == 0 {
                std::thread::spawn(|| drop(mutex)).join().unwrap();
            }
        });
        let (a, b) = (Mutex::new(()), Mutex::new(()));
        drop((a.lock(), b.lock()));
        assert!(crate::panic_of(|| (b.lock(), a.lock())).contains("cycle"));
    });
}

#[test]
fn forgotten_guard_of_a_dropped_lock_teaches_no_order() {
    isolated(|| {
        let lasting = Mutex::new(());
        stays_small(500, |_| {
            let mutex = Mutex::new(());
            std::mem::forget(mutex.lock());
            std::thread::spawn(|| drop(mutex)).join().unwrap();
            drop(lasting.lock());
        });
    });
}

fn locks_work_in_a_thread_local_destructor() {
    static ENDED: Mutex<bool> = Mutex::new(false);
    struct AtExit;
    impl Drop for AtExit {
        fn drop(&mut self) {
            let own = Mutex::new(());
            let (_own, mut ended) = (own.lock(), ENDED.lock());
            *ended = ENDED.is_held_by_current_thread();
        }
    }
    thread_local!(static HOOK: Cell<Option<AtExit>> = const { Cell::new(None) });
    spawn(|| {
        HOOK.set(Some(AtExit));
        drop(ENDED.lock());
    })
    .join();
    assert!(*ENDED.lock());
}

#[test]
fn child_can_lock_and_report_while_the_parent_is_busy() {
    isolated(|| {
        let (held, stop) = (leak(Mutex::new(())), leak(AtomicBool::new(false)));
        let guard = Cell::new(Some(held.lock()));
        let churn = || drop((Mutex::new(()).lock(), Mutex::new(()).lock()));
        let busy = spawn(move || {
            while !stop.load(Relaxed) {
                churn();
            }
        });
        for _ in 0..40 {
            let child = || {
                held.assert_held();
                churn();
                drop(guard.take());
                let _again = held.lock();
                assert_eq!(held.holders()[0].thread_id, std::process::id());
                assert!(!report().locks.is_empty());
            };
            // SAFETY: the other thread uses only `malloc`, which libc makes safe to fork.
            unsafe { forked(child) };
        }
        stop.store(true, Relaxed);
        busy.join();
    });
}

#[test]
fn fork_passes_a_handler_that_holds_the_allocator() {
    thread_local!(static HELD: Cell<Option<futexkit::MutexGuard<'static, ()>>> = const { Cell::new(None) });
    extern "C" fn hold() {
        HELD.set(Some(HEAP.lock()));
        // Lets the busy thread run into the allocator.
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    extern "C" fn release() {
        HELD.take();
    }
    isolated(|| {
        let stop = leak(AtomicBool::new(false));
        let churn = || {
            let (lasting, many) = (Mutex::new(()), [(); 20].map(|()| Mutex::new(())));
            many.iter()
                .for_each(|brief| drop((lasting.lock(), brief.lock())));
            set_handler(|cycle| panic!("{cycle}"));
            let alive: u64 = report().locks.iter().map(|it| it.alive).sum();
            assert!(alive > many.len() as u64);
        };
        churn();
        IS_GUARDED.store(true, Relaxed);
        // SAFETY: the handlers are safe functions. Registered last, they surround the checker's.
        let status = unsafe { libc::pthread_atfork(Some(hold), Some(release), Some(release)) };
        assert_eq!(status, 0);
        let busy = spawn(move || {
            while !stop.load(Relaxed) {
                churn();
            }
        });
        for _ in 0..40 {
            // SAFETY: the other thread uses only the allocator, which the handlers make safe.
            unsafe { forked(churn) };
        }
        stop.store(true, Relaxed);
        busy.join();
    });
}
