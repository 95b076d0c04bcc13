//! Names for the addresses of another process, from the ELF files that it had mapped.
//!
//! The names come from those files: escape them before they reach a terminal.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use addr2line::Loader;
use object::{Object, ObjectSegment, ObjectSymbol, SymbolKind};

use crate::debug_file;
use crate::maps::Mapping;

/// An address as an ELF file numbers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place<'a> {
    pub path: &'a Path,
    pub address: u64,
}

impl fmt::Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.path.file_name().unwrap_or_default();
        write!(f, "{}+{:#x}", name.display(), self.address)
    }
}

/// One function at a code address, which may have been inlined there.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub function: Option<String>,
    /// The source file and line.
    pub source: Option<(String, u32)>,
}

/// Reads each file once. One that is missing or not ELF has no names.
#[derive(Default)]
pub struct Symbols(HashMap<PathBuf, Option<Elf>>);

struct Elf {
    /// The addresses of each loaded segment, and its offset in the file.
    segments: Vec<(Range<u64>, u64)>,
    variables: Table,
    functions: Table,
    /// The file that has the DWARF: a separate one, or else this one.
    dwarf: PathBuf,
    /// Loaded on first use.
    debug: Option<Option<Loader>>,
}

/// Mangled names, in order of address.
type Table = Vec<(Range<u64>, String)>;

impl Symbols {
    /// Finds the file whose image holds `address`, its zero-filled end included. `mappings` may
    /// be in any order, and must have the lowest mapping of that image.
    pub fn locate<'a>(&mut self, mappings: &'a [Mapping], address: u64) -> Option<Place<'a>> {
        let below = || mappings.iter().filter(|mapping| mapping.start <= address);
        let path = &below().max_by_key(|mapping| mapping.start)?.path;
        let segments = &self.elf(path)?.segments;
        let (first, first_offset) = segments.first()?;
        // Segments may share a page of the file, so only the first one tells where the image is.
        below()
            .filter(|mapping| mapping.path == *path && mapping.offset <= *first_offset)
            .filter_map(|mapping| {
                let into_image =
                    (address - mapping.start).checked_sub(first_offset - mapping.offset);
                into_image?.checked_add(first.start)
            })
            .filter(|address| segments.iter().any(|(range, _)| range.contains(address)))
            .max()
            .map(|address| Place { path, address })
    }

    /// The static variable at `place`: `name`, or `name+0x28`.
    pub fn variable(&mut self, place: Place<'_>) -> Option<String> {
        let (name, offset) = look_up(&self.elf(place.path)?.variables, place.address)?;
        Some(match offset {
            0 => name,
            _ => format!("{name}+{offset:#x}"),
        })
    }

    /// The functions at `place`, innermost first. Subtract one from a return address.
    pub fn frames(&mut self, place: Place<'_>) -> Vec<Frame> {
        let Some(elf) = self.elf(place.path) else {
            return Vec::new();
        };
        let debug = elf.debug.get_or_insert_with(|| {
            Loader::new_with_sup(&elf.dwarf, debug_file::supplement(&elf.dwarf)).ok()
        });
        let mut frames = Vec::new();
        if let Some(Ok(mut found)) = debug.as_ref().map(|debug| debug.find_frames(place.address)) {
            while let Ok(Some(frame)) = found.next() {
                frames.push(Frame {
                    function: (frame.function).and_then(|name| Some(name.demangle().ok()?.into())),
                    source: (frame.location).and_then(|at| Some((at.file?.into(), at.line?))),
                });
            }
        }
        let function = look_up(&elf.functions, place.address).map(|(name, _)| name);
        match frames.last_mut() {
            Some(outermost) => outermost.function = outermost.function.take().or(function),
            None if function.is_some() => frames.push(Frame {
                function,
                source: None,
            }),
            None => {}
        }
        frames
    }

    /// The function at `place`, by the alias that its callers are likeliest to have written.
    pub fn function(&mut self, place: Place<'_>) -> Option<String> {
        let table = &self.elf(place.path)?.functions;
        let below = &table[..table.partition_point(|(range, _)| range.start <= place.address)];
        let start = below.last()?.0.start;
        (below.iter().rev())
            .take_while(|(range, _)| range.start == start)
            .filter(|(range, _)| range.contains(&place.address))
            .filter_map(|(_, name)| name.split('@').next())
            .min_by_key(|name| (name.starts_with('_'), name.len()))
            .map(demangle)
    }

    fn elf(&mut self, path: &Path) -> Option<&mut Elf> {
        let entry = self.0.entry(path.into());
        entry.or_insert_with(|| Elf::read(path)).as_mut()
    }
}

impl Elf {
    fn read(path: &Path) -> Option<Self> {
        let data = debug_file::open(path)?;
        let file = object::File::parse(&data).ok()?;
        let dwarf = debug_file::separate(path, &file);
        let debug_data = dwarf.as_deref().and_then(debug_file::open);
        let debug = (debug_data.as_ref()).and_then(|data| object::File::parse(data).ok());
        let span = |start: u64, size| start..start.saturating_add(size);
        let table = |kind| {
            let mut table: Table = (debug.iter().flat_map(|debug| debug.symbols()))
                .chain(file.symbols())
                .chain(file.dynamic_symbols())
                .filter(|symbol| symbol.kind() == kind && symbol.size() > 0)
                .filter_map(|s| Some((span(s.address(), s.size()), s.name().ok()?.into())))
                .collect();
            table.sort_by_key(|(range, _)| range.start);
            table
        };
        Some(Self {
            segments: (file.segments())
                .map(|segment| {
                    (
                        span(segment.address(), segment.size()),
                        segment.file_range().0,
                    )
                })
                .collect(),
            variables: table(SymbolKind::Data),
            functions: table(SymbolKind::Text),
            dwarf: dwarf.unwrap_or_else(|| path.into()),
            debug: None,
        })
    }
}

/// The demangled name of the symbol that covers `address`, and how far into it that is.
fn look_up(table: &Table, address: u64) -> Option<(String, u64)> {
    let (range, name) =
        table[..table.partition_point(|(range, _)| range.start <= address)].last()?;
    (address < range.end).then(|| (demangle(name), address - range.start))
}

fn demangle(name: &str) -> String {
    // Without its prefix, a C name such as `m` would be read as a C++ type.
    match name.starts_with("_Z") || name.starts_with("_R") {
        true => addr2line::demangle_auto(name.into(), None).into(),
        false => name.into(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;

    use super::*;
    use crate::maps::map_lines;

    static ZEROED: [AtomicU64; 4096] = [const { AtomicU64::new(0) }; _];

    #[test]
    fn own_statics_and_functions_are_named_and_the_heap_is_not() {
        let maps = std::fs::read("/proc/self/maps").unwrap();
        let mappings: Vec<_> = map_lines(&maps).filter_map(Mapping::parse).collect();
        let mut symbols = Symbols::default();

        let place = symbols.locate(&mappings, ZEROED[4095].as_ptr() as u64);
        let name = symbols.variable(place.unwrap()).unwrap();
        assert!(name.ends_with("tests::ZEROED+0x7ff8"), "{name}");

        let place = symbols.locate(&mappings, look_up as *const () as u64);
        let frame = symbols.frames(place.unwrap()).pop().unwrap();
        assert!(frame.function.unwrap().ends_with("look_up"));

        assert_eq!(symbols.locate(&mappings, maps.as_ptr() as u64), None);
    }
}
