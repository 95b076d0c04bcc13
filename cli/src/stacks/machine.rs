//! What unwinding must know of x86-64 and AArch64: registers, calls and the kernel's signal frame.

use super::memory::Memory;

pub const ARM: bool = cfg!(target_arch = "aarch64");
pub const SUPPORTED: bool = (ARM || cfg!(target_arch = "x86_64"))
    && cfg!(all(target_pointer_width = "64", target_endian = "little"));

/// By DWARF's numbers. `None` where the value is unknown.
pub type Registers = [Option<u64>; 32];
pub const FP: usize = if ARM { 29 } else { 6 };
pub const SP: usize = if ARM { 31 } else { 7 };
pub const RETURN: usize = if ARM { 30 } else { 16 };

/// A return address without the signature that AArch64 may put in its top bits.
pub fn unsigned(address: u64) -> u64 {
    if ARM {
        address & ((1 << 48) - 1)
    } else {
        address
    }
}

/// Whether `pc` is at the code through which a signal handler returns: a call of `rt_sigreturn`.
pub fn ends_handler(code: &mut Memory, pc: u64) -> bool {
    match ARM {
        true => code.word(pc) == Some(0xd400_0001_d280_1168),
        false => code.bytes(pc) == Some([0x48, 0xc7, 0xc0, 15, 0, 0, 0, 0x0f, 0x05]),
    }
}

/// The registers and the code address that a signal interrupted, from the kernel's frame at `sp`.
pub fn interrupted(stack: &mut Memory, sp: u64) -> Option<(Registers, u64)> {
    const X86_ORDER: [usize; 16] = [8, 9, 10, 11, 12, 13, 14, 15, 5, 4, 6, 3, 1, 0, 2, 7];
    let (start, count) = if ARM { (312, 32) } else { (40, 16) };
    let mut saved = |index: usize| stack.word(sp.checked_add(start + 8 * index as u64)?);
    let mut registers = Registers::default();
    for index in 0..count {
        let number = X86_ORDER.get(index).filter(|_| !ARM).unwrap_or(&index);
        registers[*number] = saved(index);
    }
    Some((registers, saved(count)?))
}

/// The instruction before a return address.
#[derive(Clone, Copy)]
pub enum Call {
    To(u64),
    Indirect,
}

/// `None` if no call ends at `address`. One through the linker's stub is followed to its end.
pub fn call_before(code: &mut Memory, address: u64) -> Option<Call> {
    let target = if ARM {
        let instruction = u32::from_le_bytes(code.bytes(address.checked_sub(4)?)?);
        if instruction & 0xfeff_f000 == 0xd63f_0000 {
            return Some(Call::Indirect);
        }
        (instruction >> 26 == 0b100101).then_some(())?;
        (address - 4).wrapping_add_signed(((instruction << 6) as i32 >> 4).into())
    } else {
        let bytes: [u8; 7] = code.bytes(address.checked_sub(7)?)?;
        match bytes {
            [_, _, 0xe8, offset @ ..] => relative(address, offset),
            [_, 0xff, 0x15, offset @ ..] => code.word(relative(address, offset))?,
            _ => {
                let is_call = |pair: &[u8]| pair[0] == 0xff && pair[1] & 0x38 == 0x10;
                return bytes.windows(2).any(is_call).then_some(Call::Indirect);
            }
        }
    };
    Some(Call::To(behind_stub(code, target).unwrap_or(target)))
}

fn relative(address: u64, offset: [u8; 4]) -> u64 {
    address.wrapping_add_signed(i32::from_le_bytes(offset).into())
}

fn behind_stub(code: &mut Memory, stub: u64) -> Option<u64> {
    let slot = if ARM {
        // adrp x16, page; ldr x17, [x16, offset]
        let pair = code.word(stub)?;
        (pair & 0xffc0_03ff_9f00_001f == 0xf940_0211_9000_0010).then_some(())?;
        let pages = ((pair >> 5 & 0x7ffff) << 2 | pair >> 29 & 3) as i64;
        (stub & !0xfff).wrapping_add_signed(pages << 43 >> 31) | ((pair >> 42 & 0x1ff) * 8)
    } else {
        // [endbr64] [bnd] jmp [rip + offset]
        let bytes: [u8; 11] = code.bytes(stub)?;
        let rest = bytes.strip_prefix(b"\xf3\x0f\x1e\xfa").unwrap_or(&bytes);
        let rest = rest.strip_prefix(b"\xf2").unwrap_or(rest);
        let rest = rest.strip_prefix(b"\xff\x25")?;
        relative(stub + (15 - rest.len()) as u64, *rest.first_chunk()?)
    };
    code.word(slot)
}

/// How many bytes the prologue of the function at `start` sets aside for its variables, below its
/// frame record. It has run up to `pc`. Zero if that cannot be told.
pub fn reserved(code: &mut Memory, start: u64, pc: u64) -> u64 {
    let Some(bytes) = code.bytes::<64>(start).filter(|_| !ARM) else {
        return 0;
    };
    let run = pc.saturating_sub(start).min(64) as usize;
    let size = (0..run).find_map(|at| match bytes[at..] {
        // sub rsp, size; add rsp, -128
        [0x48, 0x83, 0xec, size @ ..0x80, ..] => Some(size.into()),
        [0x48, 0x81, 0xec, a, b, c, 0, ..] => Some(u32::from_le_bytes([a, b, c, 0]).into()),
        [0x48, 0x83, 0xc4, 0x80, ..] => Some(128),
        _ => None,
    });
    size.unwrap_or(0)
}
