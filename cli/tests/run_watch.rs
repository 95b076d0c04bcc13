//! `futexkit run --check` and `--profile`, on small C and C++ programs.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::{SigHandler, Signal, kill, killpg, signal};
use nix::unistd::Pid;
use tempfile::TempDir;

const WATCHDOG: Duration = Duration::from_secs(60);
const SCENES: &str = "tests/run_programs/scenes.c";
const HANGS: &str = "tests/run_programs/hangs.c";
const CLEAN: &str = "futexkit: no lock-order cycle or relock was seen\n";

/// A directory with the program `./p` in it.
struct Built(TempDir);

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    let has_all = |line: &str| parts.iter().all(|part| line.contains(part));
    assert!(
        text.lines().any(has_all),
        "no line with {parts:?} in:\n{text}"
    );
}

/// `file:line` of the first line of `source` that holds `code`.
fn line_of(source: &str, code: &str) -> String {
    let text = fs::read_to_string(source).unwrap();
    let index = text.lines().position(|line| line.contains(code)).unwrap();
    format!(
        "{}:{}",
        Path::new(source).file_name().unwrap().display(),
        index + 1
    )
}

impl Built {
    fn new(source: &str, flags: &[&str]) -> Self {
        let directory = TempDir::new().unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o700)).unwrap();
        let mut compiler = Command::new(if source.ends_with(".c") { "cc" } else { "c++" });
        compiler.args(["-g", "-O1", "-pthread", source]).args(flags);
        assert!(
            compiler
                .arg("-o")
                .arg(directory.path().join("p"))
                .status()
                .unwrap()
                .success()
        );
        Self(directory)
    }

    /// Returns the status and stderr. Sends each signal of `cues` in turn, once its text has appeared.
    fn run<'a>(
        &self,
        words: &[&str],
        cues: impl IntoIterator<Item = (&'a str, Signal)>,
    ) -> (ExitStatus, String) {
        let mut cues = cues.into_iter().peekable();
        let temporary = TempDir::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_futexkit"));
        // SAFETY: it is a plain system call. Tests that run in the background inherit "ignore".
        unsafe { command.pre_exec(|| Ok(signal(Signal::SIGINT, SigHandler::SigDfl).map(drop)?)) };
        let mut child = command
            .arg("run")
            .args(words)
            .current_dir(&self.0)
            .env("XDG_CACHE_HOME", self.0.path())
            .env("TMPDIR", temporary.path())
            .process_group(0)
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let pid = Pid::from_raw(child.id().cast_signed());
        let stderr = BufReader::new(child.stderr.take().unwrap());
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            stderr
                .lines()
                .try_for_each(|line| sender.send(line.unwrap()))
        });
        let (mut text, deadline) = (String::new(), Instant::now() + WATCHDOG);
        while let Ok(line) = lines.recv_timeout(deadline - Instant::now()) {
            if let Some((_, signal)) = cues.next_if(|(cue, _)| line.contains(*cue)) {
                // Ctrl-C reaches the program at the same moment.
                match signal {
                    Signal::SIGINT => killpg(pid, signal).unwrap(),
                    _ => kill(pid, signal).unwrap(),
                }
            }
            text += &(line + "\n");
        }
        let hung = Instant::now() >= deadline;
        if hung {
            killpg(pid, Signal::SIGKILL).unwrap();
        }
        let status = child.wait().unwrap();
        assert!(!hung, "{words:?} hung after:\n{text}");
        if status.signal() != Some(Signal::SIGKILL as i32) {
            assert_eq!(fs::read_dir(&temporary).unwrap().count(), 0);
        }
        (status, text)
    }

    #[track_caller]
    fn passes(&self, words: &[&str]) -> String {
        let (status, text) = self.run(words, None);
        assert!(status.success(), "{words:?}: {status}\n{text}");
        text
    }
}

#[test]
fn profile_puts_the_slow_mutex_first_with_its_line_and_exact_count() {
    let source = "../examples/slow.c";
    let site = line_of(source, "_lock(&cache_lock)");
    let slow = Built::new(source, &[]);
    for lock in ["two-phase", "bit31", "queue"] {
        let text = slow.passes(&["--profile", "--check", "--lock", lock, "./p"]);
        assert_has(&text, &["1. cache_lock"]);
        assert_has(&text, &["waited", "of 200 locks"]);
        assert_has(&text, &["wait", "fill_cache at", &site]);
        assert_has(&text, &["held", "fill_cache at", &site]);
        assert!(text.ends_with(CLEAN), "{text}");
    }
}

#[test]
fn stripped_program_is_reported_by_file_and_offset() {
    let text = Built::new("../examples/slow.c", &["-s"]).passes(&["--profile", "./p"]);
    assert_has(&text, &["1. p+0x"]);
    assert_has(&text, &["held", ": p+0x"]);
}

#[test]
fn cycle_is_shown_while_the_program_is_deadlocked() {
    let source = "../examples/hang.c";
    let hang = Built::new(source, &["-no-pie"]);
    // After SIGKILL, stderr closes only if the program has died too.
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let (status, text) = hang.run(&["--check", "./p"], Some(("lock-order cycle", signal)));
        assert_eq!(status.signal(), Some(signal as i32));
        assert_has(
            &text,
            &[
                "took accounts_lock",
                "transfer",
                &line_of(source, "_lock(&accounts"),
            ],
        );
        assert_has(
            &text,
            &[
                "wanted journal_lock",
                "transfer",
                &line_of(source, "_lock(&journal"),
            ],
        );
        assert_has(&text, &["wanted accounts_lock", "audit"]);
    }
}

#[test]
fn stuck_relock_is_shown_and_an_interrupted_program_has_a_profile() {
    let scenes = Built::new(SCENES, &[]);
    let (_, text) = scenes.run(
        &["--check", "./p", "relock"],
        Some(("relock in", Signal::SIGTERM)),
    );
    assert_has(&text, &["wanted a ", &line_of(SCENES, "void relock")]);

    let (status, text) = scenes.run(
        &["--profile", "./p", "endless"],
        Some(("ready", Signal::SIGTERM)),
    );
    assert_eq!(status.signal(), Some(Signal::SIGTERM as i32));
    assert_has(&text, &["wait", "hogs at"]);
}

/// `hangs.c:N`, for the line with this comment.
fn marked(name: &str) -> String {
    line_of(HANGS, &format!("/* {name} */"))
}

/// Each scene takes seconds, asleep.
fn at_once<T: Sync>(scenes: &[T], play: impl Fn(&T) + Sync) {
    thread::scope(|scope| {
        for scene in scenes {
            scope.spawn(|| play(scene));
        }
    });
}

#[test]
fn every_hang_gets_the_lock_its_holder_the_line_and_what_the_holder_does() {
    let hangs = Built::new(HANGS, &[]);
    let (stuck, cycle) = ("is stuck", "deadlock in");
    let (ledger, read) = ("mutex ledger", "and is now in read");
    let (reading, writing) = ("rwlock table for reading", "rwlock table for writing");
    let (gone, permit, life) = ("and has exited", "semaphore permit", "semaphore life");
    let scenes = [
        ("in_read", stuck, ledger, ledger, "take", read),
        ("inheriting", stuck, ledger, ledger, "take", read),
        ("exited", stuck, ledger, "(leaver) took", "leaver", gone),
        ("main_exited", stuck, ledger, ledger, "leaver", gone),
        ("in_join", cycle, ledger, ledger, "leaver", "pthread_join"),
        (
            "in_condvar",
            stuck,
            ledger,
            ledger,
            "leaver",
            "condition variable work",
        ),
        ("read_locked", stuck, writing, reading, "read_locked", read),
        ("write_locked", stuck, reading, writing, "writer", read),
        ("released", stuck, writing, reading, "reader", gone),
        (
            "upgrade",
            cycle,
            writing,
            reading,
            "reader",
            "now waits for rwlock",
        ),
        (
            "mixed",
            cycle,
            reading,
            ledger,
            "leaver",
            "now waits for rwlock",
        ),
        ("semaphore", stuck, permit, permit, "semaphore", read),
        ("never_posted", stuck, life, life, "born", gone),
        (
            "join_cycle",
            cycle,
            ledger,
            life,
            "born",
            "now waits for mutex",
        ),
        ("crowd", stuck, ledger, ledger, "leaver", "and 17 more"),
        (
            "odd_name",
            stuck,
            ledger,
            ledger,
            "leaver",
            r"(a\u{1b}[2J\nb)",
        ),
    ];
    at_once(&scenes, |&(scene, headline, wanted, held, line, doing)| {
        let (_, text) = hangs.run(&["--check", "./p", scene], [(headline, Signal::SIGTERM)]);
        assert_has(&text, &["1 hang reported"]);
        let (report, _) = text.split_once("futexkit: blocked threads").expect(scene);
        assert_has(report, &["waited", wanted]);
        assert_has(report, &["took", held, &marked(line)]);
        assert_has(report, &[doing]);
        let holders = 1 + usize::from(matches!(scene, "mixed" | "join_cycle"));
        assert_eq!(report.matches(" took ").count(), holders, "{text}");
    });
}

#[test]
fn a_notified_thread_waits_for_its_mutex() {
    let hangs = Built::new(HANGS, &[]);
    at_once(&["two-phase", "bit31", "queue"], |lock| {
        let words = ["--check", "--lock", lock, "./p", "retake_cycle"];
        let (_, text) = hangs.run(&words, [("these waits form a cycle", Signal::SIGTERM)]);
        let (report, _) = text.split_once("futexkit: blocked threads").expect(lock);
        assert_has(report, &["waited", "mutex queue", &marked("retaker")]);
        assert_has(report, &["took mutex queue", &marked("notifies")]);
        assert!(!text.contains("condition variable"), "{text}");
    });
}

#[test]
fn hang_without_a_holder_is_still_reported() {
    let hangs = Built::new(HANGS, &[]);
    at_once(&["forked", "lost_wake"], |&scene| {
        let (_, text) = hangs.run(&["--check", "./p", scene], [("stuck", Signal::SIGINT)]);
        let (report, _) = text.split_once("futexkit: blocked threads").expect(scene);
        if scene == "forked" {
            return assert_has(report, &["no holder is known", "fork"]);
        }
        assert_has(report, &["none is left to wake"]);
        assert_has(report, &["condition variable work", &marked("worker")]);
        assert_has(report, &["semaphore jobs", &marked("consumer")]);
        assert_has(report, &["barrier meeting", &marked("early")]);
    });
}

#[test]
fn timed_cycles_long_chains_and_waits_outside_pthread_or_the_process_are_explained() {
    let hangs = Built::new(HANGS, &[]);
    let (timed, cycle) = ("until a timeout ends it", "these waits form a cycle");
    let [prints, lock_file, across, root] = ["prints", "lock_file", "across", "chain"].map(marked);
    let scenes: [(_, _, &[&[&str]]); 9] = [
        ("timed_mutex", timed, &[&["mutex ledger, with a timeout"]]),
        ("timed_rwlock", timed, &[&["for reading, with a timeout"]]),
        ("timed_semaphore", timed, &[&["life, with a timeout"]]),
        (
            "inside_libc",
            "is stuck",
            &[&["(prints) has waited", "libc's lock"], &[&prints]],
        ),
        (
            "inherited",
            "is stuck",
            &[
                &["flock on", "job.lock", "which inherited it", "in read"],
                &[&lock_file],
            ],
        ),
        (
            "across",
            cycle,
            &[&["log.lock", "held by process"], &["took mutex", &across]],
        ),
        (
            "unposted",
            cycle,
            &[&["of process", "for semaphore", "shared with"]],
        ),
        (
            "chain",
            "is stuck",
            &[&["took mutex links in", &root], &["more waiting threads"]],
        ),
        (
            "reads",
            "watched so far",
            &[&["so far", "`futexkit stuck ", "`futexkit trace`"]],
        ),
    ];
    at_once(&scenes, |&(scene, headline, lines)| {
        let (_, text) = hangs.run(&["--check", "./p", scene], [(headline, Signal::SIGTERM)]);
        let (report, _) = text.split_once("futexkit: blocked threads").expect(scene);
        lines.iter().for_each(|parts| assert_has(report, parts));
        assert!(report.lines().count() <= 40, "{text}");
        assert_eq!(report.contains("deadlock in"), headline == cycle, "{text}");
        if scene != "reads" {
            assert_has(&text, &["1 hang reported"]);
        }
    });
}

#[test]
fn idle_workers_are_no_hang() {
    let hangs = Built::new(HANGS, &[]);
    let scenes = [
        "idle",
        "busy",
        "cancelled",
        "long_join",
        "jumped_out",
        "late_retake",
        "parked",
        "idle_child",
    ];
    at_once(&scenes, |scene| {
        let text = hangs.passes(&["--check", "./p", scene]);
        assert_eq!(text.lines().count(), 1, "{scene}: {text}");
        assert_has(&text, &["futexkit: no lock"]);
    });
}

#[test]
fn blocked_threads_are_listed_on_request_and_when_interrupted() {
    let hangs = Built::new(HANGS, &[]);
    at_once(&[Signal::SIGINT, Signal::SIGTERM], |&end| {
        let cues = [("is stuck", Signal::SIGURG), ("blocked threads", end)];
        let (status, text) = hangs.run(&["--check", "./p", "among_idlers"], cues);
        assert_eq!(status.signal(), Some(end as i32));
        let parts: Vec<_> = text.split("futexkit: blocked threads").collect();
        assert_eq!(parts.len(), 3, "{text}");
        assert!(!parts[0].contains("worker"), "{text}");
        for list in &parts[1..] {
            assert_has(list, &["(auditor) has waited", "mutex ledger"]);
            assert_has(list, &["and is now in read"]);
            assert_has(list, &["(worker), ", "condition variable work"]);
            assert_has(list, &["(consumer), ", "semaphore jobs"]);
            assert_has(list, &["(reads) is in read"]);
        }
    });
}

#[test]
fn callers_of_a_wrapper_are_shown_inlined_or_not() {
    at_once(&["-O0", "-O1", "-fno-omit-frame-pointer"], |flag| {
        let cues = [("is stuck", Signal::SIGTERM)];
        let (_, text) = Built::new(HANGS, &[flag]).run(&["--check", "./p", "in_read"], cues);
        for caller in ["open_ledger", "auditor", "in_read"] {
            assert_has(&text, &["called from", caller, &marked(caller)]);
        }
    });
}

#[test]
fn profile_tells_the_callers_of_a_wrapper_apart() {
    let text = Built::new(HANGS, &[]).passes(&["--profile", "./p", "two_callers"]);
    assert_eq!(text.matches("in 1 wait: take at").count(), 2, "{text}");
    for caller in ["payer", "payee"] {
        assert_has(&text, &["called from", caller, &marked(caller)]);
    }
}

#[test]
fn odd_stacks_and_lost_files_do_not_crash_the_program() {
    let hangs = Built::new(HANGS, &[]);
    at_once(&["wrong_tables", "freed_stacks", "loses_files"], |scene| {
        assert_eq!(hangs.passes(&["--check", "./p", scene]), CLEAN);
    });
}

#[test]
fn sound_programs_get_no_report() {
    let scenes = Built::new(SCENES, &[]);
    for scene in [
        "try_and_timed",
        "owned",
        "wait_on_inner",
        "cancel",
        "cancel_on_a_small_stack",
        "foreign_unlock",
        "unlock_for_the_departed",
        "reborn",
        "left_to_glibc",
        "turnover",
    ] {
        assert_eq!(scenes.passes(&["--check", "./p", scene]), CLEAN, "{scene}");
    }
}

#[test]
fn thread_stopped_by_a_signal_holds_up_no_other() {
    let words = ["--check", "--profile", "./p", "stops_the_world"];
    let text = Built::new(SCENES, &[]).passes(&words);
    assert!(text.ends_with(CLEAN), "{text}");
}

#[test]
fn cycles_are_found_without_a_deadlock_and_in_children() {
    let scenes = Built::new(SCENES, &[]);
    for (scene, steps) in [
        ("three", 3),
        ("wait_on_outer", 2),
        ("cancel_then_invert", 2),
        ("forks", 2),
    ] {
        let script = format!("./p {scene} && true");
        let text = scenes.passes(&["--check", "--profile", "sh", "-c", &script]);
        assert_eq!(
            text.matches("a thread took").count(),
            steps,
            "{scene}: {text}"
        );
        assert_has(&text, &["1 possible deadlock"]);
    }
}

#[test]
fn child_forked_while_another_thread_is_counted_can_lock() {
    Built::new(SCENES, &[]).passes(&["--profile", "./p", "forks_while_counting"]);
}

#[test]
fn too_many_mutexes_get_a_notice_and_the_rest_are_still_checked() {
    let text = Built::new(SCENES, &[]).passes(&["--check", "./p", "crowd"]);
    assert_eq!(text.matches("are not watched").count(), 1, "{text}");
    assert_has(&text, &["1 possible deadlock"]);
}

#[test]
fn status_is_the_programs_and_a_program_out_of_reach_is_not_called_clean() {
    let built = Built::new("../examples/slow.c", &["-static"]);
    let (status, text) = built.run(&["--profile", "sh", "-c", "exit 7"], None);
    assert_eq!(status.code(), Some(7));
    assert_has(&text, &["nothing was watched", "no pthread mutex"]);
    assert_eq!(
        built.run(&["--check", "./missing"], None).0.code(),
        Some(127)
    );
    let text = built.passes(&["--check", "./p"]);
    assert_has(&text, &["nothing was watched", "did not reach"]);
    assert!(!text.contains(CLEAN));
    let text = built.passes(&["--check", "sh", "-c", "./p && true"]);
    assert_has(&text, &["nothing was watched", "futexkit trace"]);
    assert!(!text.contains(CLEAN));
}

#[test]
fn profile_of_a_deadlock_does_not_deny_the_wait() {
    let (_, text) = Built::new(SCENES, &[]).run(
        &["--profile", "--check", "./p", "relock"],
        Some(("relock in", Signal::SIGTERM)),
    );
    assert_has(&text, &["never ends is not counted"]);
}

#[test]
fn program_under_a_path_that_is_not_utf8_has_names() {
    let script = r"d=$(printf 'caf\351'); mkdir $d; mv p $d; exec $d/p";
    let text = Built::new("../examples/slow.c", &[]).passes(&["--profile", "sh", "-c", script]);
    assert_has(&text, &["1. cache_lock"]);
    assert_has(&text, &["fill_cache at", "slow.c:"]);
}

#[test]
#[ignore = "needs g++"]
fn cpp_sites_are_the_users_lines() {
    let source = "tests/run_programs/guards.cpp";
    for level in ["-O0", "-O1", "-O2"] {
        let text = Built::new(source, &["-std=c++17", level]).passes(&["--check", "./p"]);
        assert_has(
            &text,
            &[
                "took bank::accounts",
                "bank::transfer",
                &line_of(source, "lock_guard"),
            ],
        );
        assert_has(
            &text,
            &["wanted bank::journal", &line_of(source, "unique_lock")],
        );
        assert_has(
            &text,
            &["took bank::journal", &line_of(source, "scoped_lock")],
        );
        assert_has(
            &text,
            &["wanted bank::accounts", &line_of(source, "accounts.lock")],
        );
    }
}

#[test]
fn program_without_memory_keeps_its_status_and_is_reported() {
    let built = Built::new("tests/run_programs/no_memory.c", &[]);
    let report = built.0.path().join("report");
    for flags in [
        &[][..],
        &["--check"],
        &["--profile"],
        &["--check", "--profile"],
    ] {
        for (arguments, processes) in [(&[][..], 1), (&["works"], 4)] {
            let program = ["--", "env", "FUTEXKIT_REPORT=report", "./p"];
            let (status, text) = built.run(&[flags, &program, arguments].concat(), None);
            assert_eq!(status.code(), Some(3), "{flags:?} {arguments:?}: {text}");
            let lines = fs::read_to_string(&report).unwrap();
            assert_eq!(lines.matches(" program=p\n").count(), processes, "{lines}");
            fs::remove_file(&report).unwrap();
            if !flags.is_empty() && !arguments.is_empty() {
                assert_eq!(text.matches("out of memory").count(), processes, "{text}");
            }
        }
    }
}
