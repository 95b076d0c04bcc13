//! The `fit` and `predict` commands, which hold the simulator against published measurements.

use std::io::{Write, stdout};

use crate::Result;
use crate::costs::{Costs, NANOSECOND, Time};
use crate::process::simulate;
use crate::published::{Row, TABLES, Table};
use crate::world::Plan;

/// Costs are fitted to the columns of at most so many threads. The others are predictions.
const FITTED: usize = 4;
/// A figure that is off by more than this share of the real one is a miss.
const TOLERANCE: f64 = 0.35;

/// Nanoseconds an operation for each thread.
fn measure(table: &Table, row: &Row, column: usize, costs: Costs, seed: u64) -> Result<f64> {
    let cpus = (table.cpus)(column);
    let threads = cpus.max(column);
    let plan = Plan {
        cpus,
        topology: table.machine.topology,
        costs,
        seed,
        time: 4 * costs.slice,
        // Threads that share CPUs need all those time slices.
        steps: if threads > cpus {
            u64::MAX / 256
        } else {
            300_000 * column as u64
        },
    };
    Ok(simulate(plan, || (row.program)(column))?.nanos() * threads as f64)
}

/// The root mean square of the logarithm of simulated over real, in the fitted columns.
fn error(table: &Table, costs: Costs) -> Result<f64> {
    let mut squares = Vec::new();
    for row in table.rows {
        for (&column, real) in table.columns.iter().zip(row.real) {
            if column <= FITTED {
                squares.push((measure(table, row, column, costs, 1)? / real).ln().powi(2));
            }
        }
    }
    Ok((squares.iter().sum::<f64>() / squares.len() as f64).sqrt())
}

fn cost<'a>(costs: &'a mut Costs, name: &str) -> &'a mut Time {
    let cost = costs.each().into_iter().find(|cost| cost.0 == name);
    cost.expect("the tables name only costs that exist").1
}

/// Starts from the default costs, and changes one at a time, by ever smaller factors.
pub fn fit() -> Result<bool> {
    for table in &TABLES {
        let mut best = table.machine.costs;
        for name in table.unknown {
            *cost(&mut best, name) = *cost(&mut { Costs::DEFAULT }, name);
        }
        let mut least = error(table, best)?;
        for factor in [2.0, 1.4, 1.15] {
            let mut before = f64::INFINITY;
            while least < before {
                before = least;
                for name in table.unknown {
                    for factor in [factor, 1.0 / factor] {
                        let mut costs = best;
                        let cost = cost(&mut costs, name);
                        // In tenths of a nanosecond, as printed.
                        *cost = (*cost as f64 * factor / 100.0).round().max(1.0) as Time * 100;
                        let error = error(table, costs)?;
                        // A smaller gain is noise.
                        if error < least - 0.002 {
                            (best, least) = (costs, error);
                            break;
                        }
                    }
                }
            }
        }
        write!(
            stdout(),
            "{}, off by {:.0}%:",
            table.machine.name,
            least.exp_m1() * 100.0
        )?;
        for name in table.unknown {
            let nanos = *cost(&mut best, name) as f64 / NANOSECOND as f64;
            write!(stdout(), " {name}={nanos}")?;
        }
        writeln!(stdout())?;
    }
    Ok(true)
}

/// The rows' indices, from the fastest in `column` to the slowest.
fn ranking(rows: &[impl AsRef<[f64]>], column: usize) -> Vec<usize> {
    let nanos = |&row: &usize| rows[row].as_ref()[column];
    let mut ranking: Vec<_> = (0..rows.len()).collect();
    ranking.sort_by(|a, b| nanos(a).total_cmp(&nanos(b)));
    ranking
}

fn print(table: &Table, seed: u64) -> Result<()> {
    let mut out = stdout();
    write!(out, "\n| {} |", table.title)?;
    for &column in table.columns {
        let kind = if column <= FITTED {
            "fitted"
        } else {
            "predicted"
        };
        write!(out, " {column}, {kind} |")?;
    }
    writeln!(out, "\n| --- |{}", " ---: |".repeat(table.columns.len()))?;
    let mut simulated = Vec::new();
    for row in table.rows {
        let measure = |&column| measure(table, row, column, table.machine.costs, seed);
        let figures: Vec<_> = table.columns.iter().map(measure).collect::<Result<_>>()?;
        write!(out, "| {} |", row.name)?;
        for (&nanos, real) in figures.iter().zip(row.real) {
            let misses = (nanos / real - 1.0).abs() > TOLERANCE;
            let (mark, decimals) = (if misses { "**" } else { "" }, usize::from(nanos < 10.0));
            write!(out, " {mark}{nanos:.decimals$}/{real}{mark} |")?;
        }
        writeln!(out)?;
        simulated.push(figures);
    }
    write!(out, "| Order |")?;
    let real: Vec<_> = table.rows.iter().map(|row| row.real).collect();
    for column in 0..table.columns.len() {
        let right = ranking(&simulated, column) == ranking(&real, column);
        write!(out, " {} |", if right { "right" } else { "**wrong**" })?;
    }
    Ok(writeln!(out)?)
}

/// Prints a Markdown table for each machine.
pub fn report(seed: u64) -> Result<bool> {
    writeln!(
        stdout(),
        "Simulated/real nanoseconds an operation for each thread, by threads a lock. \
        Bold is off by over {:.0}%.",
        TOLERANCE * 100.0
    )?;
    TABLES.iter().try_for_each(|table| print(table, seed))?;
    Ok(true)
}
