//! What all charts share: the page with its header, and text. Lengths are in pixels.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::bench::report::Report;

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub type Point = (i32, i32);

pub const MARGIN: i32 = 16;
/// From one line of small text to the next.
pub const LINE: i32 = 16;
/// The average width of small text's letters in a wide font. The viewer chooses the font.
pub const LETTER: f64 = 6.3;

pub const BLUE: RGBColor = RGBColor(0x1f, 0x6f, 0xc5);
const INK: RGBColor = RGBColor(0x1c, 0x21, 0x28);

/// A size and a colour.
#[derive(Clone, Copy)]
pub struct Font(u32, RGBColor);

const TITLE: Font = Font(20, INK);
pub const HEADING: Font = Font(17, INK);
pub const LABEL: Font = Font(14, INK);
pub const NOTE: Font = Font(14, RGBColor(0x59, 0x63, 0x6e));

impl Font {
    /// `at` is level with the middle of the text.
    pub fn write(self, area: &Area, text: &str, at: Point, anchor: HPos) -> anyhow::Result<()> {
        let style = TextStyle::from(("sans-serif", self.0))
            .color(&self.1)
            .pos(Pos::new(anchor, VPos::Center));
        Ok(area.draw_text(text, &style, at)?)
    }

    /// One line below the other.
    pub fn write_lines(self, area: &Area, lines: &[String], (x, y): Point) -> anyhow::Result<()> {
        (lines.iter().zip(0..))
            .try_for_each(|(line, index)| self.write(area, line, (x, y + LINE * index), HPos::Left))
    }
}

/// Breaks small text at spaces, into lines that fit `width`.
pub fn wrap(text: &str, width: i32) -> Vec<String> {
    let most = (f64::from(width) / LETTER) as usize;
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < most => *line += &format!(" {word}"),
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

/// The report's title, its machine and `key`, above what `body` draws in an area of the given size.
pub fn page(
    report: &Report,
    key: &[&str],
    (width, height): Point,
    body: impl FnOnce(&Area) -> anyhow::Result<()>,
) -> anyhow::Result<String> {
    // It is mostly capitals and digits, which are wider.
    let mut notes = wrap(&report.machine.one_line(), width * 5 / 6);
    notes.extend(key.iter().flat_map(|text| wrap(text, width)));
    let header = 44 + LINE * notes.len() as i32 + MARGIN;
    let size = ((width + 2 * MARGIN) as u32, (header + height) as u32);
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        TITLE.write(&area, &report.title(), (MARGIN, 22), HPos::Left)?;
        NOTE.write_lines(&area, &notes, (MARGIN, 44))?;
        body(&area.margin(header, 0, MARGIN, 0))?;
        area.present()?;
    }
    Ok(svg)
}
