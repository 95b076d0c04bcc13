//! The commands that run cells and print what came of it.

use std::io::{Write, stdout};

use serde_json::json;

use crate::Result;
use crate::cells::{Cell, Lock};
use crate::counts::{Counts, EVENTS};
use crate::options::Options;
use crate::process::simulate;
use crate::scenes::Load;
use crate::world::{MAX_THREADS, Plan};

pub fn measure(
    options: &Options,
    cell: &Cell,
    lock: Lock,
    plan: Plan,
    threads: usize,
) -> Result<Counts> {
    if threads > MAX_THREADS {
        return Err(format!("{threads} threads are more than {MAX_THREADS}").into());
    }
    let mut sum = Counts::default();
    for plan in options.seeded(plan) {
        let counts = simulate(plan, || {
            lock.1(Load {
                threads,
                ..cell.load
            })
        });
        let run = format!(
            "{} in {}, {} CPUs, {threads} threads, seed {}",
            lock.0, cell.name, plan.cpus, plan.seed
        );
        sum.add(&counts.map_err(|error| format!("{run}: {error}"))?);
    }
    Ok(sum)
}

/// About three significant digits.
pub fn figure(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..0.001 => format!("{value:.0e}"),
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

pub fn row(
    cell: &str,
    lock: &str,
    columns: impl IntoIterator<Item = impl AsRef<str>>,
    remark: &str,
) -> Result<()> {
    let columns: String = columns
        .into_iter()
        .map(|text| format!(" {:>8}", text.as_ref()))
        .collect();
    Ok(writeln!(
        stdout(),
        "{}",
        format!("{cell:21} {lock:15}{columns}  {remark}").trim_end()
    )?)
}

pub fn run(options: &Options) -> Result<bool> {
    if !options.json {
        writeln!(
            stdout(),
            "Simulated. ns, cpu-ns and events are for one operation; ms is the virtual time measured."
        )?;
        let first = ["cpus", "ops/us", "ns", "cpu-ns", "p99-us"];
        row("cell", "lock", [&first[..], &EVENTS, &["ms"]].concat(), "")?;
    }
    for cell in &options.cells {
        for &cpus in options.cpus.as_deref().unwrap_or(&[2, 8, 64]) {
            for lock in options.locks(cell) {
                let threads = options.threads(cpus);
                let counts = measure(
                    options,
                    cell,
                    lock,
                    Plan {
                        cpus,
                        ..options.plan
                    },
                    threads,
                )?;
                if options.json {
                    let mut object = json!({
                        "format_version": 1, "simulated": true, "cell": cell.name, "lock": lock.0,
                        "cpus": cpus, "threads": threads, "operations": counts.operations,
                        "ns": counts.nanos(), "cpu_ns": counts.cpu_nanos(),
                        "p99_ns": counts.p99_nanos(), "calls": counts.system_calls(),
                    });
                    for (name, count) in EVENTS.into_iter().zip(counts.events) {
                        object[name] = count.into();
                    }
                    writeln!(stdout(), "{object}")?;
                    continue;
                }
                let mut columns = vec![cpus.to_string()];
                columns.extend(
                    [
                        1e3 / counts.nanos(),
                        counts.nanos(),
                        counts.cpu_nanos(),
                        counts.p99_nanos() / 1e3,
                    ]
                    .map(figure),
                );
                columns.extend(counts.events.map(|count| figure(counts.each(count))));
                columns.push(figure(counts.elapsed as f64 / 1e9));
                row(cell.name, lock.0, columns, "")?;
            }
        }
    }
    Ok(true)
}
