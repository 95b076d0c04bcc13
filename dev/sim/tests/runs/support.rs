//! Runs the simulator and reads its rows.

use std::process::{Command, Output};

use serde_json::Value;

fn output(spin: &str, arguments: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_futexkit-sim"));
    command.env("FUTEXKIT_SPIN", spin);
    command.args(arguments.split(' ')).output().unwrap()
}

pub fn command(arguments: &str) -> Output {
    output("on", arguments)
}

/// The rows with `FUTEXKIT_SPIN` set to `spin`. There is at least one.
pub fn rows_with(spin: &str, arguments: &str) -> Vec<Value> {
    let output = output(spin, &format!("--json --steps 1 {arguments}"));
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let objects = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let rows: Vec<_> = objects.map(Result::unwrap).collect();
    assert!(!rows.is_empty(), "{arguments} printed nothing");
    rows
}

pub fn rows(arguments: &str) -> Vec<Value> {
    rows_with("on", arguments)
}

pub fn number(row: &Value, name: &str) -> f64 {
    row[name].as_f64().unwrap()
}

pub fn each(row: &Value, event: &str) -> f64 {
    number(row, event) / number(row, "operations")
}

/// Fails with every row whose figure is above `limit`, and if there are no rows.
#[track_caller]
pub fn assert_at_most<'a>(limit: f64, figures: impl IntoIterator<Item = (&'a Value, f64)>) {
    let figures: Vec<_> = figures.into_iter().collect();
    assert!(!figures.is_empty(), "no row to judge");
    let describe = |(row, figure): &(&Value, f64)| {
        let [cell, lock, host] = ["cell", "lock", "host"].map(|name| row[name].as_str().unwrap());
        format!(
            "\n{cell}, {lock}, {host} host, {} CPUs: {figure:.3}",
            row["cpus"]
        )
    };
    let misses = figures
        .iter()
        .filter(|(_, figure)| figure.is_nan() || *figure > limit);
    let misses: String = misses.map(describe).collect();
    assert!(
        misses.is_empty(),
        "simulated figures above {limit}:{misses}"
    );
}
