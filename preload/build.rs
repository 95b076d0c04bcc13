//! Compiles the frames in which a thread may be cancelled.

fn main() {
    println!("cargo::rerun-if-changed=src/wait.c");
    cc::Build::new()
        .file("src/wait.c")
        .flag("-fexceptions")
        .flag("-fasynchronous-unwind-tables")
        .flag("-fvisibility=hidden")
        .compile("wait");
}
