//! Names for the steps of a trail.

use std::fmt;
use std::path::Path;

use serde::Serialize;

use super::unwind::{Step, Unwinder};

/// One function in a stack. Its names are the program's: escape them before they reach a terminal.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Frame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// The program or library.
    pub module: Option<String>,
    /// In hexadecimal, as the module numbers it, or else as the process does.
    pub address: String,
    /// Whether it was inlined into the next frame.
    pub inlined: bool,
    /// Whether a signal interrupted it, so that the frames before it are the handler's.
    pub interrupted: bool,
}

impl Frame {
    pub fn module_name(&self) -> &str {
        let module = self.module.as_deref().unwrap_or_default();
        module.rsplit('/').next().unwrap_or_default()
    }

    /// The function without its type arguments, which can fill a screen.
    pub fn short_name(&self) -> String {
        let name = self.function.as_deref().unwrap_or_default();
        let (mut short, mut depth, mut last) = (String::new(), 0, ' ');
        for (at, c) in name.char_indices() {
            match c {
                '<' if depth > 0
                    || last == '}'
                    || last.is_alphanumeric() && !short.ends_with("operator") =>
                {
                    depth += 1;
                }
                '<' if last == ':' && !name[at..].starts_with("<impl ") => {
                    short.truncate(short.trim_end_matches(':').len());
                    depth += 1;
                }
                '>' if depth > 0 && last != '-' => depth -= 1,
                _ if depth == 0 => short.push(c),
                _ => {}
            }
            last = c;
        }
        short
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.function.is_some() {
            write!(f, "{} at ", self.short_name())?;
        }
        match (&self.file, self.line, &self.module) {
            (Some(file), Some(line), _) => {
                // Rust's own sources are under /rustc/COMMIT/.
                let in_rust = file
                    .strip_prefix("/rustc/")
                    .and_then(|it| it.split_once('/'));
                let file = Path::new(in_rust.map_or(&**file, |(_, rest)| rest));
                let here = std::env::current_dir().ok().filter(|it| it != "/");
                let file = (here.and_then(|it| file.strip_prefix(it).ok())).unwrap_or(file);
                write!(f, "{}:{line}", file.display())
            }
            (.., Some(_)) => write!(f, "{}+{}", self.module_name(), self.address),
            _ => write!(f, "{}", self.address),
        }
    }
}

/// Innermost first.
pub fn name(steps: &[Step], unwinder: &mut Unwinder<'_>) -> Vec<Frame> {
    let mut frames: Vec<Frame> = Vec::new();
    let mut interrupted = false;
    for &step in steps {
        let (Step::At(address) | Step::Through(address)) = step else {
            interrupted = true;
            continue;
        };
        let module = unwinder.file(address).map(|it| it.display().to_string());
        let place = unwinder.symbols.locate(&unwinder.sources, address);
        let bare = Frame {
            function: place.and_then(|place| unwinder.symbols.function(place)),
            module,
            address: format!("{:#x}", place.map_or(address, |place| place.address)),
            ..Frame::default()
        };
        let found = match (step, place) {
            (Step::At(_), Some(place)) => unwinder.symbols.frames(place),
            _ => Vec::new(),
        };
        let mut here: Vec<_> = (found.into_iter())
            .map(|frame| Frame {
                function: frame.function,
                line: frame.source.as_ref().map(|source| source.1),
                file: frame.source.map(|source| source.0),
                inlined: true,
                ..bare.clone()
            })
            .collect();
        let mut outermost = here.pop().unwrap_or_else(|| bare.clone());
        outermost.inlined = false;
        // DWARF has libc's internal aliases, and with only line tables it lacks Rust's paths.
        if !outermost.short_name().contains("::") {
            outermost.function = bare.function.as_deref().map(whole).or(outermost.function);
        }
        let is_same = |last: &Frame| last.function == outermost.function;
        if matches!(step, Step::Through(_)) && frames.last().is_some_and(is_same) {
            continue;
        }
        here.push(outermost);
        here[0].interrupted = std::mem::take(&mut interrupted);
        frames.extend(here);
    }
    frames
}

/// The function of which the compiler made `symbol` a part or a copy, such as `main.cold`.
fn whole(symbol: &str) -> String {
    symbol.split('.').next().unwrap_or(symbol).into()
}
