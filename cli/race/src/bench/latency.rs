//! The summary of the server and tail cells: what our locks cost beside std and pthread.

use futexkit_workloads::BASELINE;
use serde::Serialize;

use super::results::{CellReport, LockReport, Rounds, median_ratio};
use futexkit_cli_util::table::{Format, section, table};
use futexkit_cli_util::units::{digits, nanos};

/// Each of our figures over that of the peer that is better at it. Below 1, ours is better.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Costs {
    time: f64,
    cpu: f64,
    p50: f64,
    p99: f64,
}

impl Costs {
    /// `None` for a peer, or if neither std nor pthread is among `all`.
    pub fn of(lock: &LockReport, all: &[LockReport]) -> Option<Self> {
        let ratio = |figure: fn(&Rounds) -> &[f64]| {
            all.iter()
                .filter(|peer| lock.ours && [BASELINE, "std"].contains(&peer.lock))
                .map(|peer| median_ratio(figure(&lock.rounds), figure(&peer.rounds)))
                .reduce(f64::max)
        };
        Some(Self {
            time: ratio(|rounds| &rounds.time)?,
            cpu: ratio(|rounds| &rounds.cpu)?,
            p50: ratio(|rounds| &rounds.p50)?,
            p99: ratio(|rounds| &rounds.p99)?,
        })
    }
}

pub fn summary_table(cells: &[CellReport], format: Format) -> String {
    let header = [
        "cell", "lock", "time", "CPU", "p50", "p99", "our p50", "our p99",
    ];
    let mut rows = vec![header.map(String::from).to_vec()];
    for cell in cells {
        for (index, lock) in cell.results.iter().filter(|lock| lock.ours).enumerate() {
            let name = if index == 0 { cell.name.as_str() } else { "" };
            let mut row = vec![name.to_owned(), lock.lock.to_owned()];
            row.extend(match lock.vs_std_or_pthread {
                Some(costs) => [costs.time, costs.cpu, costs.p50, costs.p99].map(digits),
                None => ["-"; 4].map(String::from),
            });
            row.extend(match &lock.wait_ns {
                Some(waits) => [waits.p50, waits.p99].map(nanos),
                None => ["-"; 2].map(String::from),
            });
            rows.push(row);
        }
    }
    let title = "Summary: ours over the better of std and pthread (lower is better)";
    section(title, &table(&rows, 2, format), format)
}
