//! Waiting does no harm to a server, and still makes taking turns cheap, on either host.

use std::sync::LazyLock;

use serde_json::Value;

use crate::support::{assert_at_most, each, number, rows, rows_with};

const SERVER: &str = "server --time 100 --steps 6";

static SPINNING: LazyLock<Vec<Value>> = LazyLock::new(|| rows(SERVER));
static SLEEPING: LazyLock<Vec<Value>> = LazyLock::new(|| rows_with("off", SERVER));

/// Ours over the baseline's, in each cell.
fn ratios<'a>(rows: &'a [Value], name: &'a str) -> impl Iterator<Item = (&'a Value, f64)> {
    rows.chunks(2)
        .map(move |pair| (&pair[0], number(&pair[0], name) / number(&pair[1], name)))
}

/// What each heavier load adds to a request's waiting awake, as a share of the baseline's CPU time.
/// Load fills the CPUs only where the clients outnumber them.
fn growth(rows: &[Value]) -> Vec<(&Value, f64)> {
    let loads = rows.chunk_by(|a, b| {
        ["host", "cpus", "clients"]
            .iter()
            .all(|key| a[key] == b[key])
    });
    let mut growth = Vec::new();
    for loads in loads.filter(|rows| number(&rows[0], "clients") > number(&rows[0], "cpus")) {
        let mut least = number(&loads[0], "awake_ns");
        for pair in loads.chunks(2).skip(1) {
            let awake = number(&pair[0], "awake_ns");
            growth.push((&pair[0], (awake - least) / number(&pair[1], "cpu_ns")));
            least = least.min(awake);
        }
    }
    growth
}

/// Room for the brief spins on a mutex that only a loaded server contends for.
const GROWTH: f64 = 0.02;
/// With 16 clients it does grow: as the load rises a yield takes the place of a sleep and its wake.
const GROWTH_WITH_FEW_CLIENTS: f64 = 0.05;

#[test]
fn a_request_takes_little_more_cpu_time_than_the_baselines() {
    assert_at_most(1.2, ratios(&SPINNING, "cpu_ns"));
}

#[test]
fn throughput_is_close_to_the_baselines_or_better() {
    assert_at_most(1.1, ratios(&SPINNING, "ns"));
}

#[test]
fn waiting_awake_does_not_grow_with_the_load_of_many_clients() {
    let growth = growth(&SPINNING).into_iter();
    assert_at_most(GROWTH, growth.filter(|(row, _)| row["clients"] != 16));
}

#[test]
fn waiting_awake_grows_little_with_the_load_of_few_clients() {
    let growth = growth(&SPINNING).into_iter();
    let few = growth.filter(|(row, _)| row["clients"] == 16);
    assert_at_most(GROWTH_WITH_FEW_CLIENTS, few);
}

#[test]
fn with_spinning_off_there_is_no_harm() {
    assert_at_most(1.2, ratios(&SLEEPING, "cpu_ns"));
    assert_at_most(1.1, ratios(&SLEEPING, "ns"));
    assert_at_most(GROWTH, growth(&SLEEPING));
    assert_at_most(0.0, SLEEPING.iter().map(|row| (row, each(row, "yields"))));
}

#[test]
fn think_times_give_the_baseline_the_load_that_a_cell_names() {
    let baselines: Vec<_> = SLEEPING
        .iter()
        .filter(|row| row["lock"] == "baseline" && row["clients"] == 128)
        .collect();
    let errors = baselines.chunks(3).flat_map(|loads| {
        loads.iter().map(|&row| {
            let share = number(loads[2], "ns") / number(row, "ns");
            (row, (share / number(row, "load") - 1.0).abs())
        })
    });
    assert_at_most(0.15, errors);
}

#[test]
fn the_baseline_hands_off_in_7_us_on_the_cheap_host_and_25_on_the_dear() {
    for (host, nanos) in [("cheap", 7e3), ("dear", 25e3)] {
        let row = &rows(&format!(
            "--cells ping-pong --cpus 2 --locks baseline --host {host}"
        ))[0];
        assert!((number(row, "ns") / nanos - 1.0).abs() < 0.1, "{row}");
    }
}

#[test]
fn taking_turns_makes_almost_no_system_calls_on_either_host() {
    for host in ["cheap", "dear"] {
        let turns = "--cells ping-pong --cpus 2,8 --threads 2 --locks Condvar --steps 3";
        for row in rows(&format!("{turns} --host {host}")) {
            assert!(each(&row, "calls") < 0.02, "{host} host: {row}");
        }
    }
}
