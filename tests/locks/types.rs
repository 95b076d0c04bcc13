//! Sizes, auto traits, const constructors, and programs that must not compile.
#![cfg(not(futexkit_loom))]

use futexkit::lock_api::{self, MappedMutexGuard, MutexGuard, RawMutexFair};
use futexkit::{AsymmetricMutex, Bit31Mutex, Condvar, Mutex, PiMutex, QueueMutex, park, raw};
use static_assertions::{assert_eq_size, assert_impl_all, assert_not_impl_any, assert_type_eq_all};
use std::cell::Cell;
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::fs;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::process::Command;
use std::rc::Rc;

macro_rules! assert_mutex_traits {
    ($($alias:ident = $raw:ty;)+) => {$(
        assert_type_eq_all!($alias<u8>, lock_api::Mutex<$raw, u8>);
        assert_impl_all!($alias<Cell<u8>>: Send, Sync, Default, Debug);
        assert_not_impl_any!($alias<Rc<u8>>: Send, Sync);
        assert_impl_all!(MutexGuard<'static, $raw, u8>: Sync);
        assert_not_impl_any!(MutexGuard<'static, $raw, u8>: Send);
        assert_not_impl_any!(MutexGuard<'static, $raw, Cell<u8>>: Send, Sync);
        assert_not_impl_any!(MappedMutexGuard<'static, $raw, Cell<u8>>: Send, Sync);
        assert_not_impl_any!(MappedMutexGuard<'static, $raw, Rc<u8>>: Send, Sync);
        const _: fn() = || drop(const { $alias::new(0) }.lock());
    )+};
}

assert_mutex_traits! {
    AsymmetricMutex = raw::Asymmetric;
    Bit31Mutex = raw::Bit31;
    Mutex = raw::TwoPhase<raw::Adaptive>;
    PiMutex = raw::Pi;
    QueueMutex = raw::Queue;
}

assert_eq_size!(
    u32,
    Mutex<()>,
    Bit31Mutex<()>,
    raw::TwoPhase<raw::Rounds<0>>
);
assert_eq_size!(u64, AsymmetricMutex<()>, PiMutex<()>);
// A queue is two words of 32 bits and a pointer.
assert_eq_size!(Condvar, (u32, u32, usize));
assert_eq_size!(futexkit::Semaphore, (Condvar, u32, u32));
assert_eq_size!(futexkit::Monitor<()>, (Condvar, usize));
assert_not_impl_any!(raw::Asymmetric: RawMutexFair);
assert_not_impl_any!(raw::Bit31: RawMutexFair);
assert_impl_all!(Condvar: Send, Sync, Default, Debug, UnwindSafe, RefUnwindSafe);
assert_impl_all!(futexkit::PiCondvar: Send, Sync, Default, Debug, UnwindSafe, RefUnwindSafe);
assert_impl_all!(park::Handle: Send, Sync, Clone, Debug);
const _: fn() -> Condvar = || const { Condvar::new() };

/// Each program must draw the errors that its comments name, on those lines, and no others. The
/// codes are the same in every Rust. rustdoc's `compile_fail` is content with any error.
#[test]
fn misuse_does_not_compile() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let project = Path::new(env!("CARGO_TARGET_TMPDIR")).join("compile_fail");
    let _ = fs::remove_dir_all(project.join("src"));
    fs::create_dir_all(project.join("src/bin")).unwrap();
    fs::copy(root.join("Cargo.lock"), project.join("Cargo.lock")).unwrap();
    let manifest = format!(
        "[workspace]\n[package]\nname = 'misuse'\nedition = '2024'\n\
         [dependencies]\nfutexkit.path = {}\n",
        serde_json::json!(root)
    );
    fs::write(project.join("Cargo.toml"), manifest).unwrap();

    let mut wanted = BTreeSet::new();
    for case in fs::read_dir(root.join("tests/compile_fail")).unwrap() {
        let case = case.unwrap();
        let file = format!("src/bin/{}", case.file_name().display());
        let source = fs::read_to_string(case.path()).unwrap();
        let before = wanted.len();
        wanted.extend(source.lines().zip(1..).filter_map(|(line, number)| {
            let code = line.split_once("// error[")?.1.strip_suffix(']')?;
            Some(format!("{file}:{number} {code}"))
        }));
        assert!(wanted.len() > before, "{file} names no error");
        fs::write(project.join(file), source).unwrap();
    }

    let output = Command::new(env!("CARGO"))
        .args(["check", "--offline", "--keep-going", "--target-dir=target"])
        .args(["--message-format=short", "--color=never"])
        .current_dir(project)
        .output()
        .unwrap();
    let messages = String::from_utf8_lossy(&output.stderr);
    let found = messages.lines().filter_map(|line| {
        let (place, rest) = line.split_once(": error")?;
        let code = rest.trim_start_matches('[').split(']').next()?;
        Some(format!("{} {code}", place.rsplit_once(':')?.0))
    });
    assert!(!wanted.is_empty(), "there are no cases");
    assert_eq!(BTreeSet::from_iter(found), wanted, "\n{messages}");
}

fn debug_of_a_held_mutex_does_not_block<R: support::locks::Lock>() {
    let mutex = support::locks::counter::<R>();
    let guard = mutex.lock();
    assert!(format!("{mutex:?}").contains("<locked>"));
    drop(guard);
    assert!(format!("{mutex:?}").contains('0'));
}

fn debug_of_the_other_held_locks_does_not_block() {
    let (rwlock, monitor) = (futexkit::RwLock::new(7), futexkit::Monitor::new(7));
    let (semaphore, once) = (futexkit::Semaphore::new(1), futexkit::Once::new());
    let _held = (rwlock.write(), monitor.lock(), semaphore.permit());
    once.call_once(|| {
        assert!(format!("{rwlock:?}").contains("<locked>"));
        assert!(format!("{monitor:?}").contains("<locked>"));
        assert!(format!("{semaphore:?}").contains('0'));
        assert!(format!("{once:?}").contains("InProgress"));
    });
}

for_locks!(any: debug_of_a_held_mutex_does_not_block);
watched!(debug_of_the_other_held_locks_does_not_block);
