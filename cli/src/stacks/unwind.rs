//! Walks the stack of a sleeping thread, given only its stack pointer and code address.
//!
//! The unwind tables recover the other registers as they pass the frames that saved them. Where a
//! frame needs one sooner, the walk looks up the stack for that frame's record: a saved frame
//! pointer, and a return address that follows a call. The trail then says that it was inferred.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::machine::{self, ARM, Call, FP, RETURN, Registers, SP};
use super::memory::Memory;
use super::tables::{Rule, Tables};
use crate::maps::{Mapping, Region};
use crate::symbols::{Place, Symbols};

/// In frames. It ends a runaway recursion, or a loop in a damaged stack.
const MAX_DEPTH: usize = 256;
/// In bytes: how far to look for a frame record.
const MAX_SEARCH: u64 = 64 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Step {
    /// An address within the instruction that a function is at.
    At(u64),
    /// The start of a function that was called but left no return address, as after a tail call.
    Through(u64),
    /// The frames so far are a signal handler's, and the rest are what it interrupted.
    Signal,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Trail {
    /// Innermost first.
    pub steps: Vec<Step>,
    pub complete: bool,
    pub inferred: bool,
}

type Found = Option<Rc<(Rc<Tables>, Rule)>>;

pub struct Unwinder<'a> {
    pub symbols: &'a mut Symbols,
    regions: Vec<Region>,
    /// The regions again, each with the path by which we can read its file, or an empty one.
    pub sources: Vec<Mapping>,
    code: Memory,
    stack: Memory,
    tables: HashMap<PathBuf, Option<Rc<Tables>>>,
    rules: FxHashMap<u64, Found>,
}

impl<'a> Unwinder<'a> {
    /// For the process of `thread`, which must be live.
    pub fn open(thread: u32, symbols: &'a mut Symbols) -> Option<Self> {
        machine::SUPPORTED.then_some(())?;
        let regions = Region::all(thread);
        Some(Self {
            symbols,
            sources: Region::sources(&regions, thread),
            regions,
            code: Memory::open(thread)?,
            stack: Memory::open(thread)?,
            tables: HashMap::new(),
            rules: FxHashMap::default(),
        })
    }

    /// The file at `address`, as the process calls it.
    pub fn file(&self, address: u64) -> Option<&Path> {
        let after = (self.regions).partition_point(|it| it.range.end <= address);
        let region = self.regions.get(after)?;
        (region.range.contains(&address)).then_some(&region.mapping.path)
    }

    /// `pc` is just after the instruction in which the thread sleeps if `in_call`, or else at it.
    pub fn walk(&mut self, sp: u64, mut pc: u64, in_call: bool) -> Trail {
        self.stack.forget();
        let mut trail = Trail::default();
        let mut now = Registers::default();
        now[SP] = Some(sp);
        let mut is_after = in_call;
        while trail.steps.len() < MAX_DEPTH {
            if machine::ends_handler(&mut self.code, pc) {
                trail.steps.push(Step::Signal);
                match now[SP].and_then(|sp| machine::interrupted(&mut self.stack, sp)) {
                    Some(before) => ((now, pc), is_after) = (before, false),
                    None => break,
                }
            }
            let at = pc.saturating_sub(is_after.into());
            trail.steps.push(Step::At(at));
            let found = self.rule(at);
            if found.as_ref().is_some_and(|it| it.1.is_outermost()) {
                trail.complete = true;
                break;
            }
            let by_table = (found.as_deref())
                .and_then(|(tables, rule)| tables.apply(rule, &now, &mut self.stack))
                .filter(|caller| caller[RETURN].is_some());
            trail.inferred |= by_table.is_none();
            let Some(caller) = by_table.or_else(|| self.infer(at, &found, &now)) else {
                break;
            };
            now = caller;
            pc = machine::unsigned(now[RETURN].take().unwrap_or(0));
            is_after = true;
            if pc == 0 {
                trail.complete = found.is_some();
                break;
            }
            if let (Some(Call::To(target)), Some(found)) =
                (machine::call_before(&mut self.code, pc), found)
                && target != at - found.1.offset
                && self.rule(target).is_some_and(|it| it.1.offset == 0)
            {
                trail.steps.push(Step::Through(target));
            }
        }
        trail
    }

    /// The caller's registers, from the frame record of the function at `at`.
    fn infer(&mut self, at: u64, found: &Found, now: &Registers) -> Option<Registers> {
        let Some((tables, rule)) = found.as_deref() else {
            // Code without tables, such as a JIT's, commonly keeps the chain of records.
            let record = now[FP].filter(|&record| Some(record) >= now[SP])?;
            return self.read_record(record);
        };
        let below = rule.pushed() + machine::reserved(&mut self.code, at - rule.offset, at);
        let lowest = now[SP]?.checked_add(if ARM { 0 } else { below })?;
        for record in (lowest..lowest.checked_add(MAX_SEARCH)?).step_by(8) {
            let address = machine::unsigned(self.stack.word(record + 8)?);
            let follows_call = self.file(address).is_some()
                && machine::call_before(&mut self.code, address).is_some()
                && self.rule(address - 1).is_some();
            if follows_call || machine::ends_handler(&mut self.code, address) {
                let mut now = *now;
                now[FP] = Some(record);
                // An AArch64 leaf has no record, so this one is its caller's.
                return (tables.apply(rule, &now, &mut self.stack))
                    .filter(|caller| caller[RETURN].map(machine::unsigned) == Some(address))
                    .or_else(|| self.read_record(record));
            }
        }
        None
    }

    fn read_record(&mut self, record: u64) -> Option<Registers> {
        let end = record.checked_add(16)?;
        let mut caller = Registers::default();
        caller[FP] = self.stack.word(record);
        caller[RETURN] = Some(self.stack.word(record + 8)?);
        caller[SP] = (!ARM).then_some(end);
        Some(caller)
    }

    fn rule(&mut self, address: u64) -> Found {
        let found = self.rules.entry(address).or_insert_with(|| {
            let Place { path, address } = self.symbols.locate(&self.sources, address)?;
            let tables = self.tables.entry(path.into());
            let tables = tables.or_insert_with(|| Tables::read(path).map(Rc::new));
            let tables = tables.clone()?;
            let rule = tables.rule(address)?;
            Some(Rc::new((tables, rule)))
        });
        found.clone()
    }
}
