//! Compiles the frames in which a thread may be cancelled, and the symbol lookup.

fn main() {
    println!("cargo::rerun-if-changed=src/c");
    cc::Build::new()
        .files(["cond", "lock", "next", "sem"].map(|name| format!("src/c/{name}.c")))
        .flag("-fexceptions")
        // A cancellation may strike at any instruction, and must unwind from there to reach the
        // caller's destructors. Most linkers give PLT stubs no unwind table.
        .flag("-fasynchronous-unwind-tables")
        .flag("-fno-plt")
        // The lookup runs before a sanitizer's `strcmp` works.
        .flag("-fno-builtin")
        .flag("-fvisibility=hidden")
        .compile("frames");
}
