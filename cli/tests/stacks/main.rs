//! The stacks that `futexkit stuck` shows, of hung programs that these tests start.

#![cfg(all(
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use serde_json::Value;
use tempfile::TempDir;

const WATCHDOG: Duration = Duration::from_secs(60);
const SOURCE: &str = "tests/stacks/scenes.c";

struct Scene(Child);

impl Scene {
    fn start(command: &mut Command) -> Self {
        let command = command.stdin(Stdio::piped()).stdout(Stdio::piped());
        Self(command.spawn().unwrap())
    }

    fn of(folder: &TempDir, args: &[&str]) -> Self {
        Self::start(Command::new(folder.path().join("scenes")).args(args))
    }

    fn stuck(&self, flags: &[&str]) -> String {
        let mut futexkit = Command::new(env!("CARGO_BIN_EXE_futexkit"));
        futexkit.args(["stuck", &self.0.id().to_string()]);
        let output = futexkit.args(flags).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Waits for the threads to settle into a report that has all of `parts`.
    #[track_caller]
    fn shows(&self, parts: &[impl AsRef<str>]) -> String {
        let start = Instant::now();
        loop {
            let report = self.stuck(&[]);
            let mut parts = parts.iter().map(AsRef::as_ref);
            let Some(missing) = parts.find(|part| !report.contains(part)) else {
                return report;
            };
            assert!(start.elapsed() < WATCHDOG, "no {missing:?} in:\n{report}");
            thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn run(folder: &Path, command: &str) {
    let mut words = command.split(' ');
    let mut command = Command::new(words.next().unwrap());
    let output = command.args(words).current_dir(folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

fn build(flags: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    let program = folder.path().join("scenes");
    let command = format!("cc -pthread {flags} {SOURCE} -o {}", program.display());
    run(Path::new("."), &command);
    folder
}

/// The text of the frame of `function` at the line that ends in the comment `mark`.
fn frame(function: &str, mark: &str) -> String {
    let mut lines = include_str!("scenes.c").lines();
    let index = lines.position(|line| line.ends_with(&format!("// {mark}")));
    format!("    {function} at {SOURCE}:{}\n", index.unwrap() + 1)
}

fn locker() -> String {
    "    in pthread_mutex_lock\n".to_owned() + &frame("take", "take") + &frame("locker", "locker")
}

#[test]
fn stacks_are_named_folded_and_grouped_and_the_process_is_undisturbed() {
    for flags in ["-g -O0", "-g -O2", "-g -O2 -static"] {
        let folder = build(flags);
        let mut scene = Scene::of(&folder, &["300"]);
        let report = scene.shows(&[
            "[lock] Each of 2 threads waits to lock a mutex: ".into(),
            locker() + "[lock] Thread ",
            "writer) waits to write an rwlock\n".into(),
            frame("writer", "writer"),
            "[idle] Each of 300 threads waits on a condition variable: ".into(),
            frame("worker", "worker"),
            "(scenes) waits for events\n".into(),
            frame("serve", "serve") + &frame("main", "main"),
            " times)\n    (its callers are unknown)\n".into(),
        ]);
        assert!(!report.contains('\x1b'), "{report}");
        assert!(report.lines().count() < 80, "{report}");

        // A stop would have failed its `epoll_wait`.
        scene.0.stdin.as_ref().unwrap().write_all(b"\n").unwrap();
        let (mut output, mut events) = (scene.0.stdout.take().unwrap(), String::new());
        output.read_to_string(&mut events).unwrap();
        assert_eq!(events, "1\n");
    }
}

#[test]
fn a_stack_goes_on_through_a_signal_handler() {
    let folder = build("-g -O2");
    let report = Scene::of(&folder, &["handler"]).shows(&[
        "waits for a lock inside libc\n    in localtime_r\n".to_owned()
            + &frame("stamp", "stamp")
            + "    -- a signal handler, which interrupted: --\n",
        frame("stamp", "stamp") + &frame("main", "loop"),
    ]);
    assert_eq!(report.matches(" localtime_r").count(), 2, "{report}");
}

#[test]
fn a_stripped_program_has_addresses_until_its_own_debug_file_is_there() {
    for id in ["sha1", "none"] {
        let folder = build(&format!("-g -O2 -Wl,--build-id={id}"));
        let other = build(&format!("-g -O1 -Wl,--build-id={id}"));
        let (here, debug) = (folder.path(), folder.path().join("names"));
        run(
            here,
            "objcopy --only-keep-debug --compress-debug-sections scenes names",
        );
        run(here, "objcopy --strip-all --add-gnu-debuglink=names scenes");
        fs::rename(&debug, here.join("aside")).unwrap();
        fs::copy(other.path().join("scenes"), &debug).unwrap();

        let scene = Scene::of(&folder, &["1"]);
        let report = scene.shows(&[
            "    in pthread_mutex_lock\n    scenes+0x",
            "debug information",
        ]);
        assert!(!report.contains("scenes.c"), "{report}");
        fs::rename(here.join("aside"), &debug).unwrap();
        scene.shows(&[locker()]);
    }
}

#[test]
fn a_thread_that_runs_is_said_to_have_no_stack() {
    let folder = build("-g -O2");
    Scene::of(&folder, &["1", "spin"]).shows(&[&locker(), "No stack for 1 thread"]);
}

#[test]
fn json_keeps_version_1() {
    fn assert_keeps(stored: &Value, today: &Value, path: &str) {
        match stored {
            Value::Null => {}
            Value::Object(fields) => fields.iter().for_each(|(key, value)| {
                let today = today.get(key).unwrap_or_else(|| panic!("no {path}.{key}"));
                assert_keeps(value, today, &format!("{path}.{key}"));
            }),
            Value::Array(all) => {
                // How many frames a stack has depends on libc.
                let compared = if path == ".stacks.frames" {
                    1
                } else {
                    all.len()
                };
                for (index, value) in all.iter().take(compared).enumerate() {
                    assert_keeps(value, &today[index], path);
                }
            }
            // Where libc has no debug file.
            _ if today.is_null() && path.starts_with(".stacks.frames.") => {}
            _ => assert_eq!(
                std::mem::discriminant(stored),
                std::mem::discriminant(today),
                "{path}"
            ),
        }
    }
    let folder = build("-g -O2");
    let scene = Scene::of(&folder, &["2", "relock"]);
    scene.shows(&[
        "[lock] Each of 2 threads",
        "[idle] Each of 2 threads",
        "an rwlock",
        "for a signal",
        "for events",
        "Deadlock:",
    ]);
    let today: Value = serde_json::from_str(&scene.stuck(&["--json"])).unwrap();
    let stored = serde_json::from_str(include_str!("../formats/stuck-v1.json")).unwrap();
    assert_keeps(&stored, &today, "");
    assert_eq!(today["version"], 1);
    // The first is that of the thread in the deadlock, which holds a lock.
    let stack = &today["stacks"][1];
    assert_eq!(stack["kind"], "lock");
    assert_eq!(stack["complete"], true);
    let innermost = &stack["frames"][stack["own"]["start"].as_u64().unwrap() as usize];
    assert_eq!(innermost["function"], "take");
    assert_eq!(innermost["inlined"], true);
}

/// Starts threads that wait for the locks of one library, and never lets go.
macro_rules! hang_on {
    ($name:literal, $($library:ident)::+, |$condvar:ident, $guard:ident| $wait:expr) => {{
        use $($library)::+::{Condvar, Mutex, RwLock};
        static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];
        static RWLOCK: RwLock<()> = RwLock::new(());
        std::mem::forget((LOCKS[0].lock(), RWLOCK.write()));
        spawn(concat!($name, "-lock"), || drop(LOCKS[0].lock()));
        spawn(concat!($name, "-read"), || drop(RWLOCK.read()));
        spawn(concat!($name, "-write"), || drop(RWLOCK.write()));
        spawn(concat!($name, "-idle"), || {
            let ($condvar, $guard) = (Condvar::new(), LOCKS[1].lock());
            $wait;
        });
    }};
}

fn spawn(name: &str, body: impl FnOnce() + Send + 'static) {
    thread::Builder::new()
        .name(name.into())
        .spawn(body)
        .unwrap();
}

#[test]
fn the_locks_of_each_rust_library_get_a_phrase() {
    const CHILD: &str = "FUTEXKIT_TEST_HANG";
    if env::var_os(CHILD).is_some() {
        hang_on!("ours", futexkit, |it, guard| it.wait(&mut { guard }));
        hang_on!("lot", parking_lot, |it, guard| it.wait(&mut { guard }));
        hang_on!("std", std::sync, |it, guard| drop(it.wait(guard.unwrap())));
        let (_sender, receiver) = mpsc::channel::<()>();
        spawn("queue", move || receiver.recv().unwrap_or_default());
        return thread::sleep(5 * WATCHDOG);
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.env(CHILD, "1").arg("the_locks_of_each_rust_library");
    let mut parts = vec!["(queue) waits to receive from a channel\n".to_owned()];
    for library in ["ours", "lot", "std"] {
        parts.extend([
            format!("({library}-lock) waits to lock a Mutex\n"),
            format!("({library}-read) waits to read an RwLock\n"),
            format!("({library}-write) waits to write an RwLock\n"),
            format!("({library}-idle) waits on a Condvar\n"),
        ]);
    }
    let report = Scene::start(&mut child).shows(&parts);
    for part in parts {
        let mut after = report.split_once(&part).unwrap().1.lines();
        let own = after.nth(1).unwrap();
        assert!(own.starts_with("    stacks::the_locks_of_each"), "{report}");
    }
}

/// Builds `waits.rs` and the library, with the feature `async`, which this package does not turn on.
fn build_waits(profile: &str, folder: &str, debug: &str, optimise: &str) -> TempDir {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("stacks");
    let (built, program) = (target.join(folder), TempDir::new().unwrap());
    let mut cargo = Command::new(env!("CARGO"));
    cargo
        .args("build --locked -p futexkit --features async --profile".split(' '))
        .arg(profile)
        .env_remove("CARGO_BUILD_TARGET")
        .env(
            format!("CARGO_PROFILE_{}_DEBUG", profile.to_uppercase()),
            debug,
        )
        .env("CARGO_TARGET_DIR", &target)
        .env("CARGO_BUILD_BUILD_DIR", &target)
        .env("CARGO_ENCODED_RUSTFLAGS", "");
    let mut rustc = Command::new("rustc");
    rustc
        .args(["--edition=2024", "tests/stacks/waits.rs"])
        .args([
            format!("-Copt-level={optimise}"),
            format!("-Cdebuginfo={debug}"),
        ])
        .arg(format!(
            "--extern=futexkit={}/libfutexkit.rlib",
            built.display()
        ))
        .args([Path::new("-L"), &built.join("deps")])
        .args([Path::new("-o"), &program.path().join("scenes")]);
    for mut command in [cargo, rustc] {
        let output = command.output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{command:?}: {errors}");
    }
    program
}

#[test]
#[ignore = "builds the library twice"]
fn each_wait_in_a_queue_gets_a_phrase_in_every_build() {
    let mut parts = Vec::new();
    for (threads, phrase) in [
        ("send send-c", "waits to send to a full channel"),
        ("recv recv-c iter", "waits to receive from a channel"),
        ("select", "waits in a select"),
        ("cancel cancel-for", "waits for a cancellation"),
        ("async-mutex", "waits to lock an AsyncMutex"),
        ("condvar condvar-c", "waits on a Condvar"),
        ("permit permit-c", "waits for a semaphore"),
        (
            "when when-c until until-c",
            "waits for a Monitor's condition",
        ),
    ] {
        parts.extend(
            threads
                .split(' ')
                .map(|name| format!("({name}) {phrase}\n")),
        );
    }
    for folder in [
        build_waits("dev", "debug", "line-tables-only", "0"),
        build_waits("release", "release", "full", "3"),
    ] {
        let report = Scene::of(&folder, &[]).shows(&parts);
        for (name, tag) in [
            ("(recv)", "[idle]"),
            ("(send)", "Thread"),
            ("(async-mutex)", "[lock]"),
        ] {
            let is_tagged = |line: &str| line.starts_with(tag) && line.contains(name);
            assert!(report.lines().any(is_tagged), "{report}");
        }
        assert!(!report.contains("feature `observe`"), "{report}");
        run(folder.path(), "objcopy --strip-debug scenes bare");
        Scene::start(&mut Command::new(folder.path().join("bare"))).shows(&parts);
    }
}
