//! Locks that two copies of the crate share.
#![cfg(not(target_feature = "crt-static"))]

use futexkit::Barrier;
use futexkit_test_plugin::{CALLS, Calls, Locks};
use std::ffi::{CString, c_char, c_void};
use std::os::unix::ffi::OsStringExt;
use support::process::{forked, isolated};
use support::threads::{join_all, sleeper, spawn};
use support::{eventually, leak};

fn load() -> (*mut c_void, Calls) {
    // SAFETY: the path is a C string.
    load_by(|path| unsafe { libc::dlopen(path, libc::RTLD_NOW) })
}

fn load_by(open: fn(*const c_char) -> *mut c_void) -> (*mut c_void, Calls) {
    let path = std::env::current_exe().unwrap();
    let path = path.with_file_name("libfutexkit_test_plugin.so");
    let path = CString::new(path.into_os_string().into_vec()).unwrap();
    // SAFETY: the library is this package's, built by the same compiler, and `CALLS` is a `Calls`.
    let (library, calls) = unsafe {
        let library = open(path.as_ptr());
        assert!(!library.is_null(), "cannot load {path:?}");
        let calls = libc::dlsym(library, c"CALLS".as_ptr()).cast::<Calls>();
        (library, *calls.as_ref().unwrap())
    };
    assert!(!std::ptr::fn_addr_eq(calls.count, CALLS.count));
    (library, calls)
}

#[test]
fn reentrant_mutex_admits_its_owner_and_nobody_else() {
    isolated(|| {
        let locks = leak(Locks::default());
        let _held = locks.reentrant.lock();
        for _ in 0..2 {
            let (library, plugin) = load();
            assert!(!spawn(move || (plugin.enters)(locks)).join());
            assert!((plugin.enters)(locks));
            // SAFETY: nothing of the library is in use.
            assert_eq!(unsafe { libc::dlclose(library) }, 0);
        }
    });
}

fn both_copies_count() {
    let (locks, (_, plugin)) = (leak(Locks::default()), load());
    let count = |calls: Calls| spawn(move || (0..50).for_each(|_| (calls.count)(locks)));
    join_all([CALLS, plugin, CALLS, plugin].map(count));
    let counts = [
        *locks.mutex.lock(),
        *locks.queue.lock(),
        *locks.asymmetric.lock(),
        *locks.pi.lock(),
        *locks.rwlock.read(),
        *locks.monitor.lock(),
        locks.reentrant.lock().get(),
    ];
    assert_eq!(counts, [200; 7]);
}

#[test]
fn every_lock_excludes_and_wakes() {
    isolated(both_copies_count);
}

#[test]
fn copy_that_a_forked_child_loads_agrees_on_the_generation() {
    isolated(|| {
        (CALLS.count)(&Locks::default());
        // SAFETY: the process is isolated, and has started no thread.
        unsafe { forked(both_copies_count) };
    });
}

#[test]
fn sleepers_of_one_copy_are_woken_by_the_other() {
    isolated(|| {
        let (locks, barrier, (_, plugin)) = (leak(Locks::default()), leak(Barrier::new(2)), load());
        let waiter = sleeper(move || {
            (plugin.meet)(barrier);
            (plugin.wait)(locks);
        });
        barrier.wait();
        waiter.assert_sleeps();
        locks.semaphore.release();
        eventually("it waits for a notification", || locks.condvar.notify_one());
        waiter.assert_sleeps();
        locks.once.call_once(|| ());
        waiter.join();
    });
}

#[test]
fn reader_in_one_copy_keeps_out_and_wakes_a_writer_in_the_other() {
    isolated(|| {
        let locks = leak(Locks::default());
        for round in 1..=2 {
            let (library, plugin) = load();
            for (reader, writer) in [(plugin, CALLS), (CALLS, plugin)] {
                let waiting = std::cell::Cell::new(None);
                (reader.read)(locks, &|| {
                    waiting.set(Some(sleeper(move || (writer.count)(locks))));
                    std::thread::sleep(5 * support::SHORT);
                    assert!(locks.read_mostly.try_write().is_none());
                });
                waiting.take().unwrap().join();
            }
            // This thread ends after the library has gone.
            let (done, unloaded) = (leak(std::sync::Barrier::new(2)), leak(Barrier::new(2)));
            let reader = spawn(move || {
                (plugin.read)(locks, &|| ());
                done.wait();
                unloaded.wait();
            });
            done.wait();
            // SAFETY: nothing of the library is in use.
            assert_eq!(unsafe { libc::dlclose(library) }, 0);
            unloaded.wait();
            reader.join();
            assert_eq!(*locks.read_mostly.write(), 2 * round);
        }
    });
}

#[test]
#[cfg(target_env = "gnu")]
fn lock_that_outlives_the_only_copy_is_not_taken_for_a_new_one() {
    // In a namespace of its own, the library does not find the program's copy.
    // SAFETY: the path is a C string.
    let alone = |path| unsafe { libc::dlmopen(libc::LM_ID_NEWLM, path, libc::RTLD_NOW) };
    isolated(move || {
        let (old, new) = (Locks::default(), Locks::default());
        let (library, first) = load_by(alone);
        (first.read)(&old, &|| ());
        // SAFETY: nothing of the library is in use.
        assert_eq!(unsafe { libc::dlclose(library) }, 0);
        let (_, second) = load_by(alone);
        (second.read)(&new, &|| ());
        (second.read)(&old, &|| {
            assert!((second.writes)(&new));
            assert!(!(second.writes)(&old));
        });
    });
}
