//! Blocking inside a thread-local or pthread-key destructor.
#![cfg(not(futexkit_loom))]

use futexkit::park;
use std::cell::Cell;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Instant;
use support::locks::{Pair, TimedLock};
use support::process::isolated;
use support::{SHORT, eventually};

for_locks!(sleeping: contended_lock_and_wait_work_in_a_destructor);
watched!(
    park_works_in_a_destructor,
    older_handle_unparks_a_key_destructor
);

struct OnDrop(Option<Box<dyn FnOnce()>>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// When the thread first uses the library. Its thread-locals, if any, are destroyed before the
/// test's in one case and after it in another.
#[derive(Clone, Copy, PartialEq)]
enum FirstUse {
    BeforeOurs,
    AfterOurs,
    InTheDestructor,
}

const FIRST_USES: [FirstUse; 3] = [
    FirstUse::BeforeOurs,
    FirstUse::AfterOurs,
    FirstUse::InTheDestructor,
];

fn at_exit<R: TimedLock>(first: FirstUse, body: impl FnOnce() + Send + 'static) -> JoinHandle<()> {
    thread_local!(static AT_EXIT: Cell<Option<OnDrop>> = const { Cell::new(None) });
    let use_library_if = move |now| {
        if first == now {
            assert!(!park::current().unpark());
            assert!(!Pair::<R>::fresh().wait_until(Instant::now() + SHORT / 10));
        }
    };
    thread::spawn(move || {
        use_library_if(FirstUse::BeforeOurs);
        AT_EXIT.set(Some(OnDrop(Some(Box::new(body)))));
        use_library_if(FirstUse::AfterOurs);
    })
}

fn contended_lock_and_wait_work_in_a_destructor<R: TimedLock>() {
    for first in FIRST_USES {
        let pair = Pair::<R>::fresh();
        let guard = pair.mutex.lock();
        let (report, reports) = mpsc::channel();
        let thread = at_exit::<R>(first, move || {
            report
                .send(pair.mutex.try_lock_for(SHORT).is_some())
                .unwrap();
            pair.wait();
        });
        assert_eq!(reports.recv(), Ok(false));
        thread::sleep(SHORT);
        drop(guard);
        eventually("the destructor waits", || pair.condvar.notify_one());
        thread.join().unwrap();
        assert_eq!(*pair.mutex.lock(), 1);
    }
}

fn park_works_in_a_destructor() {
    for first in FIRST_USES {
        let (report, reports) = mpsc::channel();
        let thread = at_exit::<futexkit::raw::Queue>(first, move || {
            park::setpark();
            report.send(park::current()).unwrap();
            park::park();
        });
        let handle = reports.recv().unwrap();
        assert!(handle.unpark());
        thread.join().unwrap();
        assert!(!handle.unpark());
    }
}

fn older_handle_unparks_a_key_destructor() {
    extern "C" fn destructor(_: *mut libc::c_void) {
        park::park();
    }
    // Destructors run in the order of their keys. In a fresh process the first key here comes
    // before the library's, and the second after it.
    isolated(|| {
        for _ in 0..2 {
            let (report, reports) = mpsc::channel();
            let thread = thread::spawn(move || {
                let mut key = 0;
                // SAFETY: `key` is writable, and the destructor ignores its value.
                unsafe {
                    assert_eq!(libc::pthread_key_create(&mut key, Some(destructor)), 0);
                    assert_eq!(libc::pthread_setspecific(key, std::ptr::dangling()), 0);
                }
                report.send(park::current()).unwrap();
            });
            let handle = reports.recv().unwrap();
            eventually("the destructor is unparked", || handle.unpark());
            thread.join().unwrap();
            assert!(!handle.unpark());
        }
    });
}
