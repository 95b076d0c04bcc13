//! `futexkit run`, from outside.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use nix::sys::signal::Signal;
use tempfile::TempDir;

const LOCKS_ONCE: &str = "#include <pthread.h>
pthread_mutex_t m = PTHREAD_MUTEX_INITIALIZER;
int main(void) { return pthread_mutex_lock(&m) || pthread_mutex_unlock(&m); }";

struct Home(TempDir);

fn chmod(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[track_caller]
fn assert_says(command: &mut Command, status: i32, text: &str) {
    let output = command.output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(stderr.contains(text), "no {text:?} in {output:?}");
    assert_eq!(output.status.code(), Some(status), "{output:?}");
}

impl Home {
    fn new() -> Self {
        let home = Self(TempDir::new().unwrap());
        chmod(home.0.path(), 0o700);
        home
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, words: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_futexkit"));
        command
            .arg("run")
            .args(words)
            .current_dir(self.0.path())
            .env_clear();
        command.env("HOME", self.0.path());
        command.env("PATH", format!("{}:/usr/bin:/bin", self.0.path().display()));
        command
    }

    fn shell(&self, script: &str) -> Output {
        self.run(&["--", "sh", "-c", script]).output().unwrap()
    }

    fn library(&self) -> PathBuf {
        String::from_utf8(self.shell("printf %s $LD_PRELOAD").stdout)
            .unwrap()
            .into()
    }

    /// A child writes the files: one held open here could be inherited, and be too busy to run.
    fn prepare(&self, script: &str) {
        fs::write(self.path("p.c"), LOCKS_ONCE).unwrap();
        let mut shell = Command::new("sh");
        assert!(
            shell
                .args(["-ec", script])
                .current_dir(self.0.path())
                .status()
                .unwrap()
                .success()
        );
    }
}

#[test]
fn calls_reach_the_chosen_lock() {
    let home = Home::new();
    home.prepare("cc -pthread p.c -o p");
    for lock in ["two-phase", "bit31", "queue"] {
        let mut command = home.run(&["--lock", lock, "--", "p"]);
        let output = command
            .env("FUTEXKIT_REPORT", home.path(lock))
            .output()
            .unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
        let report = fs::read_to_string(home.path(lock)).unwrap();
        assert!(
            report.contains(&format!("lock={lock} mutex_locks=1 ")),
            "{report}"
        );
    }
}

#[test]
fn status_and_signals_pass() {
    let home = Home::new();
    assert_eq!(home.shell("exit 42").status.code(), Some(42));
    for signal in [Signal::SIGTERM, Signal::SIGPIPE].map(|signal| signal as i32) {
        assert_eq!(
            home.shell(&format!("kill -{signal} $$")).status.signal(),
            Some(signal)
        );
    }
}

#[test]
fn existing_preload_is_kept() {
    let home = Home::new();
    let output = home
        .run(&["printenv", "LD_PRELOAD"])
        .env("LD_PRELOAD", "libm.so.6")
        .output();
    let expected = format!("libm.so.6:{}\n", home.library().display());
    assert_eq!(output.unwrap().stdout, expected.as_bytes());
}

/// The preload stands aside if its place among the loaded objects is not the one in `LD_PRELOAD`.
#[test]
fn the_library_is_loaded_once_in_the_stubs_place() {
    let home = Home::new();
    home.prepare("cc -pthread p.c -o p");
    let futexkit = env!("CARGO_BIN_EXE_futexkit");
    for words in [&["p"][..], &[futexkit, "run", "p"]] {
        for other in ["", "libm.so.6"] {
            // This lock warns of any library that comes between it and the program.
            let mut command = home.run(&[&["--lock", "bit31"], words].concat());
            command.env("LD_PRELOAD", other);
            let output = command.env("FUTEXKIT_REPORT", "report").output().unwrap();
            assert!(
                output.status.success() && output.stderr.is_empty(),
                "{output:?}"
            );
            let report = fs::read_to_string(home.path("report")).unwrap();
            assert_eq!(report.matches("mutex_locks=1 ").count(), 1, "{report}");
            fs::remove_file(home.path("report")).unwrap();
        }
    }
}

#[test]
#[ignore = "needs musl-gcc"]
fn musl_programs_run_without_the_preload() {
    let home = Home::new();
    home.prepare("musl-gcc p.c -o p");
    assert_says(&mut home.run(&["p"]), 0, "is linked to musl");
    assert_says(&mut home.run(&["--compare", "p"]), 1, "is linked to musl");
    let output = home.shell("p");
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{output:?}"
    );
}

#[test]
#[ignore = "needs libasan"]
fn address_sanitizer_runs_and_still_finds_errors() {
    let home = Home::new();
    home.prepare(
        "cc -fsanitize=address -pthread p.c -o p
        echo 'int main(void) { return ((char *)__builtin_malloc(1))[1]; }' >bad.c
        cc -fsanitize=address bad.c -o bad",
    );
    assert_says(&mut home.run(&["p"]), 0, "");
    let mut bad = home.run(&["bad"]);
    assert_says(
        bad.env("ASAN_OPTIONS", "exitcode=7"),
        7,
        "heap-buffer-overflow",
    );
}

#[test]
fn bad_commands_get_a_shells_statuses() {
    let home = Home::new();
    assert_says(&mut home.run(&["absent"]), 127, "cannot run \"absent\"");
    assert_says(&mut home.run(&["/"]), 126, "Permission denied");
    assert_says(
        &mut home.run(&["--lock", "x", "true"]),
        2,
        "two-phase, bit31, queue",
    );
    assert_says(&mut home.run(&[]), 2, "PROGRAM");
    home.prepare(r"printf '#!/bin/sh\r\n' >windows; chmod 755 windows");
    let cause = r#"interpreter "/bin/sh\r" is missing: save the script with LF"#;
    assert_says(&mut home.run(&["windows"]), 127, cause);
}

#[test]
fn programs_out_of_reach_are_named_and_still_run() {
    let home = Home::new();
    home.prepare(
        r"cc -pthread -static p.c -o alone; cc -pthread p.c -o user; cp user group; cp user other
        printf '#!./alone\n' >script; printf '#!/usr/bin/env alone\n' >through-env
        printf '\377\377' | dd of=other bs=1 seek=18 conv=notrunc status=none
        chmod 755 script through-env; chmod 4755 user; chmod 2755 group",
    );
    assert_says(&mut home.run(&["alone"]), 0, "statically linked");
    assert_says(
        &mut home.run(&["script"]),
        0,
        "interpreter of \"script\", is static",
    );
    assert_says(&mut home.run(&["through-env"]), 0, "is static");
    assert_says(&mut home.run(&["user"]), 0, "is setuid");
    assert_says(&mut home.run(&["group"]), 0, "is setgid");
    let stderr = home.run(&["other"]).output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&stderr).contains("another ELF class or machine"));
}

#[test]
fn cached_library_is_reused_only_while_intact_and_private() {
    let home = Home::new();
    let stub = home.library();
    for file in [stub.with_extension("").with_extension("so"), stub] {
        let after_a_run = || {
            home.library();
            file.metadata().unwrap()
        };
        let (bytes, inode) = (fs::read(&file).unwrap(), file.metadata().unwrap().ino());
        assert_eq!(after_a_run().ino(), inode);
        chmod(&file, 0o666);
        assert_eq!(after_a_run().mode() & 0o077, 0);
        fs::write(&file, "damaged").unwrap();
        after_a_run();
        assert!(fs::read(&file).unwrap() == bytes);
    }
}

#[test]
fn unfit_cache_is_refused_with_the_cause() {
    let home = Home::new();
    home.prepare("umask 077; mkdir -p open leaf/futexkit; chmod 777 open leaf/futexkit");
    for (cache, cause) in [
        ("a b", "a space"),
        ("a:b", "a colon"),
        ("open", "another user"),
        ("leaf", "another user"),
        ("p.c", "Not a directory"),
    ] {
        assert_says(
            home.run(&["true"]).env("XDG_CACHE_HOME", home.path(cache)),
            1,
            cause,
        );
    }
    assert_says(home.run(&["true"]).env_remove("HOME"), 1, "nowhere to keep");
}
