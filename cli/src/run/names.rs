//! What a report calls the locks and call sites of one process.

use std::collections::BTreeSet;

use futexkit_wire::Stack;

use super::files::Files;
use crate::maps::{Mapping, map_lines};
use crate::symbols::{Frame, Place, Symbols};
use crate::waits::memory::describe;
use crate::waits::with_callers;

/// How many of the program's own frames are shown for a call.
const FRAMES: usize = 4;

pub struct Names<'a> {
    symbols: &'a mut Symbols,
    mappings: Vec<Mapping>,
    stacks: Vec<Stack>,
}

impl<'a> Names<'a> {
    pub fn new(symbols: &'a mut Symbols, files: &Files) -> Self {
        let (stacks, maps) = (files.stacks(), files.maps());
        let lines: BTreeSet<_> = map_lines(&maps).collect();
        Self {
            symbols,
            mappings: lines.into_iter().filter_map(Mapping::parse).collect(),
            stacks,
        }
    }

    /// The static variable at `address`, if it is in one.
    pub fn variable(&mut self, address: u64) -> Option<String> {
        let place = self.symbols.locate(&self.mappings, address)?;
        Some((self.symbols.variable(place)).unwrap_or_else(|| place.to_string()))
    }

    pub fn mutex(&mut self, address: u64) -> String {
        (self.variable(address)).unwrap_or_else(|| format!("mutex {address:#x}"))
    }

    /// `lead` and the call at `site`, and then a line for each of its callers.
    pub fn site(&mut self, lead: &str, site: u64) -> Vec<String> {
        with_callers(lead, &self.frames(site))
    }

    /// At least one, innermost first, without the C++ library's or those that start a thread.
    pub fn frames(&mut self, site: u64) -> Vec<String> {
        let stack = self.stacks.get((site as usize).wrapping_sub(1));
        let addresses = stack.map_or(vec![site], |stack| stack.to_vec());
        let (mut own, mut wrapper) = (Vec::new(), None);
        for (depth, return_address) in addresses.into_iter().enumerate() {
            let call = return_address.saturating_sub(1);
            let Some(place) = self.symbols.locate(&self.mappings, call) else {
                own.extend((depth == 0).then(|| format!("{call:#x}")));
                break;
            };
            if own.len() >= FRAMES || depth > 0 && is_in(place, "libc.so") {
                break;
            }
            let mut frames = self.symbols.frames(place);
            if frames.is_empty() {
                frames.push(Frame {
                    function: None,
                    source: None,
                });
            }
            for frame in frames {
                match is_wrapper(&frame) || is_in(place, "libstdc++.so") {
                    true => wrapper = Some(describe(&frame, place)),
                    false => own.push(describe(&frame, place)),
                }
            }
        }
        own.truncate(FRAMES);
        if own.is_empty() {
            own.extend(wrapper.map(|name| name + " (build with -O1 -g to see its caller)"));
        }
        own
    }
}

fn is_in(place: Place<'_>, library: &str) -> bool {
    let name = place.path.file_name().unwrap_or_default();
    name.as_encoded_bytes().starts_with(library.as_bytes())
}

/// Whether the frame is the C++ library's.
fn is_wrapper(frame: &Frame) -> bool {
    match (&frame.source, &frame.function) {
        (Some((file, _)), _) => file.contains("/include/") && file.contains("/c++/"),
        (None, Some(name)) => {
            let name = name.trim_start_matches("void ");
            name.contains("__gthread_") || name.starts_with("std::")
        }
        (None, None) => false,
    }
}
