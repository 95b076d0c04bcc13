//! Holds that outlive their thread, or move to another.

use std::ffi::c_void;

use futexkit::lock_api::{GuardNoSend, RawMutex};
use futexkit::observe::remote::Kind;
use futexkit::{Mutex, Semaphore, raw};

use crate::{holds, holds_of, me, remote, thread};
use support::process::{forked, isolated};
use support::threads::{sleeper, spawn};
use support::{leak, watchdog};

#[test]
fn a_permit_that_is_sent_away_takes_its_own_note_along() {
    watchdog(|| {
        let (all, home) = (leak(Semaphore::new(3)), me());
        let (_kept, line) = (all.permit(), line!());
        let sent = all.permit();
        let receiver = spawn(move || {
            let _own = takes!(Permit, all.permit());
            drop(sent);
            assert_eq!(holds().len(), 1);
            holds_of(home)
        });
        assert_eq!(receiver.join(), [(Kind::Permit, line)]);
    });
}

#[test]
fn permits_leave_room_for_locks() {
    let (all, lock) = (Semaphore::new(100), Mutex::new(()));
    let permits: Vec<_> = (0..100).map(|_| all.permit()).collect();
    let guard = takes!(Write, lock.lock());
    assert_eq!(holds().len(), 8);
    drop((permits, guard));
    assert_eq!(holds(), []);
}

#[test]
fn a_mutex_can_be_let_go_by_another_thread_even_one_with_no_room() {
    watchdog(|| {
        let lock = leak(raw::TwoPhase::<raw::Rounds<0>>::INIT);
        // A hash tells the two cases apart, and can fail for a given pair of addresses.
        let others = leak([const { Mutex::new(()) }; 18]);
        let is_let_go = |held: &'static [Mutex<()>], last: Option<&'static Mutex<()>>| {
            lock.lock();
            let receiver = spawn(move || {
                let _held: Vec<_> = held.iter().chain(last).map(|it| it.lock()).collect();
                // SAFETY: it is held, and does not care by which thread.
                unsafe { lock.unlock(GuardNoSend::new()) };
            });
            receiver.join();
            holds().is_empty()
        };
        assert!(is_let_go(&[], None));
        // SAFETY: only its address is used.
        let address = |it: &Mutex<()>| std::ptr::from_ref(unsafe { it.raw() }).addr();
        let bit = |address: usize| address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 58;
        let its_bit = bit(std::ptr::from_ref(lock).addr());
        let last = others[14..].iter().find(|it| bit(address(it)) != its_bit);
        assert!(is_let_go(&others[..14], Some(last.unwrap())));
    });
}

#[test]
fn a_thread_that_exits_with_a_lock_is_remembered() {
    watchdog(|| {
        let lock = leak(Mutex::new(()));
        let leaver = spawn(|| std::mem::forget(lock.lock()));
        let id = leaver.tid();
        leaver.join();
        spawn(|| drop(Mutex::new(()).lock())).join();
        assert!(thread(id).unwrap().has_exited);
        assert_eq!(holds_of(id).len(), 1);
    });
}

#[test]
fn records_are_reused_even_if_every_round_of_destructors_takes_a_lock() {
    static KEY: std::sync::OnceLock<libc::pthread_key_t> = std::sync::OnceLock::new();
    extern "C" fn again(value: *mut c_void) {
        drop(Mutex::new(()).lock());
        // SAFETY: the key is live.
        unsafe { libc::pthread_setspecific(*KEY.get().unwrap(), value) };
    }
    isolated(|| {
        let mut key = 0;
        // SAFETY: `key` is writable, and `again` takes any value.
        let status = unsafe { libc::pthread_key_create(&mut key, Some(again)) };
        assert_eq!(status, 0);
        KEY.set(key).unwrap();
        for _ in 0..100 {
            spawn(|| again(std::ptr::dangling_mut())).join();
        }
        let longest = std::cell::Cell::new(0);
        let memory = std::fs::File::open("/proc/self/mem").unwrap();
        let read = |address, bytes: &mut [u8]| {
            longest.set(longest.get().max(bytes.len()));
            std::os::unix::fs::FileExt::read_exact_at(&memory, bytes, address).is_ok()
        };
        let tables = futexkit::observe::remote::Remote::at_note(crate::note(), read);
        assert_eq!(tables.unwrap().threads(), Some(vec![]));
        assert!(longest.get() <= 256, "more than one record is in use");
    });
}

#[test]
fn the_child_of_a_fork_keeps_its_holds_and_knows_who_is_gone() {
    isolated(|| {
        let (first, second) = (leak(Mutex::new(())), leak(Mutex::new(())));
        let _guard = first.lock();
        let (mine, other) = (holds(), sleeper(|| drop((second.lock(), first.lock()))));
        let child = || {
            assert_eq!(holds(), mine);
            let gone = thread(other.tid()).unwrap();
            assert!(gone.has_exited && gone.wait.is_none() && gone.holds.len() == 1);
            assert_eq!(remote().threads().unwrap().len(), 2);
        };
        // SAFETY: the other thread is asleep.
        unsafe { forked(child) };
    });
}
