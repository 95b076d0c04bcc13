//! The report as tables.

use super::describe::describe;
use super::latency;
use super::report::Report;
use super::results::{CellReport, LockReport, Waits};
use super::select::{Selection, listed};
use super::summary::{LockSummary, Ratios};
use futexkit_cli_util::table::{Format, section, table};
use futexkit_cli_util::units::{count, digits, nanos};

struct Column {
    title: &'static str,
    /// Empty where another column's legend covers this one.
    legend: &'static str,
    introductory: bool,
    /// A column that has no value for any lock of a cell is left out there.
    value: fn(&LockReport, &CellReport) -> Option<String>,
}

const COLUMNS: &[Column] = &[
    Column {
        title: "time/op",
        legend: "wall time divided by the operations of all threads; lower is better",
        introductory: true,
        value: |lock, _| Some(nanos(lock.time_ns.median)),
    },
    Column {
        title: "ops/s",
        legend: "operations a second, all threads together",
        introductory: false,
        value: |lock, cell| {
            cell.about_latency
                .then(|| format!("{:.0}", 1e9 / lock.time_ns.median))
        },
    },
    Column {
        title: "CPU/op",
        legend: "processor time an operation, all threads together; spinning shows here",
        introductory: true,
        value: |lock, _| Some(nanos(lock.cpu_ns.median)),
    },
    Column {
        title: "spread",
        legend: "worst run minus best, over the median; trust no difference smaller than this",
        introductory: true,
        value: |lock, _| Some(percent(lock.headline_ns.relative_range())),
    },
    Column {
        title: "vs pthread",
        legend: "2.00x is twice as good as pthread, 0.50x half as good",
        introductory: true,
        value: |lock, cell| Some(digits(lock.advantage_over(cell.baseline()?)) + "x"),
    },
    Column {
        title: "fail/sleep",
        legend: "futex waits that failed for each that slept, from separate runs that count them",
        introductory: false,
        value: |lock, _| Some(digits(lock.futex_calls.as_ref()?.failed_waits.median)),
    },
    Column {
        title: "empty/sleep",
        legend: "futex wakes that found nobody, for each wait that slept",
        introductory: false,
        value: |lock, _| Some(digits(lock.futex_calls.as_ref()?.empty_wakes.median)),
    },
    Column {
        title: "switch/op",
        legend: "context switches an operation",
        introductory: false,
        value: |lock, _| Some(digits(lock.context_switches.median)),
    },
    Column {
        title: "fairness",
        legend: "what the least served thread got of an equal share; 100% is even",
        introductory: true,
        value: |lock, _| lock.is_shared().then(|| percent(lock.least_share.median)),
    },
    Column {
        title: "p50",
        legend: "the median wait; p99 and p99.9 are the higher percentiles",
        introductory: false,
        value: |lock, _| wait(lock, |waits| waits.p50),
    },
    Column {
        title: "p99",
        legend: "",
        introductory: false,
        value: |lock, _| wait(lock, |waits| waits.p99),
    },
    Column {
        title: "p99.9",
        legend: "",
        introductory: false,
        value: |lock, _| wait(lock, |waits| waits.p999),
    },
    Column {
        title: "max wait",
        legend: "the longest single wait, from a run that times each one",
        introductory: true,
        value: |lock, _| wait(lock, |waits| waits.longest),
    },
];

impl Column {
    fn applies_to(&self, cell: &CellReport, introductory: bool) -> bool {
        let percentile = cell.about_latency && ["p50", "p99"].contains(&self.title);
        (self.introductory || !introductory || percentile)
            && cell
                .results
                .iter()
                .any(|lock| (self.value)(lock, cell).is_some())
    }
}

fn wait(lock: &LockReport, pick: fn(&Waits) -> f64) -> Option<String> {
    lock.wait_ns.as_ref().map(pick).map(nanos)
}

fn percent(fraction: f64) -> String {
    format!("{:.0}%", fraction * 100.0)
}

fn row<'a>(labels: &[&str], rest: impl Iterator<Item = String> + 'a) -> Vec<String> {
    labels
        .iter()
        .map(|&label| label.to_owned())
        .chain(rest)
        .collect()
}

pub fn render(report: &Report, introductory: bool, format: Format) -> String {
    let columns: Vec<&Column> = (COLUMNS.iter())
        .filter(|column| {
            report
                .cells
                .iter()
                .any(|cell| column.applies_to(cell, introductory))
        })
        .collect();
    let (machine, wake_up) = (report.machine.one_line(), nanos(report.wake_up_ns as f64));
    let host = format!(
        "{machine}\nWaking a thread takes {wake_up} here; the longer, the more spinning gains.\n"
    );
    let mut text = section(&report.title(), &host, format);
    for cell in &report.cells {
        text += &cell_table(cell, &columns, introductory, format);
    }
    text += &legend(report, &columns, format);
    if !introductory && !report.summary.is_empty() {
        text += &if report.cells.iter().all(|cell| cell.about_latency) {
            latency::summary_table(&report.cells, format)
        } else {
            summary_table(report, format)
        };
    }
    text + "Checked after every run: nothing was lost.\n" + &noise(report)
}

fn noise(report: &Report) -> String {
    let noise = &report.noise;
    let mut text = format!("CPU time lost: {}.\n", noise.shares());
    if noise.repeated_rounds > 0 {
        let rounds = count(noise.repeated_rounds, "spoilt round");
        text += &format!("Thrown away and run again: {rounds}.\n");
    }
    let spoilt = report
        .cells
        .iter()
        .filter(|cell| cell.noise.spoilt_rounds > 0);
    let spoilt = listed(spoilt.map(|cell| cell.name.as_str()));
    if !spoilt.is_empty() {
        text += &format!("WARNING: the machine was not quiet. Do not trust {spoilt}.\n");
    }
    text
}

fn cell_table(
    cell: &CellReport,
    columns: &[&Column],
    introductory: bool,
    format: Format,
) -> String {
    let columns = || {
        columns
            .iter()
            .filter(|column| column.applies_to(cell, introductory))
    };
    let mut rows = vec![row(
        &["lock"],
        columns().map(|column| column.title.to_owned()),
    )];
    for lock in &cell.results {
        let values = columns().map(|column| (column.value)(lock, cell).unwrap_or_default());
        rows.push(row(&[lock.lock], values));
    }
    let mut body = table(&rows, 1, format);
    let hurried = cell.results.iter().filter(|lock| lock.hurried);
    let hurried = listed(hurried.map(|lock| lock.lock));
    if !hurried.is_empty() {
        body += &format!("\nOverdue and hurried to the end, so worse than shown: {hurried}\n");
    }
    if cell.noise.spoilt_rounds > 0 {
        let (spoilt, all) = (cell.noise.spoilt_rounds, count(cell.noise.rounds, "round"));
        body += &format!(
            "\nWARNING: {spoilt} of {all} spoilt: {}\n",
            cell.noise.shares()
        );
    }
    section(
        &format!("{}: {}", cell.label(), cell.description),
        &body,
        format,
    )
}

fn legend(report: &Report, columns: &[&Column], format: Format) -> String {
    let ours = listed(report.summary.iter().map(|summary| summary.lock));
    let ours = if ours.is_empty() {
        ours
    } else {
        format!("futexkit's are {ours}")
    };
    let entries = columns.iter().map(|column| (column.title, column.legend));
    let lines = std::iter::once(("lock", ours.as_str()))
        .chain(entries)
        .filter(|(_, meaning)| !meaning.is_empty())
        .map(|(title, meaning)| match format {
            Format::Text => format!("  {title:<12}{meaning}\n"),
            Format::Markdown => format!("- {title}: {meaning}\n"),
        });
    section("Legend", &lines.collect::<String>(), format)
}

fn summary_table(report: &Report, format: Format) -> String {
    let show = |ratios: Ratios| {
        [
            ratios.vs_best_peer,
            ratios.vs_pthread,
            ratios.cpu_vs_pthread,
        ]
        .map(|ratio| format!("{:>5}", ratio.map_or("-".to_owned(), digits)))
        .join(" / ")
    };
    let locks = || report.summary.iter();
    let mut rows = vec![row(
        &["cell", "best peer"],
        locks().map(|ours| ours.lock.to_owned()),
    )];
    for cell in &report.cells {
        let ratios = |ours: &LockSummary| {
            cell.result(ours.lock)
                .map_or("-".to_owned(), |lock| show(Ratios::of(lock, cell)))
        };
        let best = cell.best_peer().map_or("-", |peer| peer.lock);
        rows.push(row(&[&cell.label(), best], locks().map(ratios)));
    }
    let summarised = || report.cells.iter().filter(|cell| cell.summarised);
    if summarised().next().is_some() {
        let over = match summarised().count() {
            cells if summarised().all(|cell| cell.contended) => format!("{cells} contended"),
            cells => count(cells, "cell"),
        };
        rows.push(row(
            &["geometric mean", &over],
            locks().map(|ours| show(ours.geometric_mean)),
        ));
        rows.push(row(&["worst", &over], locks().map(|ours| show(ours.worst))));
    }
    let title =
        "Summary: vs best peer / vs pthread (higher is better) / CPU vs pthread (lower is better)";
    section(title, &table(&rows, 2, format), format)
}

/// What `--list` prints.
pub fn listing(selection: &Selection, format: Format) -> String {
    let mut rows = vec![vec!["cell".to_owned(), "work".to_owned()]];
    rows.extend(
        selection
            .cells
            .iter()
            .map(|cell| vec![cell.name.clone(), describe(cell)]),
    );
    let cells = section(
        &format!("{} suite", selection.suite),
        &table(&rows, 2, format),
        format,
    );
    format!(
        "{cells}Locks: {}\n",
        listed(selection.locks.iter().map(|lock| lock.name))
    )
}
