//! `compare`, on made-up reports.

use std::process::Command;

use serde_json::{Value, json};

use crate::support::{number, rows};

fn cell(name: &str, threads: u32, times: &[(&str, f64)]) -> Value {
    let result = |&(lock, nanos): &(&str, f64)| json!({"lock": lock, "time_ns": {"median": nanos}});
    let results: Vec<_> = times.iter().map(result).collect();
    json!({"name": name, "threads": threads, "noise": {"spoilt_rounds": 0}, "results": results})
}

fn report(cpus: u32, cells: &[Value]) -> Value {
    json!({"format_version": 1, "machine": {"cpus": cpus}, "cells": cells})
}

/// What it printed with single spaces, or its complaint.
fn compare(name: &str, contents: impl ToString) -> Result<String, String> {
    let path = format!("{}/{name}.json", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(&path, contents.to_string()).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_futexkit-sim"))
        .env("FUTEXKIT_SPIN", "on")
        .args(["compare", &path, "--steps", "1"])
        .output()
        .unwrap();
    let [text, error] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
    if output.status.success() {
        let words: Vec<_> = text.split(' ').filter(|word| !word.is_empty()).collect();
        return Ok(words.join(" "));
    }
    assert_eq!(output.status.code(), Some(2), "{error}");
    assert!(text.is_empty() && error.contains(&path), "{text}{error}");
    Err(error)
}

/// The words after `start`, on the line that begins with it.
#[track_caller]
fn columns<'a>(text: &'a str, start: &str) -> Vec<&'a str> {
    let line = text.lines().find_map(|line| line.strip_prefix(start));
    line.expect(text).split_whitespace().collect()
}

#[test]
fn each_real_time_stands_beside_the_simulated_one_of_its_lock_and_threads() {
    let simulated = |cell, threads| {
        let rows = rows(&format!("--cells {cell} --cpus 4 --threads {threads}"));
        [0, 1].map(|lock| number(&rows[lock], "ns"))
    };
    let ([ours, base], barrier) = (simulated("short", 2), simulated("barrier", 8));
    let queue = simulated("queue", 4)[0];
    // The benchmark's operation at a barrier is a round. Its lead here is the other way.
    let [round, rival] = barrier.map(|part| 8.0 * part);
    let wrong = if rival > round { 0.01 } else { 100.0 } * round;
    let mut cells = [
        cell(
            "short-2",
            2,
            &[("Mutex", 2.0 * ours), ("pthread", 2.0 * base)],
        ),
        cell("barrier-8", 8, &[("futexkit", round), ("pthread", wrong)]),
        cell("queue-4", 4, &[("Mutex", queue), ("nsync", 1.0)]),
        cell("1in3000-2", 2, &[("RwLock", 1.0)]),
    ];
    cells[2]["noise"]["spoilt_rounds"] = 1.into();
    let text = compare("beside", report(4, &cells)).unwrap();

    assert_eq!(columns(&text, "short-2 Mutex 2")[2..], ["0.500", "-", "-"]);
    let [_, _, "0.500", lead, simulated_lead] = columns(&text, "short-2 pthread 2")[..] else {
        panic!("{text}");
    };
    assert_eq!(lead, simulated_lead);
    assert!((lead.parse::<f64>().unwrap() * ours / base - 1.0).abs() < 0.01);
    for start in ["barrier-8 futexkit 8", "queue-4 Mutex 4"] {
        let found = columns(&text, start);
        assert_eq!(found[0], found[1], "{text}");
    }
    assert_eq!(columns(&text, "barrier-8 pthread 8")[5], "DISAGREES");
    assert_eq!(columns(&text, "queue-4 Mutex 4")[5], "SPOILT");
    for words in [
        "\n2 of 5 simulated times",
        "\n1 of 2 simulated leads",
        "\nNot simulated: 1in3000-2\n",
    ] {
        assert!(text.contains(words), "{text}");
    }
}

#[test]
fn a_sweep_is_simulated_from_one_thread_for_as_long_as_the_cpus_suffice() {
    let cells = [1, 128, 192].map(|n| cell(&format!("mid-{n}"), n, &[("Mutex", 3_000.0)]));
    let text = compare("large", report(192, &cells)).unwrap();
    assert!(text.starts_with("Real on 192 CPUs, beside simulated on 128."));
    // A thread that is alone takes as long as its work.
    let ratio: f64 = columns(&text, "mid-1 Mutex 1")[2].parse().unwrap();
    assert!((0.99..1.1).contains(&ratio), "{text}");
    assert_eq!(columns(&text, "mid-128 Mutex")[0], "128");
    assert_eq!(columns(&text, "Not simulated:"), ["mid-192"]);
}

#[test]
fn the_stored_report_of_version_1_is_understood() {
    let stored = include_str!("../../../../cli/tests/formats/bench-v1.json");
    // Its one cell is `tiny` by another name.
    let text = compare("stored", stored.replace("0ns/0ns-2", "tiny-2")).unwrap();
    for lock in ["Mutex", "pthread", "std", "parking_lot-0.12"] {
        assert_eq!(columns(&text, &format!("tiny-2 {lock} "))[0], "2");
    }
}

#[test]
fn a_bad_report_is_refused_with_the_cause_before_anything_runs() {
    let good = cell("tiny-2", 2, &[("Mutex", 9.0)]);
    let spoil = |pointer, value: Value| {
        let mut report = report(2, &[good.clone(), good.clone()]);
        *report.pointer_mut(pointer).unwrap() = value;
        compare("bad", report).unwrap_err()
    };
    for (pointer, value) in [
        ("/format_version", json!(null)),
        ("/machine/cpus", json!(0)),
        ("/cells", json!({})),
        ("/cells/1/name", json!(7)),
        ("/cells/1/threads", json!(-1)),
        ("/cells/1/results", json!(null)),
        ("/cells/1/results/0/time_ns/median", json!(0)),
    ] {
        let error = spoil(pointer, value);
        assert!(error.contains(&format!("{pointer} must be")), "{error}");
    }
    assert!(spoil("/format_version", json!(2)).contains("format_version is 2"));
    assert!(spoil("/cells/1", cell("queue-1", 1, &[])).contains("two threads"));
    assert!(spoil("/cells", json!([])).contains("--suite scale"));
    assert!(
        compare("bad", "{\"cells\":")
            .unwrap_err()
            .contains("line 1")
    );
}
