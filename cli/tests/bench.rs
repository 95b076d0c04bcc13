//! `futexkit bench`, run as a user runs it. Speed is never asserted.

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// Runs in a directory of its own, under a watchdog.
fn command(dir: &Path, args: &str) -> Command {
    let mut command = Command::new("timeout");
    command
        .args(["120", env!("CARGO_BIN_EXE_futexkit")])
        .args(args.split(' '))
        .current_dir(dir);
    command
}

fn stdout_of(output: Output) -> String {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && stderr.is_empty(),
        "{}: {stderr}",
        output.status
    );
    String::from_utf8(output.stdout).unwrap()
}

fn read_json(dir: &Path) -> Value {
    serde_json::from_slice(&fs::read(dir.join("out.json")).unwrap()).unwrap()
}

/// A very short benchmark: what it printed, and its JSON.
fn bench(args: &str) -> (String, Value) {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let args = format!("bench --duration 2ms --json out.json {args}");
    (
        stdout_of(command(dir, &args).output().unwrap()),
        read_json(dir),
    )
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn names<'a>(list: &'a Value, key: &str) -> Vec<&'a str> {
    items(list)
        .iter()
        .map(|item| item[key].as_str().unwrap())
        .collect()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[track_caller]
fn assert_close(found: &Value, expected: f64) {
    assert!(
        (number(found) / expected - 1.0).abs() < 1e-9,
        "{found} is not {expected}"
    );
}

#[track_caller]
fn assert_refused(dir: &Path, args: &str, cause: &str) {
    let output = command(dir, args).output().unwrap();
    let stderr = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(2), "{args}: {stderr}");
    assert_eq!(stderr.lines().count(), 1, "{args}: {stderr}");
    assert!(
        stderr.starts_with("error: ") && stderr.contains(cause),
        "{args}: {stderr}"
    );
    assert!(output.stdout.is_empty(), "{args}");
}

/// The contenders that have a plain mutex.
fn mutexes() -> Vec<futexkit_workloads::Contender> {
    let alone = &(futexkit_workloads::SUITES[0].cells)(2)[0];
    let mut all = futexkit_workloads::contenders();
    all.retain(|lock| lock.supports(alone));
    all
}

#[test]
fn default_suite_races_our_locks_against_pthread_and_std() {
    let (text, json) = bench("--runs 1");
    for cell in items(&json["cells"]) {
        let locks = names(&cell["results"], "lock");
        for lock in ["Mutex", "Bit31Mutex", "QueueMutex", "pthread", "std"] {
            assert!(locks.contains(&lock), "{lock} is not among {locks:?}");
        }
    }
    for word in [
        "alone",
        "tiny-8",
        "oversubscribed",
        "vs pthread",
        "CPU/op",
        "fairness",
        "Legend",
    ] {
        assert!(text.contains(word), "{word} is not in {text}");
    }
}

#[test]
fn every_primitive_meets_its_counterpart_and_every_cell_is_in_the_mean() {
    for (suite, ours, cells) in [("rwlock", "RwLock", 32), ("family", "futexkit", 18)] {
        let (text, json) = bench(&format!("--suite {suite} --runs 1"));
        assert!(text.contains(&format!("{cells} cells")), "{text}");
        let log_ratio = |cell: &serde_json::Value| {
            let results = items(&cell["results"]);
            assert!(results.iter().all(|result| result["wait_ns"].is_object()));
            let time = |lock: &str| {
                let result = results.iter().find(|result| result["lock"] == lock);
                number(&result.unwrap()["time_ns"]["median"])
            };
            (time("pthread") / time(ours)).ln()
        };
        let logs: f64 = items(&json["cells"]).iter().map(log_ratio).sum();
        let reported = number(&json["summary"][0]["geometric_mean"]["vs_pthread"]);
        assert!((reported.ln() - logs / f64::from(cells)).abs() < 1e-9);
    }
}

#[test]
fn every_lock_in_the_build_completes_both_grids() {
    for (suite, cells, contended) in [("mutex", 13, 11), ("condvar", 6, 5)] {
        let (_, json) = bench(&format!("--suite {suite} --runs 1 --no-latency"));
        let found = items(&json["cells"]);
        assert_eq!(found.len(), cells);
        assert_eq!(
            found
                .iter()
                .filter(|cell| cell["contended"] == true)
                .count(),
            contended
        );
        for cell in found {
            assert_eq!(items(&cell["results"]).len(), mutexes().len());
            for result in items(&cell["results"]) {
                assert_eq!(result["wait_ns"].is_object(), cell["name"] == "hog");
                let headline = match cell["name"].as_str().unwrap() {
                    "hog" => &result["wait_ns"]["longest"],
                    "sparse" => &result["cpu_ns"]["median"],
                    _ => &result["time_ns"]["median"],
                };
                assert_eq!(&result["headline_ns"]["median"], headline);
            }
        }
    }
}

#[test]
fn service_cells_are_ranked_by_what_they_are_about() {
    let (text, json) = bench("--suite service --runs 1");
    assert!(!text.contains("NaN") && !text.contains("inf"), "{text}");
    assert!(items(&json["cells"]).len() >= 18);
    for cell in items(&json["cells"]) {
        let name = cell["name"].as_str().unwrap();
        assert_eq!(
            names(&cell["results"], "lock").contains(&"NoSpinMutex"),
            name == "busy-owner"
        );
        for result in items(&cell["results"]) {
            let headline = match name.split('-').next().unwrap() {
                "notify" | "timed" => &result["wait_ns"]["p50"],
                "busy" => &result["futex_calls"]["failed_waits"]["median"],
                "pool" => &result["cpu_ns"]["median"],
                "writer" => &result["wait_ns"]["longest"],
                _ => &result["time_ns"]["median"],
            };
            assert_eq!(&result["headline_ns"]["median"], headline, "{name}");
            assert!(number(headline) > 0.0, "{name}");
            assert!(name != "timed-wait" || number(headline) >= 100e3);
            assert!(name == "busy-owner" || number(&result["wait_ns"]["longest"]) > 0.0);
        }
    }
}

#[test]
fn read_mostly_suite_has_every_share_of_writes() {
    let (text, json) = bench("--suite read-mostly --runs 1");
    assert_eq!(items(&json["cells"]).len(), 24);
    assert!(text.contains("1in3000-2: 2 threads reading, one write in 3000"));
}

#[test]
fn channel_suite_has_std_wherever_one_receiver_will_do() {
    let (text, json) = bench("--suite channel --runs 1");
    assert!(!text.contains("NaN"), "{text}");
    assert_eq!(items(&json["cells"]).len(), 13);
    for cell in items(&json["cells"]) {
        let (name, locks) = (
            cell["name"].as_str().unwrap(),
            names(&cell["results"], "lock"),
        );
        assert_eq!(locks[0], "futexkit");
        let many_receivers = name.contains("x4") || name.contains("x32");
        assert_eq!(locks.contains(&"std"), !many_receivers, "{name}");
        assert!(
            items(&cell["results"])
                .iter()
                .all(|lock| lock["wait_ns"].is_object())
        );
    }
}

#[test]
fn async_suite_races_tokio_or_says_that_it_needs_it() {
    if !futexkit_workloads::contenders()
        .iter()
        .any(|lock| lock.name == "tokio")
    {
        let scratch = TempDir::new().unwrap();
        return assert_refused(scratch.path(), "bench --suite async", "--features tokio");
    }
    let (_, json) = bench("--suite async --runs 1");
    assert_eq!(items(&json["cells"]).len(), 8);
    for cell in items(&json["cells"]) {
        let locks = names(&cell["results"], "lock");
        assert!(
            locks[0] == "futexkit" && locks.contains(&"tokio"),
            "{locks:?}"
        );
        assert!(
            items(&cell["results"])
                .iter()
                .all(|lock| lock["wait_ns"].is_object())
        );
    }
}

#[test]
fn a_busy_neighbour_is_reported_and_rounds_are_repeated_within_bounds() {
    let cpu = futexkit_workloads::allowed_cpus().unwrap()[0].to_string();
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let pinned = |program| {
        let mut command = Command::new("timeout");
        command
            .args(["60", "taskset", "-c", &cpu, program])
            .current_dir(dir);
        command
    };
    // It computes until its output is closed.
    let mut neighbour = pinned("sh");
    neighbour.args([
        "-c",
        "while echo; do i=0; while [ $i -lt 9999 ]; do i=$((i+1)); done; done",
    ]);
    let mut neighbour = neighbour.stdout(Stdio::piped()).spawn().unwrap();
    let args =
        "bench --threads 1 --locks std --runs 2 --duration 300ms --no-latency --json out.json";
    let output = pinned(env!("CARGO_BIN_EXE_futexkit"))
        .args(args.split(' '))
        .output();
    drop(neighbour.stdout.take());
    neighbour.wait().unwrap();

    let (text, json) = (stdout_of(output.unwrap()), read_json(dir));
    for words in [
        "WARNING: 2 of 2 rounds spoilt",
        "run again: 1 spoilt round",
        "Do not trust",
    ] {
        assert!(text.contains(words), "{text}");
    }
    assert!(number(&json["noise"]["other_load"]) > 0.1);
    assert_eq!(items(&json["cells"][0]["results"][0]["runs"]).len(), 2);
}

#[test]
fn json_figures_follow_from_its_raw_runs() {
    let (_, json) = bench("--threads 3 --inside 1.5us --locks std --runs 3");
    assert_eq!(json["format_version"], 1);
    assert!(number(&json["machine"]["cpus"]) >= 1.0 && json["machine"]["kernel"].is_string());
    assert_eq!(json["settings"]["duration_ns"], 2_000_000);
    assert_eq!(json["cells"][0]["inside_ns"], 1500);

    let result = &json["cells"][0]["results"][0];
    let mut times = Vec::new();
    for run in items(&result["runs"]) {
        let threads = items(&run["thread_operations"]);
        assert_eq!(threads.len(), 3);
        assert!(number(&run["elapsed_ns"]) >= 2e6);
        times.push(number(&run["elapsed_ns"]) / threads.iter().map(number).sum::<f64>());
    }
    times.sort_by(f64::total_cmp);
    assert_eq!(times.len(), 3);
    for (key, time) in ["min", "median", "max"].into_iter().zip(times) {
        assert_close(&result["time_ns"][key], time);
    }
    assert!(number(&result["least_share"]["max"]) <= 1.0);
    assert!(number(&result["greatest_share"]["min"]) >= 1.0);
    assert!(
        ["p50", "p99", "p999", "longest"]
            .map(|p| number(&result["wait_ns"][p]))
            .is_sorted()
    );
}

#[test]
fn summary_is_the_geometric_mean_of_the_contended_cells() {
    let (_, json) = bench("--threads 1,2,4 --locks mutex,pthread,std --runs 1");
    let time = |cell: usize, lock: usize| {
        number(&json["cells"][cell]["results"][lock]["time_ns"]["median"])
    };
    let [a, b] = [1, 2].map(|cell| time(cell, 1).min(time(cell, 2)) / time(cell, 0));
    let [c, d] = [1, 2].map(|cell| time(cell, 1) / time(cell, 0));
    assert_eq!(names(&json["summary"], "lock"), ["Mutex"]);
    assert_close(
        &json["summary"][0]["geometric_mean"]["vs_best_peer"],
        (a * b).sqrt(),
    );
    assert_close(
        &json["summary"][0]["geometric_mean"]["vs_pthread"],
        (c * d).sqrt(),
    );
    assert_close(&json["summary"][0]["worst"]["vs_best_peer"], a.min(b));
}

#[test]
fn cells_are_chosen_by_name_or_family_and_need_no_peer() {
    let (text, json) = bench("--suite mutex --cells mid,alone --locks Mutex --runs 1");
    assert_eq!(names(&json["cells"], "name"), ["alone", "mid-2", "mid-8"]);
    assert!(json["summary"][0]["geometric_mean"]["vs_pthread"].is_null());
    assert!(!text.contains("NaN"), "{text}");
}

#[test]
fn markdown_and_svg_show_each_lock() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let args = "bench --threads 2 --duration 1ms --runs 1 --format markdown --svg out.svg";
    let text = stdout_of(command(dir, args).output().unwrap());
    let svg = fs::read_to_string(dir.join("out.svg")).unwrap();
    assert!(text.contains("-: |\n") && svg.starts_with("<svg") && svg.trim().ends_with("</svg>"));
    for lock in mutexes() {
        assert!(text.contains(&format!("\n| {} ", lock.name)), "{text}");
        assert!(svg.lines().any(|line| line == lock.name), "{svg}");
    }
}

#[test]
fn scale_suite_sweeps_to_twice_the_cpus_in_few_steps() {
    let mut suites = futexkit_workloads::SUITES.iter();
    let scale = suites.find(|suite| suite.name == "scale").unwrap().cells;
    for (cpus, series, expected) in [
        (1, "tiny", &[1, 2][..]),
        (1, "barrier", &[2]),
        (3, "w10", &[1, 2, 3, 6]),
        (3, "queue", &[2, 6]),
        (65, "mid", &[1, 2, 4, 8, 16, 32, 65, 130]),
        (96, "monitor", &[2, 4, 8, 16, 32, 64, 96, 192]),
        (128, "short", &[1, 2, 4, 8, 16, 32, 64, 128, 256]),
        (1024, "barrier", &[2, 4, 8, 16, 32, 64, 128, 256, 512, 1024]),
    ] {
        let mut cells = scale(cpus);
        cells.retain(|cell| cell.name == format!("{series}-{}", cell.threads()));
        let found: Vec<_> = cells.iter().map(|cell| cell.threads()).collect();
        assert_eq!(found, expected, "{series} on {cpus} CPUs");
    }
}

#[test]
fn scale_suite_measures_and_draws_throughput_and_p99_of_every_series() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let args = "bench --suite scale --duration 1ms --runs 1 --json out.json --svg out.svg";
    stdout_of(command(dir, args).output().unwrap());
    let (json, svg) = (
        read_json(dir),
        fs::read_to_string(dir.join("out.svg")).unwrap(),
    );
    assert_eq!(json["format_version"], 1);
    for cell in items(&json["cells"]) {
        let results = items(&cell["results"]);
        assert!(results[0]["ours"] == true && names(&cell["results"], "lock").contains(&"pthread"));
        assert!(results.iter().all(|lock| lock["wait_ns"]["p99"].is_f64()));
    }
    for words in ["-N: ", "Operations a second", "p99 wait"] {
        assert_eq!(svg.matches(words).count(), 10, "{words}");
    }
}

const SPIN: &str = "TasMutex, TtasMutex, CasMutex, TicketMutex, YieldMutex, SignalSafeMutex";

#[test]
fn spin_locks_run_only_when_asked_for() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let locks = |args: &str| {
        let text = stdout_of(
            command(dir, &format!("bench --list {args}"))
                .output()
                .unwrap(),
        );
        text.split_once("Locks: ").unwrap().1.trim().to_owned()
    };
    assert_eq!(locks("--locks spin"), SPIN);
    assert_eq!(locks("--suite condvar --locks ticketmutex"), "TicketMutex");
    assert!(locks("--locks all").contains(SPIN));
    for args in [
        "--suite quick",
        "--suite mutex",
        "--suite off-grid",
        "--suite condvar",
        "--threads 2",
        "--locks ours",
    ] {
        let found = locks(args);
        assert!(
            SPIN.split(", ").all(|lock| !found.contains(lock)),
            "{args}: {found}"
        );
    }
}

#[test]
fn textbook_suite_races_spinners_and_sleepers_and_shows_fairness() {
    let (text, json) = bench("--suite textbook --runs 1 --no-latency");
    assert_eq!(
        names(&json["cells"], "name"),
        ["alone", "one-cpu", "all-cpus", "oversubscribed"]
    );
    for cell in items(&json["cells"]) {
        let locks = names(&cell["results"], "lock").join(", ");
        assert_eq!(
            locks,
            format!("{SPIN}, Mutex, Bit31Mutex, QueueMutex, pthread")
        );
    }
    // Three tables and the legend.
    assert_eq!(text.matches("fairness").count(), 4, "{text}");
}

/// The watchdog is the limit on time. Unaided, a queue like this can take minutes.
#[test]
fn collapsed_ticket_lock_is_hurried_to_its_end_and_reported_so() {
    let cpu = futexkit_workloads::allowed_cpus().unwrap()[0].to_string();
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let args = "bench --locks TicketMutex --threads 256 --inside 20us --runs 1 --no-latency";
    let output = Command::new("timeout")
        .args(["40", "taskset", "-c", &cpu, env!("CARGO_BIN_EXE_futexkit")])
        .args(args.split(' '))
        .args(["--duration", "2s", "--json", "out.json"])
        .current_dir(dir)
        .output();
    let text = stdout_of(output.unwrap());
    assert!(text.contains("worse than shown: TicketMutex"), "{text}");
    assert_eq!(read_json(dir)["cells"][0]["results"][0]["hurried"], true);
}

#[test]
fn a_mistake_gets_one_line_and_status_2() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    for (args, cause) in [
        ("bnech", "bnech"),
        ("bench --fast", "--fast"),
        ("bench --suite nope", "off-grid"),
        ("bench --cells nope", "tiny-8"),
        ("bench --locks no\npe", "QueueMutex"),
        ("bench --threads 0", "--threads"),
        ("bench --threads -1", "--threads"),
        ("bench --runs 0", "--runs"),
        ("bench --duration -1s", "--duration"),
        ("bench --duration 5", "250ms"),
        ("bench --duration 1e30s", "must be from"),
        ("bench --inside 1s", "10 ms"),
        ("bench --suite condvar --threads 2", "cannot be used with"),
        ("bench --json", "--json"),
        ("--suite mutex", "put `bench` before it"),
        ("bench --suite rwlock --locks spin", "ours, peers, all"),
    ] {
        assert_refused(dir, args, cause);
    }
}

#[cfg(not(feature = "parking_lot"))]
#[test]
fn a_peer_that_is_not_built_names_its_feature() {
    for peer in ["parking_lot", "parking_lot-0.12"] {
        assert_refused(
            TempDir::new().unwrap().path(),
            &format!("bench --locks {peer}"),
            "--features parking_lot",
        );
    }
}

#[test]
fn a_bad_output_path_is_refused_before_the_run_and_costs_no_file() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    fs::write(dir.join("old"), "earlier results").unwrap();
    for (outputs, cause) in [
        ("--json old --svg missing/chart", "missing/chart"),
        ("--json new --svg .", "cannot write ."),
        ("--json new --svg ./new", "same file"),
        ("--json - --svg /dev/stdout", "same file"),
    ] {
        assert_refused(dir, &format!("bench --duration 3600s {outputs}"), cause);
    }
    assert_eq!(
        fs::read_to_string(dir.join("old")).unwrap(),
        "earlier results"
    );
    assert_eq!(fs::read_dir(dir).unwrap().count(), 1);
}

#[test]
fn json_on_stdout_is_alone_there_and_erases_nothing() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    let all = dir.join("all");
    for name in ["-", "/dev/stdout", "all"] {
        fs::write(&all, "earlier\n").unwrap();
        let args = format!("bench --threads 1 --duration 1ms --runs 1 --json {name}");
        let output = command(dir, &args)
            .stdout(fs::File::options().append(true).open(&all).unwrap())
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("pthread"));
        let text = fs::read_to_string(&all).unwrap();
        let json: Value = serde_json::from_str(text.strip_prefix("earlier\n").unwrap()).unwrap();
        assert_eq!(json["format_version"], 1);
    }
    assert_eq!(fs::read_dir(dir).unwrap().count(), 1);
}

#[test]
fn a_closed_pipe_ends_it_quietly_and_the_json_is_kept() {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path();
    for args in [
        "--help",
        "bench --list",
        "bench --threads 1 --duration 1ms --json out.json",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        stdout_of(
            command(dir, args)
                .stdout(Stdio::from(writer))
                .output()
                .unwrap(),
        );
    }
    assert_eq!(read_json(dir)["format_version"], 1);
}
