//! Joins the lines that a terminal has cut at its width. The start of a log shows whether one has.

use std::io::{self, Read};
use std::ops::ControlFlow;

use memchr::memmem;

use super::call::{self, Ending};
use super::input::{self, LONGEST_LINE};
use super::line::{Body, Parser};

/// In bytes: how much of a log is held back to find the width.
const SAMPLE: usize = 256 << 10;
/// In columns. Less could cut a line before the name of its call.
const NARROWEST: usize = 40;

/// Its text, unless that is too long, and its number.
type Line = (Option<Vec<u8>>, u64);

fn columns(text: &[u8]) -> usize {
    text.iter().filter(|&&byte| byte & 0xc0 != 0x80).count()
}

/// Whether strace began a line here.
fn is_start(text: &[u8]) -> bool {
    let has = |mark: &&str| memmem::find(text, mark.as_bytes()).is_some();
    Parser::default().parse(text).is_some() || ["--- SIG", "+++ ", "<... "].iter().any(has)
}

fn ending(text: &[u8]) -> Ending {
    match Parser::default().parse(text).map(|line| line.body) {
        Some(Body::Call(_, rest) | Body::Resumed(_, rest)) => call::ending(rest),
        _ => Ending::Open,
    }
}

/// Whether strace can have had nothing to add.
fn is_whole(text: &[u8]) -> bool {
    let ends = |mark: &&str| text.ends_with(mark.as_bytes());
    ends(&">") && matches!(ending(text), Ending::Returned(_, Some(_)))
        || [" ...>", " ---", " +++", " attached"].iter().any(ends)
}

/// That of strace's widest lines, if one of them is completed by what follows it.
fn width(sample: &[Line]) -> Option<usize> {
    let lines: Vec<&[u8]> = sample.iter().flat_map(|line| line.0.as_deref()).collect();
    let width = lines.iter().fold(0, |widest, line| match columns(line) {
        wider if wider > widest && is_start(line) => wider,
        _ => widest,
    });
    let is_cut = |(at, first): (usize, &&[u8])| {
        let mut joined = first.to_vec();
        for pair in lines[at..].windows(2) {
            if columns(pair[0]) + 1 < width || is_start(pair[1]) {
                break;
            }
            joined.extend(pair[1]);
        }
        match (ending(first), ending(&joined)) {
            (Ending::Returned(..), _) => !is_whole(first) && is_whole(&joined),
            (Ending::Open | Ending::Garbled, Ending::Returned(..) | Ending::Unfinished) => true,
            _ => false,
        }
    };
    let is_widest = |(_, line): &(usize, &&[u8])| columns(line) == width && is_start(line);
    let mut widest = lines.iter().enumerate().filter(is_widest);
    (width >= NARROWEST && widest.any(is_cut)).then_some(width)
}

struct Joiner<F> {
    each: F,
    width: Option<usize>,
    /// A line that reaches the margin, and the number of its first piece.
    cut: Option<(Vec<u8>, u64)>,
}

impl<F: FnMut(Option<&[u8]>, u64) -> ControlFlow<()>> Joiner<F> {
    fn begin(&mut self, sample: Vec<Line>) -> ControlFlow<()> {
        self.width = width(&sample);
        (sample.into_iter()).try_for_each(|(text, number)| self.line(text.as_deref(), number))
    }

    fn line(&mut self, text: Option<&[u8]>, number: u64) -> ControlFlow<()> {
        let (Some(width), Some(text)) = (self.width, text) else {
            self.flush()?;
            return (self.each)(text, number);
        };
        if is_start(text) {
            self.flush()?;
        }
        let (line, _) = self.cut.get_or_insert((Vec::new(), number));
        line.extend(text);
        match width.checked_sub(columns(text)) {
            _ if is_whole(line) || line.len() > LONGEST_LINE => return self.flush(),
            Some(0) => {}
            // A copy from a terminal may lack the blank at the margin.
            Some(1) => line.push(b' '),
            _ => return self.flush(),
        }
        ControlFlow::Continue(())
    }

    fn flush(&mut self) -> ControlFlow<()> {
        match self.cut.take() {
            Some((line, number)) => (self.each)(Some(&line), number),
            None => ControlFlow::Continue(()),
        }
    }
}

/// As [`input::for_each_line`], with each line whole.
pub fn for_each_line(
    source: impl Read,
    each: impl FnMut(Option<&[u8]>, u64) -> ControlFlow<()>,
) -> io::Result<()> {
    let (width, cut) = (None, None);
    let mut joiner = Joiner { each, width, cut };
    let (mut sample, mut size) = (Some(Vec::new()), 0);
    input::for_each_line(source, |text, number| {
        let Some(lines) = &mut sample else {
            return joiner.line(text, number);
        };
        lines.push((text.map(<[u8]>::to_vec), number));
        size += text.map_or(LONGEST_LINE, <[u8]>::len) + 1;
        match sample.take_if(|_| size > SAMPLE) {
            Some(lines) => joiner.begin(lines),
            None => ControlFlow::Continue(()),
        }
    })?;
    if sample.is_none_or(|lines| joiner.begin(lines).is_continue()) {
        _ = joiner.flush();
    }
    Ok(())
}
