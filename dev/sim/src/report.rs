//! The commands that run cells and print what came of it.

use std::io::{Write, stdout};

use serde_json::{Value, json};

use crate::Result;
use crate::cells::{Cell, Lock};
use crate::counts::{Counts, EVENTS};
use crate::options::Options;
use crate::process::simulate;
use crate::scenes::Load;
use crate::world::{MAX_CPUS, MAX_THREADS, Plan};

/// Speeds whose ratio is within this factor of one count as level.
const LEVEL: f64 = 1.1;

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

/// The median time of the first of `locks` that a cell of a benchmark's report has.
fn real_nanos(cell: &Value, locks: &[&str]) -> Option<f64> {
    let results = cell["results"].as_array()?;
    let find = |lock: &&str| results.iter().find(|result| result["lock"] == *lock);
    locks.iter().find_map(find)?["time_ns"]["median"].as_f64()
}

pub fn compare(options: &Options, path: &str) -> Result<bool> {
    let text = std::fs::read(path).map_err(|error| format!("{path}: {error}"))?;
    let report: Value =
        serde_json::from_slice(&text).map_err(|error| format!("{path}: {error}"))?;
    let cpus = report["machine"]["cpus"].as_u64().map(|cpus| cpus as usize);
    let (Some(cpus @ 1..=MAX_CPUS), Some(real_cells)) = (cpus, report["cells"].as_array()) else {
        return Err(
            format!("{path} is not a report of `futexkit bench` on 1 to {MAX_CPUS} CPUs").into(),
        );
    };
    writeln!(
        stdout(),
        "Simulated against real, on {cpus} CPUs. A lead is our speed over the baseline's, pthread's or std's."
    )?;
    row(
        "cell",
        "lock",
        ["sim-lead", "pthread", "std", "sim-ns", "real-ns"],
        "",
    )?;
    let rank = |lead: f64| i32::from(lead > LEVEL) - i32::from(lead < 1.0 / LEVEL);
    let (mut compared, mut disagreements, mut skipped) = (0, Vec::new(), Vec::new());
    for real in real_cells {
        let name = real["name"].as_str().unwrap_or_default();
        let is_count = |end: &str| end.starts_with(|first: char| first.is_ascii_digit());
        let stem = name
            .rsplit_once('-')
            .filter(|(_, end)| is_count(end))
            .map_or(name, |(stem, _)| stem);
        let cell = options.cells.iter().find(|cell| cell.name == stem);
        let (Some(cell), Some(threads @ 2..), Some(pthread)) = (
            cell,
            real["threads"].as_u64(),
            real_nanos(real, &["pthread"]),
        ) else {
            skipped.push(name);
            continue;
        };
        for lock in options.sides(cell).0 {
            let alias = if lock.0 == "Condvar" {
                "Mutex"
            } else {
                "futexkit"
            };
            let Some(ours) = real_nanos(real, &[lock.0, alias]) else {
                skipped.push(name);
                continue;
            };
            let at = |lock| {
                measure(
                    options,
                    cell,
                    lock,
                    Plan {
                        cpus,
                        ..options.plan
                    },
                    threads as usize,
                )
                .map(|counts| counts.nanos())
            };
            let nanos = at(lock)?;
            let lead = at(cell.locks.rivals[0])? / nanos;
            let agrees = rank(lead) == rank(pthread / ours);
            compared += 1;
            disagreements.extend((!agrees).then_some(name));
            // The benchmark's operation is a whole round.
            let parts = match stem {
                "barrier" => threads,
                "broadcast" => threads - 1,
                _ => 1,
            };
            let std = real_nanos(real, &["std"]).map_or("-".into(), |std| figure(std / ours));
            let columns = [
                figure(lead),
                figure(pthread / ours),
                std,
                figure(nanos * parts as f64),
                figure(ours),
            ];
            row(name, lock.0, columns, if agrees { "" } else { "DISAGREES" })?;
        }
    }
    if compared == 0 {
        return Err(format!("{path} has no simulated cell with both ours and pthread").into());
    }
    let count = disagreements.len();
    writeln!(
        stdout(),
        "{count} of {compared} simulated rankings disagree with pthread's: {}",
        disagreements.join(" ")
    )?;
    writeln!(stdout(), "Not simulated: {}", skipped.join(" "))?;
    Ok(true)
}
