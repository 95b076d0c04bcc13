//! Throughput and p99 against threads: a row of plots for each series of cells, and a line for
//! each lock. Lengths are in pixels.

use plotters::prelude::*;
use plotters::style::text_anchor::HPos;

use super::canvas::{Area, BLUE, HEADING, LABEL, LINE, NOTE, Point, page};
use crate::bench::report::Report;
use crate::bench::results::{CellReport, LockReport};
use futexkit_cli_util::units::{nanos, rate};

const WIDTH: i32 = 1000;
/// Left of each plot, for the labels of its axis.
const GUTTER: i32 = 64;
const PLOT_WIDTH: i32 = 350;
const PLOT_HEIGHT: i32 = 170;
/// From one plot to the next, or to the legend.
const COLUMN: i32 = GUTTER + PLOT_WIDTH + 16;
const ABOVE_PLOT: i32 = 42;
const BELOW_PLOT: i32 = 52;
/// Between a plot's sides and its outermost points.
const INSET: i32 = 14;

const GRID: RGBColor = RGBColor(0xd5, 0xda, 0xe0);
const SHADE: RGBColor = RGBColor(0xf0, 0xf2, 0xf5);
const OURS: &[RGBColor] = &[BLUE, RGBColor(0x12, 0xb2, 0xe0), RGBColor(0x10, 0x2f, 0x6b)];
const PEERS: &[RGBColor] = &[
    RGBColor(0xb0, 0x10, 0x30),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0xd9, 0xa4, 0x00),
    RGBColor(0x00, 0x8f, 0x5f),
    RGBColor(0xcc, 0x59, 0xa7),
    RGBColor(0x6b, 0x6b, 0x6b),
    RGBColor(0x8c, 0x51, 0x2a),
    RGBColor(0x84, 0xb5, 0x1e),
    RGBColor(0x7d, 0x3c, 0xb5),
];
/// They tell lines apart where colour does not.
const MARKERS: [&[Point]; 4] = [
    &[(-3, -3), (3, -3), (3, 3), (-3, 3)],
    &[(0, -4), (4, 0), (0, 4), (-4, 0)],
    &[(0, -4), (4, 3), (-4, 3)],
    &[(0, 4), (4, -3), (-4, -3)],
];

/// What a plot shows.
struct Figure {
    caption: &'static str,
    of: fn(&LockReport) -> Option<f64>,
    show: fn(f64) -> String,
}

const FIGURES: [Figure; 2] = [
    Figure {
        caption: "Operations a second, all threads: higher is better",
        of: |lock| Some(1e9 / lock.time_ns.median),
        show: rate,
    },
    Figure {
        caption: "p99 wait, from one further run: lower is better",
        // A coarse clock can read zero, which has no logarithm.
        of: |lock| Some(lock.wait_ns.as_ref()?.p99.max(1.0)),
        show: nanos,
    },
];

pub fn draw(report: &Report) -> anyhow::Result<String> {
    let rows = || report.cells.chunk_by(|a, b| a.series == b.series);
    let height = |row: &[CellReport]| {
        ABOVE_PLOT + (PLOT_HEIGHT + BELOW_PLOT).max(LINE * (row[0].results.len() as i32 + 1))
    };
    let key = [
        "futexkit's lines are thick and blue. All axes are logarithmic. \
         Shading marks more threads than CPUs.",
        "Do not trust a hollow point: the machine was not quiet, or the run was hurried to its end.",
    ];
    page(report, &key, (WIDTH, rows().map(height).sum()), |area| {
        let mut top = 0;
        for row in rows() {
            draw_row(area, report, row, top)?;
            top += height(row);
        }
        Ok(())
    })
}

/// The cells of a series all have the same locks, in the same order.
fn draw_row(area: &Area, report: &Report, row: &[CellReport], top: i32) -> anyhow::Result<()> {
    HEADING.write(area, &row[0].series, (0, top + 6), HPos::Left)?;
    let (mut left, top) = (0, top + ABOVE_PLOT);
    let pens = pens(report, &row[0]);
    for figure in &FIGURES {
        if (figure.of)(&row[0].results[0]).is_some() {
            plot(area, report, row, &pens, figure, (left + GUTTER, top))?;
            left += COLUMN;
        }
    }
    for ((lock, pen), index) in row[0].results.iter().zip(&pens).zip(0..) {
        let y = top + 6 + LINE * index;
        pen.line(area, vec![(left, y), (left + 24, y)])?;
        pen.mark(area, (left + 12, y), false)?;
        LABEL.write(area, lock.lock, (left + 30, y), HPos::Left)?;
    }
    Ok(())
}

fn plot(
    area: &Area,
    report: &Report,
    row: &[CellReport],
    pens: &[Pen],
    figure: &Figure,
    (left, top): Point,
) -> anyhow::Result<()> {
    let (right, bottom) = (left + PLOT_WIDTH, top + PLOT_HEIGHT);
    let threads = report.cells.iter().map(|cell| cell.threads as f64);
    let across = Axis::over(threads, (left + INSET, right - INSET));
    let values = row.iter().flat_map(|cell| &cell.results);
    let up = Axis::over(values.filter_map(figure.of), (bottom, top)).in_whole_decades();
    let rule = |from, to| area.draw(&PathElement::new([from, to], GRID));

    LABEL.write(area, figure.caption, (left, top - 14), HPos::Left)?;
    let cpus = report.machine.cpus as f64;
    if cpus < across.most {
        let corners = [(across.at(cpus).max(left), top), (right, bottom)];
        area.draw(&Rectangle::new(corners, SHADE.filled()))?;
    }
    for tick in up.ticks() {
        let y = up.at(tick);
        rule((left, y), (right, y))?;
        let label = (figure.show)(tick).replace(".00 ", " ").replace(".0 ", " ");
        NOTE.write(area, &label, (left - 6, y), HPos::Right)?;
    }
    let mut labelled = i32::MAX;
    for cell in row.iter().rev() {
        let (x, label) = (across.at(cell.threads as f64), cell.threads.to_string());
        rule((x, top), (x, bottom))?;
        if x + 20 <= labelled {
            NOTE.write(area, &label, (x, bottom + 12), HPos::Center)?;
            labelled = x;
        }
    }
    let middle = (left.midpoint(right), bottom + 27);
    NOTE.write(area, "N, the number of threads", middle, HPos::Center)?;

    // Ours come first, and are drawn last so that nothing hides them.
    for (index, pen) in pens.iter().enumerate().rev() {
        let point = |cell: &CellReport| {
            let lock = &cell.results[index];
            let at = (across.at(cell.threads as f64), up.at((figure.of)(lock)?));
            Some((at, lock.hurried || cell.noise.spoilt_rounds > 0))
        };
        let points = || row.iter().filter_map(point);
        pen.line(area, points().map(|(at, _)| at).collect())?;
        points().try_for_each(|(at, doubtful)| pen.mark(area, at, doubtful))?;
    }
    Ok(())
}

/// A logarithmic one.
struct Axis {
    least: f64,
    most: f64,
    /// The pixels of `least` and `most`.
    ends: (i32, i32),
}

impl Axis {
    fn over(values: impl Iterator<Item = f64> + Clone, ends: (i32, i32)) -> Self {
        let least = values.clone().fold(f64::MAX, f64::min);
        // Some length, even for one value.
        let most = values.fold(least * 1.001, f64::max);
        Self { least, most, ends }
    }

    /// So that a small difference looks small.
    fn in_whole_decades(self) -> Self {
        Self {
            least: 10_f64.powf(self.least.log10().floor()),
            most: 10_f64.powf(self.most.log10().ceil()),
            ..self
        }
    }

    fn at(&self, value: f64) -> i32 {
        let share = (value / self.least).log(self.most / self.least);
        self.ends.0 + (share * f64::from(self.ends.1 - self.ends.0)).round() as i32
    }

    /// For an axis in whole decades.
    fn ticks(&self) -> impl Iterator<Item = f64> {
        let decades = (self.most / self.least).log10().round() as i32;
        let steps: &[f64] = if decades > 3 {
            &[1.0]
        } else {
            &[1.0, 2.0, 5.0]
        };
        let decade = move |n| steps.iter().map(move |s| self.least * 10_f64.powi(n) * s);
        (0..decades).flat_map(decade).chain([self.most])
    }
}

/// How a lock is drawn.
struct Pen {
    colour: RGBColor,
    width: u32,
    marker: &'static [Point],
}

/// One for each of the cell's locks. A peer has the same in every row.
fn pens(report: &Report, cell: &CellReport) -> Vec<Pen> {
    let mut peers = Vec::new();
    for lock in report.cells.iter().flat_map(|cell| &cell.results) {
        if !lock.ours && !peers.contains(&lock.lock) {
            peers.push(lock.lock);
        }
    }
    let pen = |(index, lock): (usize, &LockReport)| {
        let (colours, width, index) = match peers.iter().position(|&peer| peer == lock.lock) {
            // Past the marker of our first lock.
            Some(peer) => (PEERS, 1, peer + 1),
            None => (OURS, 3, index),
        };
        Pen {
            colour: colours[index % colours.len()],
            width,
            marker: MARKERS[index % MARKERS.len()],
        }
    };
    cell.results.iter().enumerate().map(pen).collect()
}

impl Pen {
    fn line(&self, area: &Area, points: Vec<Point>) -> anyhow::Result<()> {
        let style = self.colour.stroke_width(self.width);
        Ok(area.draw(&PathElement::new(points, style))?)
    }

    fn mark(&self, area: &Area, (x, y): Point, hollow: bool) -> anyhow::Result<()> {
        let corners = || self.marker.iter().map(|(dx, dy)| (x + dx, y + dy));
        let fill = if hollow { WHITE } else { self.colour };
        area.draw(&Polygon::new(corners().collect::<Vec<_>>(), fill))?;
        let outline: Vec<_> = corners().chain(corners().take(1)).collect();
        Ok(area.draw(&PathElement::new(outline, self.colour))?)
    }
}
