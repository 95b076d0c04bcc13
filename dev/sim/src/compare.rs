//! Sets the figures of a `futexkit bench --json` report beside simulated ones.

use std::io::{Write, stdout};

use serde_json::Value;

use crate::Result;
use crate::cells::{BASELINE, Lock};
use crate::options::Options;
use crate::report::{figure, measure, row};
use crate::world::{MAX_CPUS, MAX_THREADS, Plan};

/// Speeds whose ratio is within this factor of one count as level.
const LEVEL: f64 = 1.1;
/// A simulated time is close if it is off by no more than this share of the real one.
const CLOSE: f64 = 0.35;
/// The cells in which a thread can do nothing without another.
const NEVER_ALONE: [&str; 7] = [
    "ping-pong",
    "queue",
    "paced",
    "broadcast",
    "sleepers",
    "semaphore-hand-off",
    "monitor",
];

struct Report {
    cpus: usize,
    debug_build: bool,
    cells: Vec<RealCell>,
}

struct RealCell {
    name: String,
    threads: usize,
    spoilt: bool,
    /// Each lock, and its median nanoseconds an operation.
    times: Vec<(String, f64)>,
}

/// What `get` makes of the field at `pointer`, or else an error that says what it should be.
fn field<'a, T>(
    json: &'a Value,
    pointer: &str,
    kind: &str,
    get: impl FnOnce(&'a Value) -> Option<T>,
) -> Result<T> {
    let found = json.pointer(pointer).and_then(get);
    Ok(found
        .ok_or_else(|| format!("not a report of `futexkit bench`: {pointer} must be {kind}"))?)
}

fn read(path: &str) -> Result<Report> {
    let json = &serde_json::from_slice(&std::fs::read(path)?)?;
    let count = |at: &str| {
        let get = |value: &Value| Some(value.as_u64().filter(|&n| n > 0)? as usize);
        field(json, at, "a whole number above 0", get)
    };
    let name = |at: &str| {
        let get = |value: &Value| Some(value.as_str()?.escape_debug().to_string());
        field(json, at, "a string", get)
    };
    let time = |at: &str| {
        let get = |value: &Value| value.as_f64().filter(|&nanos| nanos > 0.0);
        field(json, at, "a number above 0", get)
    };
    let items = |at: String| -> Result<_> {
        let length = field(json, &at, "a list", Value::as_array)?.len();
        Ok((0..length).map(move |index| format!("{at}/{index}")))
    };
    let lock = |at: String| {
        Ok((
            name(&format!("{at}/lock"))?,
            time(&format!("{at}/time_ns/median"))?,
        ))
    };
    let cell = |at: String| {
        Ok(RealCell {
            name: name(&format!("{at}/name"))?,
            threads: count(&format!("{at}/threads"))?,
            spoilt: count(&format!("{at}/noise/spoilt_rounds")).is_ok(),
            times: (items(format!("{at}/results"))?.map(lock)).collect::<Result<_>>()?,
        })
    };
    match count("/format_version")? {
        1 => Ok(Report {
            cpus: count("/machine/cpus")?,
            debug_build: json["machine"]["debug_build"] == true,
            cells: items("/cells".into())?.map(cell).collect::<Result<_>>()?,
        }),
        other => Err(format!("its format_version is {other}, and only 1 is known").into()),
    }
}

impl RealCell {
    /// The name, less an ending such as `-8` or `-4x4`.
    fn stem(&self) -> &str {
        let parts = self.name.rsplit_once('-');
        let counted = parts.filter(|(_, end)| end.starts_with(|c: char| c.is_ascii_digit()));
        counted.map_or(&self.name, |(stem, _)| stem)
    }

    /// The name and time of the real lock that a simulated one stands for.
    fn counterpart(&self, lock: Lock) -> Option<&(String, f64)> {
        let name = match lock.0 {
            BASELINE => "pthread",
            "parking_lot" => "parking_lot-0.12",
            "Condvar" => "Mutex",
            "Semaphore" | "Barrier" | "Monitor" => "futexkit",
            same => same,
        };
        self.times.iter().find(|(real, _)| real == name)
    }

    /// The simulator's operations in one of the benchmark's, which can be a whole round.
    fn parts(&self) -> usize {
        match self.stem() {
            "barrier" => self.threads,
            "broadcast" => self.threads - 1,
            _ => 1,
        }
    }
}

pub fn compare(options: &Options, path: &str) -> Result<bool> {
    let report = read(path).map_err(|error| format!("{path}: {error}"))?;
    // A larger machine can be simulated for as long as it has CPUs to spare.
    let (cpus, most_threads) = match report.cpus {
        ..=MAX_CPUS => (report.cpus, MAX_THREADS),
        _ => (MAX_CPUS, MAX_CPUS),
    };
    let plan = Plan {
        cpus,
        ..options.plan
    };
    let (mut chosen, mut skipped) = (Vec::new(), Vec::new());
    for real in &report.cells {
        if real.threads == 1 && NEVER_ALONE.contains(&real.stem()) {
            return Err(format!("{path}: {} needs at least two threads", real.name).into());
        }
        let cell = options.cells.iter().find(|cell| cell.name == real.stem());
        let measured = |locks: Vec<Lock>| -> Vec<_> {
            let pair = |lock| Some((lock, real.counterpart(lock)?));
            locks.into_iter().filter_map(pair).collect()
        };
        let sides = cell.map(|cell| (cell, <[_; 2]>::from(options.sides(cell)).map(measured)));
        match sides.filter(|(_, [ours, _])| !ours.is_empty() && real.threads <= most_threads) {
            Some((cell, sides)) => chosen.push((real, cell, sides)),
            None => skipped.push(real.name.as_str()),
        }
    }
    if chosen.is_empty() {
        let advice = "try `futexkit bench --suite scale`";
        return Err(format!("{path} has no cell that is simulated with our lock; {advice}").into());
    }

    writeln!(
        stdout(),
        "Real on {} CPUs, beside simulated on {cpus}. Times are nanoseconds an operation.\n\
         A lead is the speed of the cell's first lock over the rival's. SPOILT: the real machine was not quiet.",
        report.cpus
    )?;
    if report.debug_build {
        writeln!(stdout(), "WARNING: the real figures are a debug build's.")?;
    }
    let titles = [
        "threads", "real-ns", "sim-ns", "sim/real", "lead", "sim-lead",
    ];
    row("cell", "lock", titles, "")?;
    let rank = |lead: f64| i32::from(lead > LEVEL) - i32::from(lead < 1.0 / LEVEL);
    let (mut times, mut close, mut leads, mut agreeing) = (0, 0, 0, 0);
    for (real, cell, [ours, rivals]) in chosen {
        let mut first = None;
        for (index, &(lock, &(ref name, nanos))) in ours.iter().chain(&rivals).enumerate() {
            let counts = measure(options, cell, lock, plan, real.threads)?;
            let simulated = counts.nanos() * real.parts() as f64;
            let first = *first.get_or_insert((nanos, simulated));
            times += 1;
            close += usize::from((simulated / nanos - 1.0).abs() <= CLOSE);

            let mut columns = vec![real.threads.to_string()];
            columns.extend([nanos, simulated, simulated / nanos].map(figure));
            let mut remarks = Vec::from_iter(real.spoilt.then_some("SPOILT"));
            if index < ours.len() {
                columns.extend(["-", "-"].map(String::from));
            } else {
                let both = [nanos / first.0, simulated / first.1];
                let agrees = rank(both[0]) == rank(both[1]);
                leads += 1;
                agreeing += usize::from(agrees);
                columns.extend(both.map(figure));
                remarks.extend((!agrees).then_some("DISAGREES"));
            }
            row(&real.name, name, columns, &remarks.join(", "))?;
        }
    }
    writeln!(
        stdout(),
        "{close} of {times} simulated times are within {:.0}% of the real ones.\n\
         {agreeing} of {leads} simulated leads agree on whether ours is ahead, level or behind.",
        CLOSE * 100.0
    )?;
    if !skipped.is_empty() {
        writeln!(stdout(), "Not simulated: {}", skipped.join(" "))?;
    }
    Ok(true)
}
