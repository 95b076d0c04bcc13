//! Aligned tables, for a terminal or for Markdown.

use console::Alignment::{Left, Right};
use console::{measure_text_width, pad_str};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Markdown,
}

/// Lays out `rows`, the first being the header. The first `labels` columns are aligned left and
/// the rest right.
pub fn table(rows: &[Vec<String>], labels: usize, format: Format) -> String {
    let widths: Vec<usize> = (0..rows[0].len())
        .map(|column| {
            rows.iter()
                .map(|row| measure_text_width(&row[column]))
                .fold(3, usize::max)
        })
        .collect();
    let line = |row: &Vec<String>| {
        let padded: Vec<_> = (row.iter().zip(&widths).enumerate())
            .map(|(column, (text, &width))| {
                pad_str(
                    text,
                    width,
                    if column < labels { Left } else { Right },
                    None,
                )
            })
            .collect();
        match format {
            Format::Text => format!("  {}\n", padded.join("  ").trim_end()),
            Format::Markdown => format!("| {} |\n", padded.join(" | ")),
        }
    };
    let mut lines: Vec<String> = rows.iter().map(line).collect();
    if format == Format::Markdown {
        let rule = (widths.iter().enumerate())
            .map(|(column, width)| "-".repeat(width - 1) + if column < labels { "-" } else { ":" });
        lines.insert(1, line(&rule.collect()));
    }
    lines.concat()
}

/// A title over `body`, and a blank line after it.
pub fn section(title: &str, body: &str, format: Format) -> String {
    match format {
        Format::Text => format!("{title}\n{body}\n"),
        Format::Markdown => format!("**{title}**\n\n{body}\n"),
    }
}

#[test]
fn columns_line_up_around_wide_characters() {
    let rows = [["name", "n"], ["作業員", "12"]].map(|row| row.map(String::from).to_vec());
    assert_eq!(
        table(&rows, 1, Format::Text),
        "  name      n\n  作業員   12\n"
    );
}
