//! A panel of bars for each cell. A bar is as long as the figure beside it. Lengths are in pixels.

use futexkit_workloads::Headline;
use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::canvas::{Area, BLUE, HEADING, LABEL, LINE, MARGIN, NOTE, Point, page, wrap};
use crate::bench::report::Report;
use crate::bench::results::{CellReport, LockReport};
use futexkit_cli_util::units::{digits, nanos, rate};

const PANEL_WIDTH: i32 = 370;
const ROW: i32 = 19;
const NAME_WIDTH: i32 = 112;
const LONGEST_BAR: f64 = 150.0;
const PANELS_ACROSS: usize = 3;

const PEER: RGBColor = RGBColor(0xa9, 0xb0, 0xb8);

pub fn draw(report: &Report) -> anyhow::Result<String> {
    // Never narrower than two panels, which the title needs.
    let down = report.cells.len().div_ceil(PANELS_ACROSS).max(1);
    let across = report.cells.len().div_ceil(down).max(2);
    let rows = || report.cells.chunks(across);
    let size = (PANEL_WIDTH * across as i32, rows().map(height).sum());
    let key = ["futexkit is blue. Bars start at zero, and each panel has its own scale."];
    page(report, &key, size, |area| {
        let mut top = 0;
        for row in rows() {
            for (cell, column) in row.iter().zip(0..) {
                panel(area, cell, (PANEL_WIDTH * column, top))?;
            }
            top += height(row);
        }
        Ok(())
    })
}

/// Of the tallest panel in `row`.
fn height(row: &[CellReport]) -> i32 {
    let of = |cell| first_bar(cell) + ROW * cell.results.len() as i32 + MARGIN;
    row.iter().map(of).max().unwrap_or(0)
}

fn description(cell: &CellReport) -> Vec<String> {
    wrap(&cell.description, PANEL_WIDTH - MARGIN)
}

/// How far below the panel's top it is: after the name, the description and the caption.
fn first_bar(cell: &CellReport) -> i32 {
    44 + LINE * description(cell).len() as i32
}

fn caption(headline: Headline) -> &'static str {
    match headline {
        Headline::Time => "Operations a second: longer is better",
        Headline::Cpu => "CPU time an operation: shorter is better",
        Headline::LongestWait => "Longest wait: shorter is better",
        Headline::MedianWait => "Median wait: shorter is better",
        Headline::P99Wait => "p99 wait: shorter is better",
        Headline::FailedWaits => "Failed futex waits a sleep: shorter is better",
    }
}

/// What a bar stands for, and its label. Time is drawn as throughput, so that a lock that has
/// collapsed flattens no other. A hurried lock is worse than its figure.
fn figure(headline: Headline, lock: &LockReport) -> (f64, String) {
    let median = lock.headline_ns.median;
    let (value, worse, label) = match headline {
        Headline::Time => (1e9 / median, "under", rate(1e9 / median)),
        Headline::FailedWaits => (median, "over", digits(median)),
        _ => (median, "over", nanos(median)),
    };
    match lock.hurried {
        true => (value, format!("{worse} {label}")),
        false => (value, label),
    }
}

fn panel(area: &Area, cell: &CellReport, (left, top): Point) -> anyhow::Result<()> {
    let warning = match cell.noise.spoilt_rounds {
        0 => "",
        _ => ", SPOILT",
    };
    let heading = cell.name.clone() + warning;
    HEADING.write(area, &heading, (left, top + 6), HPos::Left)?;
    NOTE.write_lines(area, &description(cell), (left, top + 24))?;
    let top = top + first_bar(cell);
    LABEL.write(area, caption(cell.headline), (left, top - 20), HPos::Left)?;

    let figure = |lock| figure(cell.headline, lock);
    let greatest =
        (cell.results.iter()).fold(f64::MIN_POSITIVE, |most, lock| most.max(figure(lock).0));
    for (lock, index) in cell.results.iter().zip(0..) {
        let (value, label) = figure(lock);
        let (start, y) = (left + NAME_WIDTH, top + ROW * index);
        let end = start + ((value / greatest * LONGEST_BAR).round() as i32).max(1);
        let colour = if lock.ours { BLUE } else { PEER };
        LABEL.write(area, lock.lock, (start - 6, y), HPos::Right)?;
        let corners = [(start, y - 7), (end, y + 7)];
        area.draw(&Rectangle::new(corners, colour.filled()))?;
        LABEL.write(area, &label, (end + 5, y), HPos::Left)?;
    }
    Ok(())
}
