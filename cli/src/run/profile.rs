//! The list of one process's most contended mutexes.

use std::cmp::Reverse;
use std::fs;
use std::path::Path;

use super::names::Names;
use super::wire::Row;
use crate::units::{count, nanos};

/// How many mutexes are shown, and how many call sites of each.
const MUTEXES: usize = 10;
const SITES: usize = 4;

/// Worst first. A process without contention has no file.
pub fn read(path: &Path) -> Vec<Row> {
    let bytes = fs::read(path).unwrap_or_default();
    let mut rows: Vec<Row> = (bytes.chunks_exact(size_of::<Row>()))
        // SAFETY: the chunk is as long as a row, and any bytes are one.
        .map(|chunk| unsafe { chunk.as_ptr().cast::<Row>().read_unaligned() })
        .filter(|row| row.contended > 0)
        .collect();
    rows.sort_by_key(|row| Reverse(row.total_wait));
    rows
}

pub fn total_wait(rows: &[Row]) -> u64 {
    rows.iter()
        .fold(0, |sum, row| sum.saturating_add(row.total_wait))
}

fn time(nanoseconds: u64) -> String {
    nanos(nanoseconds as f64)
}

pub fn lines(process: &str, rows: &[Row], names: &mut Names<'_>) -> Vec<String> {
    let mutexes = if rows.len() == 1 { "mutex" } else { "mutexes" };
    let (number, wait) = (rows.len(), time(total_wait(rows)));
    let mut lines = vec![format!(
        "futexkit: threads of {process} waited {wait} for {number} {mutexes}"
    )];
    for (rank, row) in (1..).zip(rows).take(MUTEXES) {
        let (waited, longest) = (time(row.total_wait), time(row.longest_wait));
        let (contended, all) = (row.contended, count(row.acquisitions as usize, "lock"));
        lines.push(format!("{rank:>3}. {}", names.mutex(row.mutex)));
        lines.push(format!(
            "     waited {waited} in {contended} of {all}, longest {longest}"
        ));
        for &[site, waits, wait] in row.sites.iter().filter(|site| site[1] > 0).take(SITES) {
            let waits = count(waits as usize, "wait");
            lines.push(format!(
                "       {:>7} in {waits}: {}",
                time(wait),
                names.site(site)
            ));
        }
        if row.longest_hold_site != 0 {
            let (held, longest) = (time(row.total_hold), time(row.longest_hold));
            let site = names.site(row.longest_hold_site);
            lines.push(format!("     held {held}, longest {longest}: {site}"));
        }
    }
    if let Some(rest @ [_, ..]) = rows.get(MUTEXES..) {
        lines.push(format!(
            "     and {} more, waited {}",
            rest.len(),
            time(total_wait(rest))
        ));
    }
    lines
}
