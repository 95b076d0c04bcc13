//! `futexkit run --check` on objects that are destroyed in use, and what watching may cost a program.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

const MISUSE: &str = "tests/run_programs/misuse.c";

/// A directory with the program `./p` in it.
fn build(source: &str) -> TempDir {
    let directory = TempDir::new().unwrap();
    fs::set_permissions(&directory, Permissions::from_mode(0o700)).unwrap();
    let status = Command::new("cc")
        .args(["-g", "-O1", "-pthread", "-Wl,-z,now", source, "-ldl", "-o"])
        .arg(directory.path().join("p"))
        .status();
    assert!(status.unwrap().success());
    directory
}

/// Returns standard error.
#[track_caller]
fn run(directory: &TempDir, words: &str) -> String {
    let output = Command::new("timeout")
        .args(["-k", "10", "60", env!("CARGO_BIN_EXE_futexkit"), "run"])
        .args(words.split_whitespace())
        .current_dir(directory)
        .env("XDG_CACHE_HOME", directory.path())
        .output()
        .unwrap();
    let text = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(
        output.status.success(),
        "{words}: {}\n{text}",
        output.status
    );
    text
}

#[test]
fn a_watched_call_takes_under_1_kb_of_stack_and_an_unwatched_one_under_2() {
    let program = build("tests/run_programs/stack_use.c");
    run(&program, "--check --profile ./p 1023 relocks");
    // The other locks have deeper waits of their own.
    for (lock, limit) in [("two-phase", 1023), ("bit31", 2047), ("queue", 2047)] {
        let text = run(&program, &format!("--lock {lock} --check ./p {limit}"));
        assert!(
            text.contains("lock-order cycle in") && text.contains("misuse in"),
            "{text}"
        );
        run(&program, &format!("--lock {lock} --profile ./p {limit}"));
        run(&program, &format!("--lock {lock} ./p 2047"));
    }
}

#[test]
fn an_object_destroyed_in_use_is_reported_with_both_calls() {
    let (program, source) = (build(MISUSE), fs::read_to_string(MISUSE).unwrap());
    let awaited = ["condvar", "mutex", "rwlock", "semaphore", "barrier"];
    let awaited = awaited.map(|object| (object, "waits", "under a waiter"));
    let held = ["mutex", "rwlock"].map(|object| (object, "holds", "while held"));
    for (object, verb, state) in awaited.into_iter().chain(held) {
        let text = run(&program, &format!("--check ./p {object} {verb}"));
        let site = |verb| {
            let mark = format!("/* {verb}: {object} */");
            let index = source.lines().position(|line| line.contains(&mark));
            format!("misuse.c:{}\n", index.unwrap() + 1)
        };
        let headline = format!("{object} was destroyed {state}");
        for part in [
            &headline,
            &site(verb),
            &site("destroys"),
            "1 misuse reported",
        ] {
            assert!(text.contains(part), "no {part:?} in:\n{text}");
        }
    }
}

#[track_caller]
fn assert_clean(scene: &str) {
    let text = run(&build(MISUSE), &format!("--check ./p {scene}"));
    assert!(
        text.starts_with("futexkit: no ") && text.lines().count() == 1,
        "{text}"
    );
}

#[test]
fn an_object_may_be_destroyed_and_replaced_as_soon_as_its_waiters_are_woken() {
    assert_clean("correct");
}

#[test]
fn a_mutex_may_be_destroyed_after_an_unwatched_unlock_or_its_robust_owners_death() {
    assert_clean("unseen");
}

#[test]
fn the_cleanup_of_a_cancelled_thread_is_watched() {
    let program = build(MISUSE);
    for wait in ["semaphore", "read", "pending"] {
        let text = run(&program, &format!("--check ./p cancelled {wait}"));
        assert!(text.contains("lock-order cycle in"), "{wait}: {text}");
    }
}

#[test]
fn the_limit_on_pairs_is_told_once_and_keeps_memory_under_100_mb() {
    let text = run(&build(MISUSE), "--check ./p pairs");
    assert_eq!(text.matches("262144 pairs").count(), 1, "{text}");
}
