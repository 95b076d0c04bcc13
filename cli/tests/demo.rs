//! `futexkit demo`: what the scenes say, and that a real trace agrees.

use std::collections::HashMap;
use std::process::{Command, Output};

const FUTEXKIT: &str = env!("CARGO_BIN_EXE_futexkit");
const SCENES: [&str; 5] = ["bit31", "two-phase", "queue", "condvar", "uncontended"];

/// The scene, run by `tracer` if there is one, under a watchdog.
fn demo(tracer: &[&str], scene: &str) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "120"]).args(tracer);
    command.args([FUTEXKIT, "demo", scene]);
    command
}

/// Standard output and standard error of a run that must end with `status`.
fn finish(command: &mut Command, status: i32) -> (String, String) {
    let Output {
        status: ended,
        stdout,
        stderr,
    } = command.output().unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(ended.code(), Some(status), "{command:?}\n{stdout}{stderr}");
    (stdout, stderr)
}

/// For each step, its calls as `THREAD_ID futex(ARGUMENTS`.
type Steps = Vec<Vec<String>>;

fn is_step_heading(text: &str) -> bool {
    text.split_once(". ")
        .is_some_and(|(number, _)| number.parse::<u32>().is_ok())
}

/// What a scene predicts, with the names of threads and words filled in.
fn predicted(story: &str) -> Steps {
    let names = |kind, verb| -> HashMap<_, _> {
        let pair = |line| str::trim(line).strip_prefix(kind)?.split_once(verb);
        story.lines().filter_map(pair).collect()
    };
    let (threads, words) = (names("thread ", " is "), names("word ", " is at "));
    assert!(!words.is_empty(), "no address in:\n{story}");
    let mut steps = Steps::new();
    for line in story.lines() {
        if is_step_heading(line) {
            steps.push(Vec::new());
        } else if let Some(expected) = line.trim().strip_prefix("expect from ") {
            let (thread, call) = expected.trim_end_matches(')').split_once(": ").unwrap();
            let call = format!("{} {call}", threads[thread]);
            let fill = |call: String, (name, address): (&&str, &&str)| call.replace(name, address);
            steps
                .last_mut()
                .unwrap()
                .push(words.iter().fold(call, fill));
        }
    }
    steps
}

/// The futex calls of a trace, divided at the writes that announce a step.
fn traced(trace: &str) -> Steps {
    let mut steps = Steps::new();
    for line in trace.lines() {
        let (thread, event) = line.split_once(' ').unwrap();
        let event = event.trim_start();
        if event
            .strip_prefix(r#"write(1, "\n"#)
            .is_some_and(is_step_heading)
        {
            steps.push(Vec::new());
        } else if event.starts_with("futex(") {
            let call = event.split([')', '<']).next().unwrap().trim_end();
            let step = steps.last_mut().expect("a futex call before step 1");
            step.push(format!("{thread} {call}"));
        }
    }
    steps
}

/// Checks a scene against its trace, in which every wake must find one sleeper.
fn assert_trace_agrees(scene: &str, calls: usize) {
    let log = format!(
        "{}/demo-{scene}-{}.strace",
        env!("CARGO_TARGET_TMPDIR"),
        std::process::id()
    );
    let strace = ["strace", "-f", "-e", "trace=futex,write", "-o", &log];
    let (story, _) = finish(&mut demo(&strace, scene), 0);
    let trace = std::fs::read_to_string(&log).unwrap();
    std::fs::remove_file(&log).unwrap();
    // Before the first output come the constructors of libraries, such as Abseil's C++ runtime.
    let scene_lines = trace
        .split_inclusive('\n')
        .skip_while(|line| !line.contains(" write(1, "));
    let trace: String = scene_lines.collect();
    let steps = traced(&trace);
    assert_eq!(steps, predicted(&story), "\n{story}\n{trace}");
    assert!(steps.len() >= 4, "{story}");
    assert_eq!(steps.concat().len(), calls, "{trace}");
    let returning = |result| {
        let is_futex = |line: &&str| line.contains(" futex(") || line.contains("<... futex ");
        let lines = trace.lines().filter(is_futex);
        lines.filter(|line| line.ends_with(result)).count()
    };
    let (sleeps, wakes) = (returning("= 0"), returning("= 1"));
    assert_eq!((sleeps, wakes), (calls / 2, calls / 2), "{trace}");
}

#[test]
fn every_scene_plays_to_the_end_and_names_its_words() {
    for scene in SCENES {
        let (story, errors) = finish(&mut demo(&[], scene), 0);
        assert_eq!(errors, "");
        assert!(story.ends_with("The end.\n"), "{story}");
        let calls = predicted(&story).concat();
        assert_eq!(calls.is_empty(), scene == "uncontended", "{story}");
        assert!(calls.iter().all(|call| !call.contains('<')), "{story}");
    }
}

#[test]
fn bit31_predicts_a_wait_on_held_with_one_waiter() {
    let (story, _) = finish(&mut demo(&[], "bit31"), 0);
    assert!(story.contains("FUTEX_WAIT_PRIVATE, 2147483649,"), "{story}");
}

#[test]
fn unknown_scene_is_a_one_line_error_that_lists_the_scenes() {
    let (story, error) = finish(&mut demo(&[], "bit32"), 2);
    assert_eq!((story.as_str(), error.lines().count()), ("", 1), "{error}");
    assert!(error.contains("bit32"), "{error}");
    assert!(SCENES.iter().all(|scene| error.contains(scene)), "{error}");
}

#[test]
fn closed_pipe_ends_a_scene_quietly() {
    for scene in SCENES {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(finish(demo(&[], scene).stdout(writer), 0).1, "");
    }
}

#[test]
#[ignore = "needs strace"]
fn bit31_makes_the_calls_that_it_predicts() {
    assert_trace_agrees("bit31", 4);
}

#[test]
#[ignore = "needs strace"]
fn two_phase_makes_the_calls_that_it_predicts() {
    assert_trace_agrees("two-phase", 4);
}

#[test]
#[ignore = "needs strace"]
fn queue_makes_the_calls_that_it_predicts() {
    assert_trace_agrees("queue", 6);
}

#[test]
#[ignore = "needs strace"]
fn condvar_makes_the_calls_that_it_predicts() {
    assert_trace_agrees("condvar", 6);
}

#[test]
#[ignore = "needs strace"]
fn a_million_uncontended_operations_make_no_futex_call() {
    assert_trace_agrees("uncontended", 0);
}
