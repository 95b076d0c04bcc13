//! An ELF file's unwind tables, which stripping leaves in place, as gimli reads them.

use std::path::Path;

use addr2line::gimli::{
    self, BaseAddresses, CfaRule, EhFrame, EhFrameHdr, Encoding, EndianSlice, EvaluationResult,
    LittleEndian, Location, RegisterRule, UnwindContext, UnwindExpression, UnwindSection, Value,
    Vendor,
};
use object::{Object, ObjectSection};

use super::machine::{ARM, FP, RETURN, Registers, SP};
use super::memory::Memory;
use crate::debug_file;

pub struct Tables {
    frames: Vec<u8>,
    /// Empty in some static programs.
    index: Vec<u8>,
    bases: BaseAddresses,
}

/// How to get from the registers at one code address to the caller's.
pub struct Rule {
    /// How far the address is from the start of its function.
    pub offset: u64,
    frame: CfaRule<usize>,
    saved: Vec<(usize, RegisterRule<usize>)>,
    encoding: Encoding,
}

impl Tables {
    pub fn read(path: &Path) -> Option<Self> {
        let data = debug_file::open(path)?;
        let file = object::File::parse(&data).ok()?;
        let section = |name| {
            let section = file.section_by_name(name)?;
            Some((section.address(), section.data().ok()?.to_vec()))
        };
        let (frames_at, frames) = section(".eh_frame")?;
        let (index_at, index) = section(".eh_frame_hdr").unwrap_or_default();
        let bases = BaseAddresses::default().set_eh_frame(frames_at);
        Some(Self {
            frames,
            index,
            bases: bases.set_eh_frame_hdr(index_at),
        })
    }

    fn section(&self) -> EhFrame<EndianSlice<'_, LittleEndian>> {
        let mut section = EhFrame::new(&self.frames, LittleEndian);
        if ARM {
            section.set_vendor(Vendor::AArch64);
        }
        section
    }

    /// `address` is as the file numbers it.
    pub fn rule(&self, address: u64) -> Option<Rule> {
        let (section, bases, common) = (self.section(), &self.bases, EhFrame::cie_from_offset);
        let index = EhFrameHdr::new(&self.index, LittleEndian).parse(bases, 8);
        let entry = match index.as_ref().ok().and_then(|index| index.table()) {
            Some(index) => index.fde_for_address(&section, bases, address, common),
            None => section.fde_for_address(bases, address, common),
        };
        let (entry, mut context) = (entry.ok()?, UnwindContext::new());
        let row = entry.unwind_info_for_address(&section, bases, &mut context, address);
        let row = row.ok()?;
        Some(Rule {
            offset: address - entry.initial_address(),
            frame: row.cfa().clone(),
            saved: (row.registers())
                .map(|(register, rule)| (register.0.into(), rule.clone()))
                .collect(),
            encoding: entry.cie().encoding(),
        })
    }

    /// The caller's registers. `None` if the frame's place depends on one that is unknown.
    pub fn apply(&self, rule: &Rule, now: &Registers, stack: &mut Memory) -> Option<Registers> {
        let register = |register: gimli::Register| *now.get(usize::from(register.0))?;
        let evaluate = |code: &UnwindExpression<usize>, frame, stack: &mut Memory| {
            let mut run = code.get(&self.section()).ok()?.evaluation(rule.encoding);
            run.set_max_iterations(100);
            if let Some(frame) = frame {
                run.set_initial_value(frame);
            }
            let mut state = run.evaluate();
            loop {
                state = match state.ok()? {
                    EvaluationResult::Complete => break,
                    EvaluationResult::RequiresMemory { address, .. } => {
                        run.resume_with_memory(Value::Generic(stack.word(address)?))
                    }
                    EvaluationResult::RequiresRegister { register: it, .. } => {
                        run.resume_with_register(Value::Generic(register(it)?))
                    }
                    _ => return None,
                };
            }
            match run.result().first()?.location {
                Location::Address { address } => Some(address),
                _ => None,
            }
        };
        let frame = match &rule.frame {
            CfaRule::RegisterAndOffset {
                register: it,
                offset,
            } => match register(*it) {
                Some(base) => base.wrapping_add_signed(*offset),
                // AArch64's frame pointer points to where the caller's is saved.
                None if ARM => now[FP]?.wrapping_sub(rule.saved_at(FP)? as u64),
                None => return None,
            },
            CfaRule::Expression(code) => evaluate(code, None, stack)?,
        };
        let mut caller = *now;
        caller[SP] = Some(frame);
        for (number, how) in rule.saved.iter().filter(|(number, _)| *number < now.len()) {
            caller[*number] = match how {
                RegisterRule::SameValue => now[*number],
                RegisterRule::Offset(offset) => stack.word(frame.wrapping_add_signed(*offset)),
                RegisterRule::ValOffset(offset) => Some(frame.wrapping_add_signed(*offset)),
                RegisterRule::Register(other) => register(*other),
                RegisterRule::Expression(code) => {
                    evaluate(code, Some(frame), stack).and_then(|at| stack.word(at))
                }
                RegisterRule::ValExpression(code) => evaluate(code, Some(frame), stack),
                _ => None,
            };
        }
        Some(caller)
    }
}

impl Rule {
    /// Whether this is the function in which a thread starts.
    pub fn is_outermost(&self) -> bool {
        self.saved.contains(&(RETURN, RegisterRule::Undefined))
    }

    /// How many bytes of registers are saved below the frame record.
    pub fn pushed(&self) -> u64 {
        let lowest = (0..32).filter_map(|number| self.saved_at(number)).min();
        (self.saved_at(FP).zip(lowest)).map_or(0, |(record, lowest)| record.abs_diff(lowest))
    }

    fn saved_at(&self, register: usize) -> Option<i64> {
        self.saved.iter().find_map(|saved| match *saved {
            (number, RegisterRule::Offset(offset)) if number == register => Some(offset),
            _ => None,
        })
    }
}
