//! `futexkit stuck`, on hung programs that these tests start.

#![cfg(all(
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

mod observed;

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::{Pid, geteuid};
use tempfile::TempDir;

const FUTEXKIT: &str = env!("CARGO_BIN_EXE_futexkit");
const WATCHDOG: Duration = Duration::from_secs(60);
const NO_CYCLE: &str = "No cycle among the waits whose owner is known.";
const NOBODY: u32 = 65534;
const CYCLE: [&str; 3] = [
    "Deadlock:",
    "thread # (deposit) is waiting for mutex ledger (#), held by thread # (audit)",
    "thread # (audit) is waiting for mutex accounts (#), held by thread # (deposit)",
];

struct Scene {
    child: Child,
    output: BufReader<ChildStdout>,
    directory: TempDir,
    /// The process to look at.
    id: u32,
}

impl Scene {
    fn play(name: &str) -> Self {
        Self::start(name, &[], |program| Command::new(program))
    }

    fn start(name: &str, flags: &[&str], command: impl Fn(&Path) -> Command) -> Self {
        let directory = TempDir::new().unwrap();
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
        let program = directory.path().join("scenes");
        let mut cc = Command::new("cc");
        cc.args(["-pthread", "tests/stuck/scenes.c"]).args(flags);
        assert!(succeeds(cc.arg("-o").arg(&program)), "{cc:?}");
        Self::of(command(&program), name, directory)
    }

    fn of(mut command: Command, name: &str, directory: TempDir) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.arg(name).spawn().unwrap();
        let mut scene = Self {
            output: BufReader::new(child.stdout.take().unwrap()),
            id: child.id(),
            child,
            directory,
        };
        assert_eq!(scene.line(), "\n");
        scene
    }

    fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line
    }

    fn program(&self) -> PathBuf {
        self.directory.path().join("scenes")
    }

    /// The command, run by a user without privileges.
    fn ordinary_futexkit(&self) -> Command {
        // That user may be unable to reach the build's directory. A child makes the copy, as a
        // file that we had open for writing could be busy in another test's fork.
        let copy = self.directory.path().join("futexkit");
        assert!(copy.exists() || succeeds(Command::new("cp").arg(FUTEXKIT).arg(&copy)));
        ordinary(&copy)
    }

    #[track_caller]
    fn shows(&self, lines: &[impl AsRef<str>]) -> String {
        self.shows_to(|| Command::new(FUTEXKIT), lines)
    }

    /// Waits for the threads to settle into a report that has `lines`, in the form of [`outline`].
    /// No report on the way may have a deadlock that `lines` lack.
    #[track_caller]
    fn shows_to(&self, futexkit: impl Fn() -> Command, lines: &[impl AsRef<str>]) -> String {
        let lines: Vec<_> = lines.iter().map(AsRef::as_ref).collect();
        let start = Instant::now();
        loop {
            let report = stuck(futexkit(), self.id, 0);
            let outline = outline(&report);
            let has = |line: &&str| outline.iter().any(|it| it == line);
            assert!(lines.contains(&CYCLE[0]) || !has(&CYCLE[0]), "{report}");
            let Some(missing) = lines.iter().find(|line| !has(line)) else {
                return report;
            };
            assert!(start.elapsed() < WATCHDOG, "no {missing:?} in:\n{report}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

/// Says so, past the capture of output, if `command` fails.
fn lacks(what: &str, command: &mut Command) -> bool {
    let lacks = !succeeds(command);
    if lacks {
        let note = format!("SKIPPED: a test needs {what}\n");
        io::stderr().write_all(note.as_bytes()).unwrap();
    }
    lacks
}

fn ordinary(program: &Path) -> Command {
    let mut command = Command::new(program);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

/// Standard output if `status` is 0, and otherwise standard error.
#[track_caller]
fn stuck(mut futexkit: Command, id: impl ToString, status: i32) -> String {
    let output = futexkit.arg("stuck").arg(id.to_string()).output().unwrap();
    assert_eq!(output.status.code(), Some(status), "{output:?}");
    let (text, other) = match status {
        0 => (output.stdout, output.stderr),
        _ => (output.stderr, output.stdout),
    };
    assert_eq!(other, b"");
    String::from_utf8(text).unwrap()
}

/// The lines, with single spaces, and with `#` for each id, count and address.
fn outline(report: &str) -> Vec<String> {
    let word = |word: &str| {
        let core = word.trim_matches(['(', ')', ',']);
        match core.starts_with(|c: char| c.is_ascii_digit()) {
            true => word.replace(core, "#"),
            false => word.into(),
        }
    };
    let line = |line: &str| Vec::from_iter(line.split_whitespace().map(word)).join(" ");
    report.lines().map(line).collect()
}

fn held_by_main(name: &str) -> String {
    format!("# {name} waiting for mutex {name} (#), held by thread # (main)")
}

#[test]
fn every_kind_of_mutex_has_its_owner_and_the_process_runs_on() {
    let mut scene = Scene::play("kinds");
    let kinds = "normal recursive checking adaptive robust recovered shared";
    let mut lines: Vec<_> = kinds.split(' ').map(held_by_main).collect();
    lines.extend([
        held_by_main("timed") + ", with a timeout",
        held_by_main("inheriting").replace("mutex", "PI mutex"),
        "# *heap waiting for mutex #, held by thread # (main)".into(),
        "# main in read".into(),
        NO_CYCLE.into(),
    ]);
    let report = scene.shows(&lines);
    let owner = format!("held by thread {} (main)", scene.id);
    assert_eq!(report.matches(&owner).count(), 10, "{report}");

    // A stop, or a signal, would have woken the main thread.
    let switches = || {
        let status = fs::read_to_string(format!("/proc/{}/status", scene.id)).unwrap();
        Vec::from_iter(status.lines().filter(|it| it.contains("ctxt"))).concat()
    };
    let before = switches();
    assert_eq!(stuck(Command::new(FUTEXKIT), scene.id, 0), report);
    assert_eq!(switches(), before);
    writeln!(scene.child.stdin.as_ref().unwrap(), "alive").unwrap();
    assert_eq!(scene.line(), "alive\n");
}

#[test]
fn a_priority_ceiling_mutex_has_its_owner() {
    let mut chrt = Command::new("chrt");
    if !lacks("real-time priority", chrt.args(["-f", "1", "true"])) {
        Scene::play("ceiling").shows(&[held_by_main("ceiling")]);
    }
}

#[test]
fn an_rwlock_has_its_writer_or_a_count_of_readers() {
    let report = Scene::play("rwlocks").shows(&[
        "# reader waiting for rwlock written (#), held by thread # (main)",
        "# writer waiting for rwlock written (#), held by thread # (main)",
        "# first waiting for rwlock browsed (#), held by # readers",
        "# second waiting for rwlock browsed (#), held by # readers",
        "# preferred waiting for rwlock polite (#), held by # reader",
        "# late waiting for rwlock polite (#), held by # reader",
    ]);
    assert_eq!(report.matches("held by 2 readers").count(), 2, "{report}");
}

#[test]
fn a_cycle_is_called_out_once_without_the_thread_behind_it() {
    let scene = Scene::play("cycle");
    let joiner = "# main waiting for thread # (deposit) to exit";
    let report = scene.shows(&[&CYCLE[..], &[joiner]].concat());
    let (_, cycle) = report.split_once("Deadlock:\n").unwrap();
    assert_eq!(cycle.lines().count(), 2, "{report}");

    let thread = cycle.split_whitespace().nth(1).unwrap();
    assert_eq!(stuck(Command::new(FUTEXKIT), thread, 0), report);
}

#[test]
fn a_join_or_a_relock_closes_a_cycle() {
    Scene::play("join").shows(&[
        "Deadlock:",
        "thread # (main) is waiting for thread # (audit) to exit",
        "thread # (audit) is waiting for mutex ledger (#), held by thread # (main)",
    ]);
    Scene::play("relock").shows(&[
        "Deadlock:",
        "thread # (main) is waiting for mutex ledger (#), held by itself",
    ]);
}

#[test]
fn a_cycle_with_a_timeout_is_no_deadlock_and_is_seen_during_and_after_a_stop() {
    let scene = Scene::play("timed-cycle");
    let timed = format!("{}, with a timeout", CYCLE[2]);
    let lines = ["Cycle, until a timeout ends it:", CYCLE[1], &timed];
    scene.shows(&lines);
    kill(Pid::from_raw(scene.id as i32), Signal::SIGSTOP).unwrap();
    scene.shows(&[format!("{timed}; stopped by a signal")]);
    kill(Pid::from_raw(scene.id as i32), Signal::SIGCONT).unwrap();
    scene.shows(&lines);
}

#[test]
fn a_busy_process_shows_no_cycle_and_no_abandoned_lock() {
    let scene = Scene::play("churn");
    for _ in 0..40 {
        let report = stuck(Command::new(FUTEXKIT), scene.id, 0);
        assert!(report.contains(NO_CYCLE), "{report}");
    }
}

#[test]
fn an_owner_that_has_exited_is_called_out() {
    let abandoned = "Abandoned: mutex ledger (#)";
    let waiting = "waiting for mutex ledger (#), held by thread #, which is gone";
    Scene::play("exited").shows(&[abandoned, &format!("# main {waiting}")]);
    let lines = [
        abandoned,
        "# main has exited",
        &format!("# ledger {waiting}"),
    ];
    Scene::play("main-exited").shows(&lines);
}

#[test]
fn other_words_get_a_name_and_no_owner_and_names_stay_text() {
    for flags in [&[][..], &["-static"]] {
        let mut cc = Command::new("cc");
        cc.args(["-static", "-pthread", "tests/stuck/scenes.c", "-o"]);
        let probe = TempDir::new().unwrap();
        if !flags.is_empty() && lacks("a static glibc", cc.arg(probe.path().join("p"))) {
            return;
        }
        let start = |name| Scene::start(name, flags, |program| Command::new(program));
        let scene = start("ownerless");
        let start_time = Instant::now();
        let lines = [
            "# forged waiting on futex forged (#), no owner known",
            "# \\u{1b}[2J\\n\u{fffd} waiting on futex permits (#), no owner known",
        ];
        // Which of its words a condvar sleeps on depends on the version of glibc.
        while !scene.shows(&lines).contains("waiting on futex idle+0x") {
            assert!(start_time.elapsed() < WATCHDOG);
        }
        assert!(!scene.shows(&lines).contains("held by"));
        start("cycle").shows(&CYCLE);
    }
}

#[test]
fn a_shared_lock_has_an_owner_in_another_process_but_a_forked_copy_has_none() {
    let mut scene = Scene::play("processes");
    let parent = scene.id;
    scene.id = scene.line().trim().parse().unwrap();
    let report = scene.shows(&[
        "# main waiting for mutex #, held by thread # (main) of process #, in read",
        "Abandoned: mutex ledger (#)",
    ]);
    assert!(report.contains(&format!("of process {parent},")));
}

#[test]
fn a_cycle_of_file_locks_runs_through_both_processes() {
    let scene = Scene::play("files");
    let [whole, part] = ["whole", "part"].map(|it| format!("{}.{it}", scene.program().display()));
    let report = scene.shows(&[
        "Deadlock:".into(),
        format!("thread # (main) is waiting for the flock on {whole} for reading, held by process # (child)"),
        format!("thread # (child) of process # is waiting for the fcntl lock on {part} for writing, held by process # (main)"),
    ]);
    assert!(!report.contains("bystander"), "{report}");
}

#[test]
fn a_shared_semaphore_is_no_deadlock_while_another_process_can_post() {
    let mut scene = Scene::play("shared-semaphore");
    scene.id = scene.line().trim().parse().unwrap();
    let report = scene.shows(&[
        "# child waiting for semaphore #, shared with process # (main), in read, process # (child)",
        NO_CYCLE,
    ]);
    assert!(report.contains(&format!("process {} (main)", scene.child.id())));
}

#[test]
fn cpython_gets_the_name_of_its_own_tool() {
    if lacks("python3", Command::new("python3").arg("-V")) {
        return;
    }
    let mut python = Command::new("python3");
    // The call lets futexkit past Yama.
    let script = "import ctypes; ctypes.CDLL(None).prctl(0x59616d61, ctypes.c_long(-1)); print(flush=True); input()";
    python.arg("-c");
    let scene = Scene::of(python, script, TempDir::new().unwrap());
    assert!(
        scene
            .shows(&[NO_CYCLE])
            .contains("is CPython: its module faulthandler")
    );
}

#[test]
fn owners_in_a_pid_namespace_get_the_ids_that_we_see() {
    let unshare = |program: &Path| {
        let mut command = Command::new("unshare");
        command.args(["-Urpf", "--kill-child"]).arg(program);
        command
    };
    if lacks("user namespaces", &mut unshare(Path::new("true"))) {
        return;
    }
    let only_child = |id: u32| {
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children"));
        children.unwrap().trim().parse().unwrap()
    };
    let mut scene = Scene::start("join", &[], unshare);
    scene.id = only_child(scene.id);
    let report = scene.shows(&["Deadlock:"]);
    assert!(report.contains(&format!("held by thread {} (main)", scene.id)));

    let mut scene = Scene::start("processes", &[], unshare);
    assert_eq!(scene.line(), "2\n");
    scene.id = only_child(only_child(scene.id));
    scene.shows(&["# main waiting for mutex #, held by a thread with id # \
                   in its own PID namespace, which may have exited"]);
}

#[test]
fn a_deleted_or_replaced_executable_keeps_its_names() {
    let scene = Scene::start("cycle", &[], ordinary);
    fs::remove_file(scene.program()).unwrap();
    scene.shows_to(|| scene.ordinary_futexkit(), &CYCLE);
    let mut cc = Command::new("cc");
    cc.args(["-pthread", "-Dledger=renamed", "tests/stuck/scenes.c", "-o"]);
    assert!(succeeds(cc.arg(scene.program())));
    scene.shows_to(|| scene.ordinary_futexkit(), &CYCLE);
}

#[test]
fn a_stripped_executable_has_addresses_and_owners() {
    Scene::start("cycle", &["-s"], |program| Command::new(program)).shows(&[
        "Deadlock:",
        "thread # (audit) is waiting for mutex #, held by thread # (deposit)",
    ]);
}

#[test]
fn a_zombie_a_missing_process_and_a_bad_id_are_told_apart() {
    let mut child = Command::new("true").spawn().unwrap();
    let id = Id::Pid(Pid::from_raw(child.id() as i32));
    waitid(id, WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
    let error = stuck(Command::new(FUTEXKIT), child.id(), 1);
    let parent = format!("the parent, process {}\n", std::process::id());
    assert!(
        error.contains("zombie") && error.ends_with(&parent),
        "{error}"
    );
    child.wait().unwrap();

    // Above the kernel's limit, so that it is nobody's.
    let error = stuck(Command::new(FUTEXKIT), 1 << 23, 1);
    assert!(error.contains("there is no process 8388608"), "{error}");
    for bad in ["0", "-1", "nginx", "4294967295"] {
        assert!(stuck(Command::new(FUTEXKIT), bad, 2).contains(bad));
    }
}

#[test]
fn a_refusal_names_its_cause_and_cure() {
    let scene = Scene::start("private", &[], ordinary);
    let error = stuck(scene.ordinary_futexkit(), scene.id, 1);
    assert!(error.ends_with("forbidden dumps; use sudo\n"), "{error}");

    let mut is_root = Command::new("test");
    if !lacks("root", is_root.args([&geteuid().to_string(), "=", "0"])) {
        let scene = Scene::play("relock");
        let error = stuck(scene.ordinary_futexkit(), scene.id, 1);
        assert!(error.ends_with("belongs to user 0; use sudo\n"), "{error}");
    }
}
