//! Thread-local storage that never calls `malloc`.
//!
//! On x86-64 a shared library reaches its thread-locals through `__tls_get_addr`, and after a
//! `dlopen` glibc's may allocate. A contended lock inside the allocator must not. Stable Rust
//! cannot ask for the initial-exec model, so this library links to a private version, which
//! finds our block from one initial-exec variable. AArch64's descriptors need no such help.

std::arch::global_asm!(
    ".pushsection .tbss, \"awT\", @nobits",
    "futexkit_tls_anchor: .zero 1",
    ".popsection",
    ".pushsection .text",
    ".globl __tls_get_addr",
    ".hidden __tls_get_addr",
    ".type __tls_get_addr, @function",
    // The argument points at a module, which is ours, and an offset into its block.
    "__tls_get_addr:",
    ".cfi_startproc",
    "movq futexkit_tls_anchor@gottpoff(%rip), %rax",
    "addq %fs:0, %rax",
    "subq $futexkit_tls_anchor@dtpoff, %rax",
    "addq 8(%rdi), %rax",
    "ret",
    ".cfi_endproc",
    ".popsection",
    options(att_syntax),
);
