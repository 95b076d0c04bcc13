//! The rivals, and the `check` command that judges by them.

use serde_json::Value;

use crate::support::{command, each, number, rows};

/// Whether `check` passed, and its rows.
fn check(arguments: &str) -> (bool, Vec<Value>) {
    let output = command(&format!("check --json --steps 1 {arguments}"));
    assert!(matches!(output.status.code(), Some(0 | 1)), "{output:?}");
    let objects = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    (
        output.status.success(),
        objects.map(Result::unwrap).collect(),
    )
}

/// The scenes assert exclusion, and a lost wake-up ends a run as a deadlock.
#[test]
fn rivals_exclude_and_lose_no_wake_up() {
    let cells = "--cells tiny,short,long,ping-pong,queue,broadcast,tiny-w10,w50";
    for machine in ["--cpus 2,3", "--cpus 4 --threads 4x --set slice=2e4"] {
        for row in rows(&format!(
            "{cells} {machine} --locks std,parking_lot,go,sharded"
        )) {
            assert!(row["operations"] != 0, "{row}");
        }
    }
}

#[test]
fn a_lock_that_does_not_exclude_is_caught() {
    let output = command("--cells w1 --cpus 2 --locks no-lock");
    assert!(String::from_utf8_lossy(&output.stderr).contains("does not exclude"));
    assert_eq!(output.status.code(), Some(2));
}

#[test]
fn rivals_spin_where_the_baseline_sleeps() {
    let rows = rows("--cells short --cpus 2 --locks baseline,std,parking_lot,go");
    for rival in &rows[1..] {
        assert!(
            each(rival, "waits") < each(&rows[0], "waits") / 4.0,
            "{rows:?}"
        );
    }
}

#[test]
fn a_starved_thread_shows_in_the_p99() {
    // Two threads take turns on one CPU, so a handful of operations span the other's time slice.
    let row = &rows("--cells w0 --cpus 1 --locks baseline --set slice=1e6")[0];
    assert!(
        number(row, "ns") < 1e3 && number(row, "p99_ns") > 5e5,
        "{row}"
    );
}

#[test]
fn check_judges_by_the_fastest_rival_and_fails_when_behind() {
    let place = "--machine ice-lake --cpus 8 --threads 1x";
    let (passed, ahead) = check(&format!("{place} --cells read-mostly"));
    assert!(
        passed && ahead.len() == 1 && ahead[0]["rival"] == "sharded",
        "{ahead:?}"
    );
    let (passed, behind) = check(&format!("{place} --cells w0 --locks RwLock,sharded"));
    assert!(
        !passed && number(&behind[0], "speed_lead") < 0.95,
        "{behind:?}"
    );
}
