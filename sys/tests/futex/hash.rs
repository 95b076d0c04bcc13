//! Sizing the hash. It is the whole process's, so each test that may change it has its own.

use futexkit_sys::futex::{HashError, Private, hash_slots, set_hash_slots};
use nix::errno::Errno;

use crate::{assert_woken, sleepers, word};
use support::process::{forked, isolated};
use support::{seccomp, skip};

/// The bare call, as another library might make it.
fn prctl(operation: libc::c_ulong) -> i32 {
    let zero: libc::c_ulong = 0;
    // SAFETY: `PR_FUTEX_HASH` takes no pointer.
    unsafe { libc::prctl(78, operation, zero, zero, zero) }
}

fn with_own_hash(body: impl FnOnce()) {
    std::thread::spawn(|| ()).join().unwrap();
    if prctl(2) <= 0 {
        return skip("the kernel has no futex hash for each process");
    }
    isolated(body);
}

#[test]
fn hash_grows_and_shrinks_and_loses_no_sleeper() {
    with_own_hash(|| {
        let word = word::<Private>();
        let threads = sleepers(word, 3);
        for slots in [4096, 2, 64] {
            assert_eq!(set_hash_slots(slots), Ok(()));
            assert_eq!(hash_slots(), Ok(slots));
        }
        assert_eq!(word.wake(u32::MAX), 3);
        assert_woken(threads);
    });
}

#[test]
fn forked_child_starts_afresh() {
    with_own_hash(|| {
        set_hash_slots(4096).unwrap();
        // SAFETY: the only other thread is the harness's, which waits for this one.
        unsafe { forked(|| assert_eq!(hash_slots(), Ok(0))) };
    });
}

#[test]
fn bad_sizes_never_reach_the_kernel() {
    isolated(|| {
        seccomp::forbid(&[libc::SYS_prctl]);
        for slots in [0, 1, 3, 5000, u32::MAX] {
            assert_eq!(set_hash_slots(slots), Err(HashError::BadSize));
        }
    });
}

#[test]
fn process_that_chose_the_machines_hash_is_refused() {
    with_own_hash(|| {
        assert_eq!(prctl(1), 0);
        assert_eq!(set_hash_slots(64), Err(HashError::Refused));
        assert_eq!(hash_slots(), Ok(0));
    });
}

#[test]
fn each_failure_has_its_outcome_and_leaves_errno_alone() {
    isolated(|| {
        for (errno, error) in [
            (libc::EINVAL, HashError::Unsupported),
            (libc::ENOMEM, HashError::NoMemory),
            (libc::EPERM, HashError::Refused),
            (libc::ENOSYS, HashError::Refused),
        ] {
            let filtered = std::thread::spawn(move || {
                seccomp::refuse(&[libc::SYS_prctl], errno);
                Errno::EDOM.set();
                assert_eq!(set_hash_slots(64), Err(error));
                assert_eq!(hash_slots(), Err(error));
                assert_eq!(Errno::last(), Errno::EDOM);
            });
            filtered.join().unwrap();
        }
    });
}
