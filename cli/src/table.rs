//! Aligned tables, for a terminal or for Markdown.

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
                .map(|row| row[column].chars().count())
                .fold(3, usize::max)
        })
        .collect();
    let line = |row: &Vec<String>| {
        let padded: Vec<String> = (row.iter().zip(&widths).enumerate())
            .map(|(column, (text, &width))| {
                if column < labels {
                    format!("{text:<width$}")
                } else {
                    format!("{text:>width$}")
                }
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
