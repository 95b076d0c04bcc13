//! The callers of a lock call, from the `.eh_frame` tables that C++ exceptions use too.
//!
//! libgcc's unwinder will not do: it takes microseconds, and once a JIT has registered code it
//! locks a pthread mutex and calls `malloc`. This one takes no lock and remembers each frame's
//! layout. It stops at a signal frame or code without a table, and before glibc 2.35 at once.

use std::arch::naked_asm;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{ptr, slice};

use futexkit_wire::Stack;
use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, NativeEndian, Register, RegisterRule,
    UnwindContext, UnwindContextStorage, UnwindSection, UnwindTableRow, Vendor,
};

use super::aside::aside;

/// DWARF's numbers for the stack and frame pointers.
const SP: Register = Register(if cfg!(target_arch = "x86_64") { 7 } else { 31 });
const FP: Register = Register(if cfg!(target_arch = "x86_64") { 6 } else { 29 });

/// AArch64 may sign a return address in the bits above these.
const ADDRESS: u64 = (1 << 48) - 1;
/// The least page size, in bytes.
const PAGE: u64 = 4096;
/// How many frames of this library may lie above the program's call.
const OWN_FRAMES: usize = 12;

/// glibc's `struct dl_find_object`, with room to spare.
#[repr(C)]
#[derive(Default)]
struct Object {
    flags_range_and_link_map: [u64; 4],
    eh_frame_hdr: u64,
    reserved: [u64; 11],
}

type FindObject = unsafe extern "C" fn(u64, *mut Object) -> c_int;

static FIND_OBJECT: OnceLock<FindObject> = OnceLock::new();

/// Call once, at start-up. A lookup may allocate.
pub(super) fn start() {
    // SAFETY: the name is a C string, and this is the function's signature in <dlfcn.h>.
    unsafe {
        let found = libc::dlsym(libc::RTLD_NEXT, c"_dl_find_object".as_ptr());
        match std::mem::transmute::<*mut c_void, Option<FindObject>>(found) {
            Some(find) => _ = FIND_OBJECT.set(find),
            // The error is not the program's to find.
            None => _ = libc::dlerror(),
        }
    }
}

/// A frame, at a call that it makes.
#[repr(C)]
#[derive(Default)]
struct Frame {
    pc: u64,
    sp: u64,
    fp: u64,
    /// Where `fp` was saved, or zero if it is still in its register.
    fp_address: u64,
}

/// Describes its caller.
#[unsafe(naked)]
extern "C" fn here(_: &mut Frame) {
    #[cfg(target_arch = "x86_64")]
    naked_asm!(
        "mov rax, [rsp]; mov [rdi], rax",
        "lea rax, [rsp + 8]; mov [rdi + 8], rax",
        "mov [rdi + 16], rbp",
        "ret",
    );
    #[cfg(target_arch = "aarch64")]
    naked_asm!(
        "mov x1, sp",
        "stp x30, x1, [x0]",
        "str x29, [x0, #16]",
        "ret"
    );
}

/// Where a frame keeps its caller's registers. All zero if that is not known.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Layout {
    /// The caller's stack pointer is this many bytes above ours, or if the lowest bit is set,
    /// one less above our frame pointer.
    size: u32,
    /// In words from there. A frame pointer that is not saved has zero.
    pc: i16,
    fp: i16,
}

struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    type Rules = [(Register, RegisterRule<usize>); 24];
    type Stack = [UnwindTableRow<usize, Self>; 3];
}

impl Layout {
    /// One that has outlived its library gives wrong frames, but no bad access.
    #[inline]
    fn at(pc: u64) -> Self {
        /// A layout, and its exclusive or with its address. Relaxed: a torn pair matches nothing.
        static KNOWN: [[AtomicU64; 2]; 8192] = [const { [const { AtomicU64::new(0) }; 2] }; _];
        let [layout, check] = &KNOWN[(pc ^ pc >> 13) as usize % KNOWN.len()];
        let mut bits = layout.load(Relaxed);
        if bits ^ check.load(Relaxed) != pc {
            // SAFETY: a layout has no padding.
            bits = unsafe { std::mem::transmute::<Self, u64>(Self::read(pc).unwrap_or_default()) };
            layout.store(bits, Relaxed);
            check.store(bits ^ pc, Relaxed);
        }
        // SAFETY: any bits are a layout.
        unsafe { std::mem::transmute::<u64, Self>(bits) }
    }

    #[cold]
    #[inline(never)]
    fn read(return_address: u64) -> Option<Self> {
        let (call, mut object) = (return_address.wrapping_sub(1), Object::default());
        // SAFETY: `object` is writable, and any address may be asked about.
        let is_found = unsafe { FIND_OBJECT.get()?(call, &mut object) } == 0;
        let at = Some(object.eh_frame_hdr).filter(|&at| is_found && at != 0)?;
        // SAFETY: a library with a frame on our stack stays loaded. Each range below is one
        // that the library's own tables give.
        let bytes = |start: u64, length: u64| unsafe {
            slice::from_raw_parts(
                ptr::with_exposed_provenance(start as usize),
                length as usize,
            )
        };
        let number = |at| Some(u64::from(u32::from_ne_bytes(*bytes(at, 4).first_chunk()?)));

        // What every linker writes: a 32-bit count at byte 8, and then pairs of 32-bit offsets.
        (bytes(at, 4) == [1, 0x1b, 0x03, 0x3b]).then_some(())?;
        let bases = BaseAddresses::default().set_eh_frame_hdr(at);
        let header = EhFrameHdr::new(bytes(at, 12 + 8 * number(at + 8)?), NativeEndian);
        let header = header.parse(&bases, 8).ok()?;
        let start = header.eh_frame_ptr().direct().ok()?;
        let entry = header.table()?.lookup(call, &bases).ok()?.direct().ok()?;
        // An entry starts with its length, and refers only to earlier ones.
        let offset = entry.checked_sub(start)?;
        let mut section = EhFrame::new(bytes(start, offset + 4 + number(entry)?), NativeEndian);
        if cfg!(target_arch = "aarch64") {
            section.set_vendor(Vendor::AArch64);
        }
        let (bases, offset) = (bases.set_eh_frame(start), (offset as usize).into());
        let entry = section.fde_from_offset(&bases, offset, EhFrame::cie_from_offset);
        let (entry, mut context) = (entry.ok()?, UnwindContext::<_, OnStack>::new_in());
        let row = entry.unwind_info_for_address(&section, &bases, &mut context, call);
        Self::of(row.ok()?, entry.cie().return_address_register())
    }

    fn of(row: &UnwindTableRow<usize, OnStack>, pc: Register) -> Option<Self> {
        let saved = |register| match row.register(register) {
            Some(RegisterRule::Offset(bytes)) => i16::try_from(bytes / 8).ok(),
            None | Some(RegisterRule::SameValue) => Some(0),
            _ => None,
        };
        let CfaRule::RegisterAndOffset {
            register: base @ (SP | FP),
            offset,
        } = *row.cfa()
        else {
            return None;
        };
        Some(Self {
            size: u32::try_from(offset).ok()? | u32::from(base == FP),
            pc: saved(pc)?,
            fp: saved(FP)?,
        })
    }
}

/// How many stacks with one hash are remembered.
const WAYS: usize = 4;

/// One thread's unwinder.
#[derive(Default)]
pub(super) struct Unwinder {
    pages: Pages,
    /// By hash of the caller and the stack pointer. Checking one is much quicker than unwinding.
    recent: [[Trace; WAYS]; 7],
    /// Picks the trace that a new one replaces.
    misses: usize,
    /// Where the search under way starts. It is here to spare the program's stack.
    frame: Frame,
    caller: u64,
}

#[derive(Default)]
struct Trace {
    sp: u64,
    caller: u64,
    /// The words that led to the stack, in the order of their use, and then zeros. Each tells
    /// where the next is, so a check that stops at the first change reads only live frames.
    /// The other stack of a coroutine may have been unmapped since.
    trail: [Word; 2 * size_of::<Stack>() / 8],
    site: u64,
}

/// Part of a frame, as it was read.
#[derive(Clone, Copy, Default)]
struct Word {
    address: u64,
    value: u64,
}

impl Unwinder {
    /// The site that `number` gives, or gave, to the stack of the program's call that is under
    /// way. `caller` is that call's return address.
    #[inline]
    pub(super) fn site(&mut self, caller: u64, number: impl FnOnce(&Stack) -> u64) -> u64 {
        here(&mut self.frame);
        self.caller = caller;
        self.recall()
            .unwrap_or_else(|| aside(move || self.unwind(number)))
    }

    fn set(&self) -> usize {
        let hash = (self.caller ^ self.frame.sp).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
        hash as usize % self.recent.len()
    }

    #[inline(never)]
    fn recall(&mut self) -> Option<u64> {
        let start = (self.frame.sp, self.caller);
        let found = self.recent[self.set()].iter().find(|trace| {
            let mut trail = trace.trail.iter().take_while(|word| word.address != 0);
            (trace.sp, trace.caller) == start
                && trail.all(|word| self.pages.word(word.address) == Some(word.value))
        });
        found.map(|trace| trace.site)
    }

    fn unwind(&mut self, number: impl FnOnce(&Stack) -> u64) -> u64 {
        self.misses += 1;
        let trace = &mut self.recent[self.set()][self.misses % WAYS];
        let frame = std::mem::take(&mut self.frame);
        *trace = self.pages.trace(frame, self.caller, number);
        trace.site
    }
}

/// The pages that a thread has found readable. Tables can be wrong, as they often are for
/// assembly, and that must not crash the program.
#[derive(Default)]
struct Pages([u64; 16]);

impl Pages {
    fn trace(
        &mut self,
        mut frame: Frame,
        caller: u64,
        number: impl FnOnce(&Stack) -> u64,
    ) -> Trace {
        let mut trace = Trace {
            sp: frame.sp,
            caller,
            ..Trace::default()
        };
        let (mut stack, mut length) = (Stack::default(), 0);
        stack[0] = caller;
        if FIND_OBJECT.get().is_some() {
            let mut outwards = std::iter::from_fn(|| self.step(&mut frame));
            let is_caller = |(_, pc): &(_, Word)| pc.value & ADDRESS == caller;
            // Our own frames have fixed sizes.
            let first = (outwards.by_ref().take(OWN_FRAMES)).find(is_caller);
            let frames = first.map(|(_, pc)| [(None, pc)].into_iter().chain(outwards));
            for (place, (base, pc)) in stack.iter_mut().zip(frames.into_iter().flatten()) {
                *place = pc.value & ADDRESS;
                for word in base.into_iter().chain([pc]) {
                    if word.address == 0 {
                        // A register cannot be checked later, so nothing will match.
                        trace.sp = 0;
                    }
                    trace.trail[length] = word;
                    length += 1;
                }
            }
        }
        trace.site = number(&stack);
        trace
    }

    /// Moves `frame` to its caller. Returns the frame pointer if that showed the way, and the
    /// return address.
    #[inline]
    fn step(&mut self, frame: &mut Frame) -> Option<(Option<Word>, Word)> {
        let layout = Some(Layout::at(frame.pc)).filter(|layout| layout.pc != 0)?;
        let base = (layout.size & 1 != 0).then_some(Word {
            address: frame.fp_address,
            value: frame.fp,
        });
        let start = base.map_or(frame.sp, |fp| fp.value);
        frame.sp = start.checked_add((layout.size & !1).into())?;
        let slot = |words: i16| frame.sp.wrapping_add_signed(i64::from(words) * 8);
        if layout.fp != 0 {
            frame.fp_address = slot(layout.fp);
            frame.fp = self.word(frame.fp_address)?;
        }
        let address = slot(layout.pc);
        let value = self.word(address)?;
        frame.pc = value & ADDRESS;
        (frame.pc != 0).then_some((base, Word { address, value }))
    }

    #[inline]
    fn word(&mut self, address: u64) -> Option<u64> {
        let page = address / PAGE;
        let known = &mut self.0[page as usize % 16];
        if page == 0 || !address.is_multiple_of(8) || *known != page && !is_readable(address) {
            return None;
        }
        *known = page;
        // SAFETY: the word is aligned, and its page was readable when this thread last asked.
        Some(unsafe { ptr::with_exposed_provenance::<u64>(address as usize).read_volatile() })
    }
}

/// The kernel reads a signal mask before it looks at what it is to do with it.
#[cold]
fn is_readable(address: u64) -> bool {
    const NO_SUCH_OPERATION: c_int = -1;
    // SAFETY: the call fails either way, and changes nothing.
    unsafe {
        libc::syscall(
            libc::SYS_rt_sigprocmask,
            NO_SUCH_OPERATION,
            address,
            0usize,
            8usize,
        )
    };
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EINVAL)
}
