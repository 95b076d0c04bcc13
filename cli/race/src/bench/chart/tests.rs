//! Draws made-up figures, and reads them back from the picture as a person would.

use std::time::Duration;

use clap::Parser;
use futexkit_workloads::{Calls, Cell, Sample};
use hdrhistogram::Histogram;

use super::canvas::LETTER;
use crate::bench::Args;
use crate::bench::machine::Machine;
use crate::bench::noise::Noise;
use crate::bench::report::Report;
use crate::bench::results::{CellReport, LockReport};
use crate::bench::select::Selection;

/// No two of its figures are alike, and each is in proportion to `slowness`.
fn sample(slowness: u64) -> Sample {
    let mut waits = Histogram::new(2).unwrap();
    for (wait, count) in [(3_000, 900), (40_000, 95), (5_000_000, 5)] {
        waits.record_n(wait * slowness, count).unwrap();
    }
    Sample {
        thread_operations: vec![1_000],
        elapsed: Duration::from_micros(100 * slowness),
        cpu: Duration::from_micros(200 * slowness),
        waits: Some(waits),
        calls: Some(Calls {
            sleeps: 0,
            failed_waits: 6 * slowness - 1,
            empty_wakes: 0,
        }),
        ..Sample::default()
    }
}

/// `run` is given a cell and the index of a lock.
fn report(flags: &str, cpus: usize, run: impl Fn(&Cell, u64) -> Sample) -> Report {
    let args = Args::parse_from(["bench"].into_iter().chain(flags.split(' ')));
    let selection = Selection::new(&args, cpus).unwrap();
    let cell = |cell: &Cell| {
        let results = (selection.locks_for(cell).into_iter().zip(0..))
            .map(|(lock, n)| LockReport::new(&lock, cell, &[run(cell, n)], &[run(cell, n)]));
        CellReport::new(cell, Noise::over(&[]), results.collect())
    };
    let cells = selection.cells.iter().map(cell).collect();
    let machine = Machine {
        cpu_model: Some("<Made> & up ".repeat(12)),
        cpus,
        ..Machine::describe().unwrap()
    };
    let quiet = Noise::over(&[]);
    Report::new(
        &args,
        selection.suite,
        machine,
        Duration::ZERO,
        quiet,
        cells,
    )
}

/// An element: its attributes, and then its text.
#[derive(Clone, Copy, Debug)]
struct Element<'a>(&'a str);

fn elements<'a>(svg: &'a str, name: &str) -> Vec<Element<'a>> {
    let all = svg.split('<').filter_map(|rest| rest.strip_prefix(name));
    all.map(Element).collect()
}

impl<'a> Element<'a> {
    fn get(self, attribute: &str) -> &'a str {
        let (_, rest) = self.0.split_once(&format!(" {attribute}=\"")).unwrap();
        rest.split_once('"').unwrap().0
    }

    fn number(self, attribute: &str) -> f64 {
        self.get(attribute).parse().unwrap()
    }

    fn text(self) -> &'a str {
        self.0.split_once('>').unwrap().1.trim()
    }

    fn points(self) -> Vec<[f64; 2]> {
        let pairs = self.get("points").split_whitespace();
        (pairs.map(|pair| pair.split_once(',').unwrap()))
            .map(|(x, y)| [x, y].map(|number| number.parse().unwrap()))
            .collect()
    }

    /// Of a text: its extent across, and its extent down.
    fn extent(self) -> [[f64; 2]; 2] {
        let size = self.number("font-size");
        let letters = self.text().replace("&apos;", "'").replace("&amp;", "&");
        let letters = letters.replace("&lt;", "<").replace("&gt;", ">").len();
        let width = letters as f64 * LETTER * size / 11.3;
        let left = self.number("x")
            - match self.get("text-anchor") {
                "start" => 0.0,
                "middle" => width / 2.0,
                _ => width,
            };
        let top = self.number("y") - size / 2.0;
        [[left, left + width], [top, top + size]]
    }
}

/// A label, in nanoseconds, operations a second or nothing.
fn value(label: &str) -> Option<f64> {
    let (number, unit) = label.split_once(' ').unwrap_or((label, ""));
    let scale = match unit {
        "" | "ns" | "/s" => 1.0,
        "us" | "k/s" => 1e3,
        "ms" | "M/s" => 1e6,
        "s" | "G/s" => 1e9,
        _ => return None,
    };
    Some(number.parse::<f64>().ok()? * scale)
}

/// Within half a pixel of four decades, and the histogram's 1%.
#[track_caller]
fn assert_near(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 0.04,
        "{found} is not {expected}"
    );
}

#[test]
fn a_bar_is_as_long_as_its_label_says_and_shows_the_figure_of_its_caption() {
    for (cell, caption, figures) in [
        ("mutex --cells mid-2", "Operations a second", [1e7, 5e6]),
        ("condvar --cells sparse", "CPU time an op", [200.0, 400.0]),
        ("mutex --cells hog", "Longest wait", [5e6, 1e7]),
        ("quick --cells server", "Median wait", [3e3, 6e3]),
        ("server --cells pool-2-half", "p99 wait", [4e4, 8e4]),
        ("mutex --cells alone", "Failed futex waits", [6.0, 12.0]),
    ] {
        let flags = format!("--locks Mutex,std --suite {cell}");
        let mut report = report(&flags, 2, |_, lock| sample(lock + 1));
        if caption.starts_with("Failed") {
            // Not every machine can stage the cell that counts calls.
            report.cells[0].headline = futexkit_workloads::Headline::FailedWaits;
            for lock in &mut report.cells[0].results {
                lock.headline_ns = lock.futex_calls.as_ref().unwrap().failed_waits;
            }
        }
        let svg = super::draw(&report).unwrap();
        let texts: Vec<_> = (elements(&svg, "text").into_iter().map(Element::text)).collect();
        let [.., found, "Mutex", first, "std", second] = texts[..] else {
            panic!("{texts:?}");
        };
        let [_, better, worse] = elements(&svg, "rect")[..] else {
            panic!("{svg}");
        };
        let ratio = better.number("width") / worse.number("width");
        let direction = if ratio > 1.0 { "longer" } else { "shorter" };
        assert!(found.starts_with(caption), "{found}");
        assert!(
            found.ends_with(&format!("{direction} is better")),
            "{found}"
        );
        assert_near(value(first).unwrap(), figures[0]);
        assert_near(value(second).unwrap(), figures[1]);
        assert_near(ratio, figures[0] / figures[1]);
    }
}

#[test]
fn doubtful_figures_are_marked() {
    let draw = |flags| {
        let mut report = report(flags, 2, |cell, lock| Sample {
            hurried: lock == 0 && cell.threads() == 4,
            ..sample(1)
        });
        report.cells[0].noise.spoilt_rounds = 1;
        super::draw(&report).unwrap()
    };
    let svg = draw("--threads 1,4");
    assert_eq!(svg.matches(", SPOILT").count(), 1);
    assert_eq!(svg.matches("under 10.0 M/s").count(), 1);
    assert_eq!(
        draw("--suite mutex --cells hog").matches("over 5.").count(),
        1
    );

    let svg = draw("--suite scale --cells tiny --locks Mutex,std");
    let mut hollow = elements(&svg, "polygon");
    hollow.retain(|marker| marker.get("fill") == "#FFFFFF");
    // In each plot, both locks at one thread and the first at four.
    assert_eq!(hollow.len(), 6);
}

#[test]
fn a_point_read_off_its_axes_is_the_figure_of_its_lock_and_threads() {
    let flags = "--suite scale --cells tiny --locks Mutex,std";
    let slowness = |threads, lock| threads * (1 + 2 * lock);
    let run = |cell: &Cell, lock| sample(slowness(cell.threads() as u64, lock));
    let svg = super::draw(&report(flags, 48, run)).unwrap();
    let threads = [1, 2, 4, 8, 16, 32, 48, 96];
    let figures: [fn(f64) -> f64; 2] = [|slow| 1e7 / slow, |slow| 4e4 * slow];
    let (before, p99) = svg.split_once("p99 wait").unwrap();
    let plots = [before.split_once("Operations a second").unwrap().1, p99];
    for (plot, figure) in plots.into_iter().zip(figures) {
        let ticks = |anchor, coordinate| -> Vec<(f64, f64)> {
            let texts = elements(plot, "text").into_iter();
            (texts.filter(|text| text.get("text-anchor") == anchor))
                .filter_map(|text| Some((text.number(coordinate), value(text.text())?)))
                .collect()
        };
        let read = |ticks: &[(f64, f64)], at: f64| {
            let (first, last) = (ticks[0], ticks[ticks.len() - 1]);
            first.1 * (last.1 / first.1).powf((at - first.0) / (last.0 - first.0))
        };
        let (across, up) = (ticks("middle", "x"), ticks("end", "y"));
        assert!(up.is_sorted_by(|low, high| low.0 > high.0 && low.1 < high.1));
        for ticks in [&across, &up] {
            (ticks.iter()).for_each(|&(at, label)| assert_near(read(ticks, at), label));
        }
        let shade = elements(plot, "rect")[0];
        assert_near(read(&across, shade.number("x")), 48.0);

        for (name, lock) in [("Mutex", 0), ("std", 1)] {
            // The legend's marker comes just before the name.
            let legend = svg.split_once(&format!("\n{name}\n")).unwrap().0;
            let colour = elements(legend, "polygon").last().unwrap().get("fill");
            let mut lines = elements(plot, "polyline").into_iter();
            let line = lines.find(|line| line.get("stroke") == colour).unwrap();
            assert_eq!(line.points().len(), threads.len());
            for ([x, y], threads) in line.points().into_iter().zip(threads) {
                assert_near(read(&across, x), threads as f64);
                assert_near(read(&up, y), figure(slowness(threads, lock) as f64));
            }
        }
    }
}

#[test]
fn waits_that_were_not_timed_get_no_plot() {
    let untimed = |_: &Cell, _| Sample {
        waits: None,
        ..sample(1)
    };
    let svg = super::draw(&report("--suite scale", 4, untimed)).unwrap();
    assert!(svg.contains("Operations a second") && !svg.contains("p99"));
}

#[test]
fn no_text_leaves_the_page_or_covers_another() {
    let suites = futexkit_workloads::SUITES
        .iter()
        .filter(|suite| suite.name != "async" || cfg!(feature = "tokio"))
        .map(|suite| (suite.name, 64));
    let sweeps = [1, 3, 43, 86, 128, 700].map(|cpus| ("scale --cells tiny,barrier", cpus));
    for (suite, cpus) in suites.chain(sweeps).chain([("scale --cells tiny-2", 2)]) {
        let run = |cell: &Cell, lock: u64| Sample {
            hurried: true,
            ..sample(1 + lock.pow(3) * cell.threads() as u64)
        };
        let report = report(&format!("--locks all --suite {suite}"), cpus, run);
        let svg = super::draw(&report).unwrap();
        assert!(svg.contains("&lt;Made&gt; &amp; up"));
        let page = elements(&svg, "svg")[0];
        let page = ["width", "height"].map(|side| page.number(side));
        let texts = elements(&svg, "text").into_iter();
        let texts: Vec<_> = texts.map(|text| (text.text(), text.extent())).collect();
        for (index, (text, own)) in texts.iter().enumerate() {
            let within = (0..2).all(|n| own[n][0] >= 0.0 && own[n][1] <= page[n]);
            assert!(within, "{suite}, {cpus} CPUs: {text} is cut off");
            for (neighbour, other) in &texts[..index] {
                let apart = (0..2).any(|n| own[n][1] <= other[n][0] || other[n][1] <= own[n][0]);
                assert!(apart, "{suite}, {cpus} CPUs: {text} covers {neighbour}");
            }
        }
    }
}
