//! `stuck` on futexkit's own locks. A nested cargo builds the program, since the command itself
//! must not get the feature `observe`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use super::{NO_CYCLE, Scene};

const SOURCE: &str = include_str!("locks.rs");

/// The directory with the programs `observed` and `plain`.
static PROGRAMS: LazyLock<PathBuf> = LazyLock::new(|| {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let source = root.join("cli/tests/stuck/locks.rs");
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join("observed");
    let manifest = format!(
        "workspace = {{}}\n\
         package = {{ name = 'locks', edition = '2024' }}\n\
         dependencies.futexkit.path = {root:?}\n\
         bin = [{{ name = 'observed', path = {source:?} }}, {{ name = 'plain', path = {source:?} }}]\n"
    );
    fs::create_dir_all(&directory).unwrap();
    fs::write(directory.join("Cargo.toml"), manifest).unwrap();
    fs::copy(root.join("Cargo.lock"), directory.join("Cargo.lock")).unwrap();
    for (name, features) in [("observed", "futexkit/observe"), ("plain", "")] {
        let output = Command::new(env!("CARGO"))
            .args(["build", "--offline", "--target-dir", "target"])
            .args(["--bin", name, "--features", features])
            .env("CARGO_PROFILE_DEV_DEBUG", "true")
            .env_remove("CARGO_BUILD_TARGET")
            .current_dir(&directory)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
    directory.join("target/debug")
});

fn play(program: &str, name: &str) -> Scene {
    Scene::of(
        Command::new(PROGRAMS.join(program)),
        name,
        TempDir::new().unwrap(),
    )
}

/// Waits for a report with `headline`, and checks that it has a line with each text, which ends
/// at the line with that comment.
#[track_caller]
fn finds(name: &str, headline: &str, lines: &[(&str, &str)]) {
    let report = play("observed", name).shows(&[headline]);
    for (text, comment) in lines {
        let index = SOURCE
            .lines()
            .position(|it| it.ends_with(&format!("// {comment}")));
        let place = format!("locks.rs:{}", index.unwrap() + 1);
        let is_it = |line: &str| line.contains(text) && line.ends_with(&place);
        assert!(
            report.lines().any(is_it),
            "no {text} at {place} in:\n{report}"
        );
    }
    assert!(!report.contains("`observe`"), "{report}");
}

#[test]
fn a_deadlock_on_heap_locks_has_every_holding_line() {
    let (holds, wants) = (
        ("(observed) took mutex", "holds"),
        ("waiting for mutex", "wants"),
    );
    let reader = ("(audit) took rwlock", "reader");
    for (name, lines) in [
        ("mutexes", &[("(audit) took mutex", "other")][..]),
        ("behind", &[reader, ("(writer) is ahead", "writer")]),
        ("upgrade", &[reader]),
    ] {
        finds(name, "Deadlock:", &[lines, &[holds, wants]].concat());
    }
    finds(
        "permits",
        "Deadlock, unless another thread releases the semaphore:",
        &[("(audit) took semaphore", "permit"), holds, wants],
    );
}

#[test]
fn a_timeout_a_spare_permit_or_an_idle_worker_is_no_deadlock() {
    finds(
        "timed",
        "Cycle, until a timeout ends it:",
        &[("took mutex", "other")],
    );
    play("observed", "spare").shows(&[
        "# audit waiting for mutex #, held by thread # (observed)",
        "# second in clock_nanosleep",
        "and now waits for semaphore #",
        NO_CYCLE,
    ]);
    play("observed", "idle").shows(&["# worker waiting for semaphore #", NO_CYCLE]);
}

#[test]
fn a_holder_that_has_exited_has_its_line() {
    finds(
        "exited",
        "Abandoned: mutex #",
        &[("took the lock", "leaver")],
    );
}

#[test]
fn without_the_feature_the_report_names_it() {
    play("plain", "mutexes").shows(&[
        "Threads wait for futexkit's locks: build with its cargo feature `observe` to see who holds them.",
    ]);
}
