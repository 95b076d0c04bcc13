//! Where the copies of this crate in one process meet.
//!
//! A program and each library that it loads can hold a copy, with statics of its own and no
//! exported symbol. So each copy has a *slot* for one pointer, and an ELF note that leads to the
//! slot. The loader lists objects in the order of loading, and a copy fills all slots in that
//! order. So if any slot is filled the first is, whatever has been unloaded, and it decides.

use core::ffi::{c_int, c_void};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use core::{ptr, slice};

/// The note's header and name: their lengths, then its type, which is the version of what the
/// pointer leads to. The distance to the slot follows.
const NOTE: [u32; 6] = [9, 4, 2, word(b"fute"), word(b"xkit"), 0];

const fn word(bytes: &[u8; 4]) -> u32 {
    u32::from_ne_bytes(*bytes)
}

/// Emits the slot and the note. Use it in the module that calls `agree`: from a static library a
/// linker takes only the object files that something refers to.
macro_rules! announce_copy {
    () => {
        #[cfg(any(
            target_arch = "x86",
            target_arch = "x86_64",
            target_arch = "arm",
            target_arch = "aarch64",
            target_arch = "riscv32",
            target_arch = "riscv64",
            target_arch = "loongarch64",
            target_arch = "powerpc",
            target_arch = "powerpc64",
            target_arch = "s390x"
        ))]
        core::arch::global_asm!(
            ".pushsection .bss.futexkit_slot, \"aw\", %nobits",
            ".balign 8",
            "2: .zero 8",
            ".popsection",
            ".pushsection .note.futexkit, \"a\", %note",
            ".balign 4",
            ".long 9, 4, 2",
            ".asciz \"futexkit\"",
            ".balign 4, 0",
            // A distance needs no relocation, so it is right as soon as the object is mapped.
            ".long 2b - .",
            ".popsection",
        );
    };
}
pub(super) use announce_copy;

/// The pointer that all copies share. The first to ask gets it from `make`, which is told whether
/// the program itself has a copy, and may give null. Null also if the linker dropped the notes.
pub(super) fn agree(make: impl Fn(bool) -> *mut c_void) -> *mut c_void {
    let (mut agreed, mut in_program) = (None, true);
    for_each_object(&mut |object| {
        for slot in slots(object) {
            // Acquire and Release: they pair with each other, for what `make` wrote.
            let pointer = *agreed.get_or_insert_with(|| match slot.load(Acquire) {
                found if found.is_null() => {
                    let made = make(in_program);
                    (slot.compare_exchange(found, made, AcqRel, Acquire).err()).unwrap_or(made)
                }
                found => found,
            });
            if !pointer.is_null() {
                slot.store(pointer, Release);
            }
        }
        in_program = false;
    });
    agreed.unwrap_or(ptr::null_mut())
}

type Visit<'a> = &'a mut dyn FnMut(&libc::dl_phdr_info);

fn for_each_object(mut visit: Visit<'_>) {
    unsafe extern "C" fn call(object: *mut libc::dl_phdr_info, _: usize, to: *mut c_void) -> c_int {
        // SAFETY: `to` is the pointer given below, and libc lends `object` for the call.
        unsafe { (*to.cast::<Visit<'_>>())(&*object) };
        0
    }
    // SAFETY: `visit` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
}

fn slots(object: &libc::dl_phdr_info) -> impl Iterator<Item = &AtomicPtr<c_void>> {
    // SAFETY: the loader keeps an object and its headers mapped while it lends `object`.
    let headers = unsafe { slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) };
    let is_loaded = |address| {
        (headers
            .iter()
            .filter(|header| header.p_type == libc::PT_LOAD))
        .any(|load| (load.p_vaddr..load.p_vaddr + load.p_memsz).contains(&address))
    };
    let notes = headers.iter().filter(move |header| {
        header.p_type == libc::PT_NOTE && header.p_vaddr % 4 == 0 && is_loaded(header.p_vaddr)
    });
    notes.flat_map(|header| {
        let start = object.dlpi_addr.wrapping_add(header.p_vaddr) as usize;
        // SAFETY: the segment is aligned and loaded, and nothing writes to notes.
        let words: &[u32] = unsafe {
            slice::from_raw_parts(
                ptr::with_exposed_provenance(start),
                header.p_memsz as usize / 4,
            )
        };
        words
            .array_windows()
            .filter_map(|[head @ .., distance]: &[u32; 7]| {
                let from = ptr::from_ref(distance).addr();
                let slot = from.wrapping_add_signed(distance.cast_signed() as isize);
                // SAFETY: only `announce_copy` writes this note, which leads to a slot in the object.
                (*head == NOTE).then(|| unsafe { &*ptr::with_exposed_provenance(slot) })
            })
    })
}
