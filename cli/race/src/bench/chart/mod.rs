//! The report as an SVG.

mod bars;
mod canvas;
mod lines;
#[cfg(test)]
mod tests;

use futexkit_workloads::SCALE;

use super::report::Report;

pub fn draw(report: &Report) -> anyhow::Result<String> {
    match report.settings.suite {
        SCALE => lines::draw(report),
        _ => bars::draw(report),
    }
}
