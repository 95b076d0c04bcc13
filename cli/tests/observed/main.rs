//! `futexkit profile` and `stuck`, on programs with the feature `observe` that these tests start.

#![cfg(all(
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

mod programs;

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use programs::{PLUGIN, Program, SCENES, SERVICE, root};
use serde_json::Value;

const HOT: &str = "self.cache.lock()";

/// The status, standard output and standard error.
fn futexkit(command: &str, program: &Program, flags: &[&str]) -> (i32, String, String) {
    let output = Command::new("timeout")
        .args(["60", env!("CARGO_BIN_EXE_futexkit"), command])
        .arg(program.0.id().to_string())
        .args(flags)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    let status = output.status.code().unwrap();
    (status, text(&output.stdout), text(&output.stderr))
}

/// Asks until the program has got far enough for `is_ready`.
fn once(
    command: &str,
    program: &Program,
    flags: &[&str],
    is_ready: impl Fn(&str) -> bool,
) -> String {
    let end = Instant::now() + Duration::from_secs(30);
    loop {
        let (status, text, errors) = futexkit(command, program, flags);
        assert_eq!(status, 0, "{errors}");
        if is_ready(&text) {
            return text;
        }
        assert!(Instant::now() < end, "{text}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// `name:number` of the one line in `file` that has `code`.
fn line(file: &str, code: &str) -> String {
    let source = std::fs::read_to_string(root().join(file)).unwrap();
    let lines = source.lines().zip(1..).filter(|it| it.0.contains(code));
    let [(_, number)] = Vec::from_iter(lines)[..] else {
        panic!("{file} must have {code} once");
    };
    format!("{}:{number}", file.rsplit('/').next().unwrap())
}

fn waits(json: &str) -> u64 {
    let json: Value = serde_json::from_str(json).unwrap();
    let rows = json["rows"].as_array().unwrap().iter();
    rows.map(|row| row["waits"].as_u64().unwrap()).sum()
}

fn busy_service() -> Program {
    let service = Program::start("service", &[]);
    once("profile", &service, &["--json"], |json| waits(json) >= 100);
    service
}

#[test]
fn the_hot_lock_comes_first_by_its_line() {
    let (_, text, _) = futexkit("profile", &busy_service(), &[]);
    let (lines, hot) = (Vec::from_iter(text.lines()), line(SERVICE, HOT));
    assert!(
        lines[1].starts_with(&format!("  1. examples/{hot}:")),
        "{text}"
    );
    assert!(lines[2].ends_with("waits to lock a mutex"), "{text}");
    assert!(
        lines[3].contains(&format!("held from examples/{hot}:")),
        "{text}"
    );
}

#[test]
fn json_keeps_version_1() {
    let stored: Value = serde_json::from_str(include_str!("../formats/profile-v1.json")).unwrap();
    let today: Value = futexkit("profile", &busy_service(), &["--json"])
        .1
        .parse()
        .unwrap();
    assert_eq!(today["version"], 1);
    for path in ["", "/rows/0", "/rows/0/waiter", "/rows/0/holder"] {
        for (key, value) in stored.pointer(path).unwrap().as_object().unwrap() {
            let now = today.pointer(&format!("{path}/{key}"));
            let kind = std::mem::discriminant;
            assert_eq!(now.map(kind), Some(kind(value)), "{path}/{key}");
        }
    }
}

#[test]
#[ignore = "needs go"]
fn go_tool_pprof_reads_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    assert_eq!(
        futexkit("profile", &busy_service(), &["--pprof", path]).0,
        0
    );
    let go = Command::new("go")
        .args(["tool", "pprof", "-top", "-symbolize=none", path])
        .output();
    let output = go.unwrap();
    assert!(output.status.success(), "{output:?}");
    let (text, hot) = (
        String::from_utf8(output.stdout).unwrap(),
        line(SERVICE, HOT),
    );
    let mut rows = text.lines().skip_while(|it| !it.contains("flat%"));
    assert!(text.contains("Type: delay"), "{text}");
    assert!(
        rows.nth(1)
            .unwrap()
            .contains(&format!("waits at examples/{hot}:")),
        "{text}"
    );
    assert!(
        text.contains(&format!("held from examples/{hot}:")),
        "{text}"
    );
}

#[test]
fn a_duration_leaves_out_earlier_waits() {
    let service = busy_service();
    let since = |flags: &[&str]| waits(&futexkit("profile", &service, flags).1);
    let interval = since(&["--json", "--duration", "100ms"]);
    assert!(interval + 100 <= since(&["--json"]));
    once(
        "profile",
        &service,
        &["--json", "--duration", "100ms"],
        |json| waits(json) > 0,
    );
}

#[test]
fn all_copies_are_merged_and_addresses_become_the_users_lines() {
    let held = |file, code| format!("/{}\n", line(file, code));
    let expected = [held(SCENES, "// hot"), held(PLUGIN, "// plug-in")];
    let has_both = |text: &str| {
        let count = |part: &String| text.matches(part).count();
        expected.iter().all(|it| count(it) >= 2)
    };
    once("profile", &Program::scene("scenes", "hot"), &[], has_both);
}

#[test]
fn without_debug_information_the_function_is_named() {
    let is_named = |text: &str| text.contains("held from work at bare+0x");
    once("profile", &Program::scene("bare", "hot"), &[], is_named);
}

#[test]
fn a_copy_can_be_unloaded_before_a_thread_exits_and_a_fork() {
    let (_, text, _) = futexkit("profile", &Program::scene("scenes", "unload"), &[]);
    assert_eq!(text, "No thread has waited for a lock.\n");
}

#[test]
fn each_refusal_names_its_cause() {
    let refuses = |program: &Program, flags: &[&str], status, cause: &str| {
        let (found, text, errors) = futexkit("profile", program, flags);
        assert_eq!((found, &*text), (status, ""), "{errors}");
        assert!(errors.contains(cause), "{errors}");
    };
    refuses(&Program::start("paused", &[]), &[], 1, "profiling off");
    refuses(&Program::scene("scenes", "paused"), &[], 1, "profiling off");
    let paused = Program::start("paused", &["late"]);
    refuses(&paused, &["--duration", "1s"], 1, "set_profiling(true)");
    refuses(&paused, &["--duration", "1"], 2, "expected a time");
    refuses(
        &paused,
        &["--pprof", "/nonexistent/file"],
        2,
        "cannot write",
    );
    refuses(&paused, &["--json", "--pprof", "-"], 2, "cannot share");
    let (_, text, warning) = futexkit("profile", &paused, &[]);
    assert!(text.contains("in 1 wait to") && warning.contains("earlier ones"));

    let mut other = Program(Command::new("cat").stdin(Stdio::piped()).spawn().unwrap());
    refuses(&other, &[], 1, "`futexkit run --profile -- PROGRAM`");
    other.0.wait().unwrap();
    refuses(&other, &[], 1, "there is no process");
}

/// The report must give each of these lines as part of a deadlock.
fn is_deadlock(program: &Program, file: &str, calls: [&str; 4]) {
    let text = once("stuck", program, &[], |text| text.contains("Deadlock"));
    let cycle = text[text.find("Deadlock").unwrap()..].split("\n\n").next();
    let words = Vec::from_iter(cycle.unwrap().split(['/', ' ', '\n', '(', ')', ',']));
    for call in calls {
        assert!(words.contains(&&*line(file, call)), "{call}: {text}");
    }
}

#[test]
fn stuck_gives_every_line_of_the_services_deadlock() {
    let calls = [
        "= self.settings.write()",
        "+= *self.ledger.lock()",
        "= self.ledger.lock()",
        "+= *self.settings.read()",
    ];
    is_deadlock(&Program::start("service", &["deadlock"]), SERVICE, calls);
}

#[test]
fn stuck_gives_every_line_of_a_deadlock_in_c() {
    let calls = ["reload holds", "reload waits", "audit holds", "audit waits"];
    is_deadlock(&Program::scene("scenes", "deadlock"), SCENES, calls);
}
