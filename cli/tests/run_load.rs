//! `futexkit run --compare --load`, from outside.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{self, SigHandler, Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

/// Sets `kind` to `p` in a plain shell, and to `F` in a preloaded one.
const KIND: &str = "case $LD_PRELOAD in *futexkit*) kind=F;; *) kind=p;; esac";
const LIMIT: &str = "FUTEXKIT_INTERNAL_LIMIT_MS";

struct Home(TempDir);

#[track_caller]
fn eventually(mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(20));
        sleep(Duration::from_millis(10));
    }
}

impl Home {
    fn new() -> Self {
        let home = TempDir::new().unwrap();
        fs::set_permissions(&home, Permissions::from_mode(0o700)).unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/run_programs/server.c");
        let mut cc = Command::new("cc");
        cc.args([source, "-o", "server"]).current_dir(&home);
        assert!(cc.status().unwrap().success());
        Self(home)
    }

    /// Every server and load here ends by itself, so there is no watchdog.
    fn compare(&self, flags: &[&str], server: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_futexkit"));
        command
            .args(["run", "--compare", "--runs", "6"])
            .args(flags)
            .args(["--", "sh", "-c", server])
            .current_dir(&self.0)
            .env_clear()
            .env("HOME", self.0.path())
            .env("PATH", "/usr/bin:/bin");
        command
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.0.path().join(name)).unwrap_or_default()
    }

    /// Whether no process works in this directory.
    fn is_deserted(&self) -> bool {
        let home = self.0.path().canonicalize().unwrap();
        (fs::read_dir("/proc").unwrap().flatten())
            .all(|entry| !fs::read_link(entry.path().join("cwd")).is_ok_and(|cwd| cwd == home))
    }
}

#[test]
fn the_load_is_timed_and_the_servers_cpu_time_is_counted() {
    for socket in ["tcp", "unix"] {
        let home = Home::new();
        let load = format!("{KIND}; echo $kind $FUTEXKIT_COMPARE >>log; ./server ask {socket}");
        let server = format!("{KIND}; echo $kind >>log; ./server serve {socket}; exit");
        let output = (home.compare(&["--json", "--load", &load], &server).output()).unwrap();
        assert!(output.status.success() && home.is_deserted(), "{output:?}");
        let log = home.read("log");
        assert!(log.starts_with("p\np plain\nF\np preloaded\n"), "{log}");
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        assert_eq!(report["version"], 1);
        assert_eq!(report["load"], load);
        for side in ["plain", "preloaded"] {
            let time = |clock: &str| report[side][clock]["median"].as_f64().unwrap();
            assert!(time("wall_seconds") >= 0.1, "{report}");
            assert!((0.01..0.09).contains(&time("cpu_seconds")), "{report}");
        }
    }
}

#[test]
fn ready_is_retried_and_a_stubborn_server_is_killed() {
    let home = Home::new();
    let flags = ["--ready", "test -e up", "--load", "rm up; sleep 60 &"];
    let server = "[ -e once ] || trap '' TERM; sleep 0.05; touch once up; sleep 60";
    let output = (home.compare(&flags, server).env(LIMIT, "3000").output()).unwrap();
    assert!(output.status.success() && home.is_deserted(), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stdout).contains("Server's CPU time"));
}

#[test]
fn each_failure_is_explained_and_leaves_nothing_running() {
    let home = Home::new();
    let serve = "echo $$ >pid; echo oops >&2; exec ./server serve unix";
    for (flags, server, text) in [
        (
            &["--load", "true"][..],
            "echo oops >&2; exit 3",
            "before it was ready, with exit status: 3",
        ),
        (
            &["--load", "true"],
            "echo oops >&2; sleep 60",
            "not seen to listen",
        ),
        (
            &["--load", "true", "--ready", "sleep 60"],
            serve,
            "--ready command did not succeed",
        ),
        (
            &["--load", "true"],
            "echo oops >&2; setsid sleep 60 &",
            "into the background",
        ),
        (
            &["--load", "kill -KILL $(cat pid); sleep 60"],
            serve,
            "ended during the load",
        ),
        (
            &["--load", "kill -KILL $(cat pid); false"],
            serve,
            "ended during the load",
        ),
        (
            &["--load", "echo oops >&2; exit 4"],
            "./server serve tcp",
            "load ended with exit status: 4",
        ),
    ] {
        let output = (home.compare(flags, server).env(LIMIT, "2000").output()).unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            stderr.contains("oops\nerror: stopped at run 1") && stderr.contains(text),
            "{stderr}"
        );
        assert!(
            output.status.code() == Some(1) && home.is_deserted(),
            "{output:?}"
        );
    }
    let output = home.compare(&["--ready", "true"], "true").output().unwrap();
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn a_signal_to_the_command_ends_the_server_and_the_load() {
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGKILL] {
        let home = Home::new();
        let load = ["--load", "sleep 0.1; echo >loading; sleep 60; exit"];
        let mut command = home.compare(&load, "./server serve tcp; exit");
        // A shell starts a background job, as this test may be, with SIGINT ignored.
        // SAFETY: `signal` is async-signal-safe, and installs no handler.
        unsafe {
            command.pre_exec(|| Ok(signal::signal(Signal::SIGINT, SigHandler::SigDfl).map(drop)?))
        };
        let mut child = command.stderr(Stdio::null()).spawn().unwrap();
        eventually(|| !home.read("loading").is_empty());
        kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
        eventually(|| home.is_deserted());
    }
}
