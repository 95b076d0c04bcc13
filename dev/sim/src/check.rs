//! The `check` command: each of our locks against its best rival, on each machine.
//!
//! The best rival is the fastest. Where several are level, it is the one of them with the lowest
//! p99, since a user who picks a lock gets both of its figures.

use std::io::{Write, stdout};

use serde_json::json;

use crate::Result;
use crate::cells::{Cell, Lock};
use crate::costs::NANOSECOND;
use crate::counts::Counts;
use crate::options::Options;
use crate::report::measure;
use crate::world::Plan;

/// The least share of a rival's figure that is level with it.
const LEVEL: f64 = 0.95;
const CPUS: [usize; 3] = [8, 16, 64];
/// Threads a CPU.
const CROWDING: [usize; 2] = [1, 4];

struct Column {
    machine: &'static str,
    plan: Plan,
    threads: usize,
}

/// Above 1, ours is better.
struct Leads {
    speed: f64,
    /// `None` if both locks keep threads waiting for longer than the runs can show.
    p99: Option<f64>,
}

impl Leads {
    fn each(&self) -> [Option<f64>; 2] {
        [Some(self.speed), self.p99]
    }
}

fn columns(options: &Options) -> Vec<Column> {
    let mut columns = Vec::new();
    for (machine, plan) in options.models() {
        for &cpus in options.cpus.as_deref().unwrap_or(&CPUS) {
            let counts = match options.threads {
                Some(_) => vec![options.threads(cpus)],
                None => CROWDING.map(|each| (each * cpus).max(2)).to_vec(),
            };
            columns.extend(counts.into_iter().map(|threads| Column {
                machine,
                plan: Plan { cpus, ..plan },
                threads,
            }));
        }
    }
    columns
}

fn judge(
    options: &Options,
    cell: &Cell,
    lock: Lock,
    rivals: &[Lock],
    column: &Column,
) -> Result<Leads> {
    let run = |lock| measure(options, cell, lock, column.plan, column.threads);
    let ours = run(lock)?;
    let theirs = rivals.iter().map(|&rival| Ok((rival.0, run(rival)?)));
    let theirs: Vec<(&str, Counts)> = theirs.collect::<Result<_>>()?;
    let fastest = theirs
        .iter()
        .map(|rival| rival.1.nanos())
        .fold(f64::MAX, f64::min);
    let (rival, best) = (theirs.iter())
        .filter(|rival| rival.1.nanos() * LEVEL <= fastest)
        .min_by(|a, b| a.1.p99_nanos().total_cmp(&b.1.p99_nanos()))
        .ok_or(format!("{}: no rival finished an operation", cell.name))?;
    // Runs differ in length, and none shows a wait longer than itself.
    let horizon = (ours.elapsed.min(best.elapsed) / options.runs / NANOSECOND) as f64;
    let [our_p99, their_p99] = [&ours, best].map(|counts| counts.p99_nanos().min(horizon));
    let leads = Leads {
        speed: fastest / ours.nanos(),
        p99: (our_p99.min(their_p99) < horizon).then_some(their_p99 / our_p99),
    };
    if options.json {
        let object = json!({
            "format_version": 1, "simulated": true, "cell": cell.name, "lock": lock.0,
            "machine": column.machine, "cpus": column.plan.cpus, "threads": column.threads,
            "rival": rival, "speed_lead": leads.speed, "p99_lead": leads.p99,
            "ns": ours.nanos(), "rival_ns": best.nanos(), "horizon_ns": horizon,
            "p99_ns": ours.p99_nanos(), "rival_p99_ns": best.p99_nanos(),
        });
        writeln!(stdout(), "{object}")?;
    }
    Ok(leads)
}

fn line(label: &str, entries: impl Iterator<Item = String>) -> Result<()> {
    let entries: String = entries.map(|entry| format!("{entry:>6}")).collect();
    Ok(writeln!(
        stdout(),
        "{}",
        format!("{label:30}{entries}").trim_end()
    )?)
}

fn entry(lead: Option<f64>) -> String {
    match lead {
        None => "- ".into(),
        Some(lead @ ..LEVEL) => format!("{lead:.2}*"),
        Some(lead @ ..9.995) => format!("{lead:.2} "),
        Some(lead) => format!("{lead:.0} "),
    }
}

fn print(columns: &[Column], rows: &[(String, Vec<Leads>)]) -> Result<()> {
    let machines = columns.chunk_by(|a, b| a.machine == b.machine);
    let machines: String = machines
        .map(|same| format!(" {:1$}", same[0].machine, 6 * same.len() - 1))
        .collect();
    for (figure, title) in ["Speed over the best rival's", "Its p99 over ours"]
        .into_iter()
        .enumerate()
    {
        line(title, [machines.clone()].into_iter())?;
        line(
            "  CPUs",
            columns
                .iter()
                .map(|column| format!("{} ", column.plan.cpus)),
        )?;
        line(
            "  threads",
            columns.iter().map(|column| format!("{} ", column.threads)),
        )?;
        for (name, leads) in rows {
            line(name, leads.iter().map(|leads| entry(leads.each()[figure])))?;
        }
        writeln!(stdout())?;
    }
    Ok(())
}

/// Returns whether no row is behind.
pub fn check(options: &Options) -> Result<bool> {
    let (columns, mut rows) = (columns(options), Vec::new());
    for cell in &options.cells {
        let (ours, rivals) = options.sides(cell);
        for lock in ours {
            let leads = columns
                .iter()
                .map(|column| judge(options, cell, lock, &rivals, column));
            rows.push((
                format!("{} {}", lock.0, cell.name),
                leads.collect::<Result<Vec<_>>>()?,
            ));
        }
    }
    if rows.is_empty() {
        return Err("--locks names none of ours, so there is nothing to check".into());
    }
    let all = || rows.iter().flat_map(|row| &row.1);
    let is_behind = |lead: Option<f64>| lead.is_some_and(|lead| lead < LEVEL);
    let [slower, later] = [0, 1].map(|figure| {
        all()
            .filter(|leads| is_behind(leads.each()[figure]))
            .count()
    });
    if !options.json {
        print(&columns, &rows)?;
        writeln!(
            stdout(),
            "Simulated. Of {} rows, {slower} are below {LEVEL} (*) in speed and {later} in p99; \
             in {} the runs are too short for a p99 (-).",
            all().count(),
            all().filter(|leads| leads.p99.is_none()).count()
        )?;
    }
    Ok(slower + later == 0)
}
