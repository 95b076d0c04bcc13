//! Nobody starves beside a holder that locks again at once, with spinning on or off.

use std::sync::LazyLock;

use serde_json::Value;

use crate::support::{assert_at_most, number, rows_with};

const ORDER: &str = "order --runs 3";
/// The most that a hog may keep a sleeper waiting, in nanoseconds.
const WAIT: f64 = 4e6;
/// The most slow turns that may pass among a crowd of 60.
const TURNS: f64 = 15.0;

static SPINNING: LazyLock<Vec<Value>> = LazyLock::new(|| rows_with("on", ORDER));
static SLEEPING: LazyLock<Vec<Value>> = LazyLock::new(|| rows_with("off", ORDER));

fn ours<'a>(
    rows: &'a [Value],
    shape: &'a str,
    name: &'a str,
) -> impl Iterator<Item = (&'a Value, f64)> {
    let chosen = rows
        .iter()
        .filter(move |row| row["shape"] == shape && row["lock"] != "baseline");
    chosen.map(move |row| (row, number(row, name)))
}

#[test]
fn a_hog_lets_a_sleeper_in() {
    assert_at_most(WAIT, ours(&SPINNING, "hog", "wait_ns"));
}

#[test]
fn a_hog_lets_a_sleeper_in_with_spinning_off() {
    assert_at_most(WAIT, ours(&SLEEPING, "hog", "wait_ns"));
}

#[test]
fn a_crowd_passes_in_few_slow_turns() {
    assert_at_most(TURNS, ours(&SPINNING, "crowd", "turns"));
}

#[test]
fn a_crowd_passes_in_few_slow_turns_with_spinning_off() {
    assert_at_most(TURNS, ours(&SLEEPING, "crowd", "turns"));
}

#[test]
fn the_baseline_starves_its_waiters_in_both_shapes() {
    for (shape, name, limit) in [("hog", "wait_ns", WAIT), ("crowd", "turns", TURNS)] {
        let starves = |row: &Value| {
            row["lock"] == "baseline" && row["shape"] == shape && number(row, name) > limit
        };
        assert!(SPINNING.iter().any(starves), "{shape}");
    }
}
