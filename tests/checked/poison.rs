//! What `checked::poison` adds. `tests/poison` compares the rest with std.

use crate::{assert_names_lines, panic_of};
use futexkit::checked::poison::{Condvar, Mutex, RwLock};
use futexkit::checked::report;
use support::SHORT;

watched!(
    cycle_names_the_programs_lines_and_poisons,
    relock_panics,
    report_names_the_programs_lines,
);

fn cycle_names_the_programs_lines_and_poisons() {
    let (mutex, first) = (Mutex::<u8>::default(), line!());
    let (rwlock, second) = (RwLock::from(0), line!());
    let taught = (mutex.lock(), rwlock.read(), line!()).2;
    let (message, closed) = (panic_of(|| (rwlock.write(), mutex.lock())), line!());
    assert_names_lines(&message, &[first, second, taught, closed]);
    assert!(rwlock.is_poisoned() && !mutex.is_poisoned());
}

fn relock_panics() {
    let (mutex, rwlock) = (Mutex::new(()), RwLock::new(()));
    assert_names_lines(&panic_of(|| (mutex.lock(), mutex.lock())), &[line!()]);
    assert_names_lines(&panic_of(|| (rwlock.read(), rwlock.read())), &[line!()]);
}

fn report_names_the_programs_lines() {
    let (mutex, made) = (Mutex::new(()), line!());
    let guard = mutex.lock().unwrap();
    let (_guard, waited) = (Condvar::new().wait_timeout(guard, SHORT), line!());
    assert_names_lines(&report().to_string(), &[made, waited]);
}
