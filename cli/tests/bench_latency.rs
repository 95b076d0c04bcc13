//! The `server` and `tail` suites of `futexkit bench`, and their contenders. Speed is never asserted.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};

use serde_json::Value;

/// Runs a shell line in which `$0` is the command, under a watchdog.
fn shell(line: &str) -> Output {
    let cache = tempfile::Builder::new()
        .permissions(Permissions::from_mode(0o700))
        .tempdir()
        .unwrap();
    Command::new("timeout")
        .args(["240", "sh", "-c", line, env!("CARGO_BIN_EXE_futexkit")])
        .env("XDG_CACHE_HOME", cache.path())
        .output()
        .unwrap()
}

const BRIEF: &str = r#""$0" bench --runs 1 --duration 5ms --json -"#;

/// The tables and the JSON.
fn report(line: &str) -> (String, Value) {
    let output = shell(line);
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success() && !text.contains("NaN"), "{text}");
    (text, serde_json::from_slice(&output.stdout).unwrap())
}

fn bench(args: &str) -> (String, Value) {
    report(&format!("{BRIEF} {args}"))
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn locks(cell: &Value) -> Vec<&str> {
    let results = items(&cell["results"]).iter();
    results.map(|lock| lock["lock"].as_str().unwrap()).collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn server_ratios_are_to_the_better_of_std_and_pthread() {
    let (text, json) = bench("--suite server --cells pool-2,tcp-16,pipeline");
    assert!(
        text.contains("ops/s") && text.contains("the better of std and pthread"),
        "{text}"
    );
    assert_eq!(items(&json["cells"]).len(), 9);
    for cell in items(&json["cells"]) {
        assert_eq!(locks(cell), ["Mutex", "spin-off", "pthread", "std"]);
        let full = cell["name"].as_str().unwrap().ends_with("full");
        assert_eq!(cell["offered_per_second"].is_null(), full);
        let results = items(&cell["results"]);
        assert!(results[2]["vs_std_or_pthread"].is_null());
        for (key, path) in [
            ("time", "/time_ns/median"),
            ("cpu", "/cpu_ns/median"),
            ("p50", "/wait_ns/p50"),
            ("p99", "/wait_ns/p99"),
        ] {
            let of = |lock: usize| number(results[lock].pointer(path).unwrap());
            let ratio = number(&results[0]["vs_std_or_pthread"][key]);
            assert!(
                (ratio * of(2).min(of(3)) / of(0) - 1.0).abs() < 1e-9,
                "{key}"
            );
        }
    }
}

#[test]
fn tail_cells_time_the_waits_of_each_primitive() {
    let rare = ["mutex", "writer", "reader", "semaphore", "condvar"]
        .map(|kind| format!("rare-{kind}-16-niced"))
        .join(",");
    let (_, json) = bench(&format!(
        "--suite tail --cells {rare},slow,crowd,churn-before"
    ));
    assert_eq!(items(&json["cells"]).len(), 12);
    for cell in items(&json["cells"]) {
        let name = cell["name"].as_str().unwrap();
        let has_peers = !["crowd-upgraders-150", "churn-before"].contains(&name);
        assert_eq!(locks(cell)[1], "spin-off", "{name}");
        assert_eq!(locks(cell).contains(&"pthread"), has_peers, "{name}");
        let ours = &cell["results"][0];
        assert_eq!(ours["vs_std_or_pthread"].is_object(), has_peers, "{name}");
        assert!(number(&ours["wait_ns"]["p99"]) > 0.0, "{name}");
    }
}

#[test]
fn backlog_serves_every_writer_or_says_that_it_was_cut_short() {
    let (_, json) = bench("--suite tail --cells backlog --locks RwLock");
    let result = &json["cells"][0]["results"][0];
    let served = number(&result["runs"][0]["thread_operations"][0]);
    assert!(served == 10_000.0 || served > 0.0 && result["hurried"] == true);
}

#[test]
fn spin_off_joins_any_suite_but_only_when_asked_for() {
    for cells in [
        "mutex --cells tiny-2",
        "rwlock --cells w10-2",
        "family --cells barrier-2",
    ] {
        let (_, json) = bench(&format!("--suite {cells} --locks spin-off,pthread"));
        assert_eq!(locks(&json["cells"][0]), ["spin-off", "pthread"]);
        let (_, json) = bench(&format!("--suite {cells} --locks ours"));
        assert!(!locks(&json["cells"][0]).contains(&"spin-off"));
    }
}

#[test]
fn first_table_has_the_wake_up_cost_a_hand_off_and_a_server() {
    let (text, json) = bench("--cells hand-off,server --locks std");
    assert_eq!(items(&json["cells"]).len(), 2);
    assert!(number(&json["wake_up_ns"]) > 0.0);
    assert!(text.contains("Waking a thread takes"), "{text}");
    // The server's table and the legend.
    assert_eq!(text.matches(" p50 ").count(), 2, "{text}");
}

#[test]
fn soft_descriptor_limit_is_raised_and_a_hard_one_is_named() {
    let sockets = format!("{BRIEF} --suite server --cells tcp-16-full --locks std");
    let (_, json) = report(&format!("ulimit -Sn 20; {sockets}"));
    assert_eq!(locks(&json["cells"][0]), ["std"]);
    let refused = shell(&format!("ulimit -n 20; {sockets}"));
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("`ulimit -Hn` is 20"));
}

#[test]
fn preload_is_refused_without_the_preload() {
    let refused = shell(&format!("{BRIEF} --suite server --locks preload"));
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("futexkit run --"));
}

#[test]
#[cfg(all(
    target_env = "gnu",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
fn preload_joins_the_race_under_the_preload() {
    let cell = "--suite server --cells pool-2-full";
    let (_, json) = report(&format!(r#""$0" run -- {BRIEF} {cell}"#));
    let expected = ["Mutex", "preload", "spin-off", "pthread", "std"];
    assert_eq!(locks(&json["cells"][0]), expected);
}
