//! Builds the preload library, in release whatever the profile, for `futexkit run` to embed,
//! and the stub that loads it.
//!
//! Stable cargo cannot depend on another package's cdylib, so a nested cargo builds it.

use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const LIBRARY: &str = "libfutexkit_preload.so";
const STUB: &str = "stub.so";

/// Where the preload knows the layout of glibc's mutex.
const ARCHITECTURES: [&str; 2] = ["x86_64", "aarch64"];

/// What cargo's list of sources leaves out.
const MANIFESTS: [&str; 4] = [
    "Cargo.lock",
    "Cargo.toml",
    "preload/Cargo.toml",
    "sys/Cargo.toml",
];

fn variable(name: &str) -> PathBuf {
    env::var_os(name)
        .unwrap_or_else(|| panic!("cargo did not set {name}"))
        .into()
}

fn main() {
    let (out, target) = (variable("OUT_DIR"), variable("TARGET"));
    if variable("CARGO_CFG_TARGET_ENV") != Path::new("gnu")
        || variable("CARGO_CFG_TARGET_POINTER_WIDTH") != Path::new("64")
        || !ARCHITECTURES
            .map(PathBuf::from)
            .contains(&variable("CARGO_CFG_TARGET_ARCH"))
    {
        // `futexkit run` takes an empty library to mean that this target has none.
        for name in [LIBRARY, STUB] {
            fs::write(out.join(name), []).expect("cannot write to OUT_DIR");
        }
        println!("cargo::rustc-env=PRELOAD_FILE={LIBRARY}");
        return println!("cargo::rerun-if-changed=build.rs");
    }
    let root = variable("CARGO_MANIFEST_DIR").join("..");
    // OUT_DIR is PROFILE/build/PACKAGE/out. The outer cargo holds PROFILE's lock, so go beside it.
    let target_dir = out
        .ancestors()
        .nth(4)
        .unwrap_or(&out)
        .join("embedded-preload");

    let status = Command::new(variable("CARGO"))
        .args([
            "build",
            "--release",
            "--locked",
            "--package",
            "futexkit-preload",
            "--target",
        ])
        .arg(&target)
        .current_dir(&root)
        .env("CARGO_TARGET_DIR", &target_dir)
        .env("CARGO_BUILD_BUILD_DIR", &target_dir)
        // Empty outranks every other source of flags: `--cfg loom` must not reach the library.
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        .env("CARGO_INCREMENTAL", "0")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cannot start cargo");
    assert!(
        status.success(),
        "cannot build {LIBRARY}: cargo's messages are above"
    );

    let built = target_dir.join(target).join("release").join(LIBRARY);
    fs::copy(&built, out.join(LIBRARY)).expect("cannot copy the preload library");
    build_stub(&out);
    for path in sources(&built)
        .into_iter()
        .chain(MANIFESTS.map(PathBuf::from))
    {
        println!("cargo::rerun-if-changed={}", root.join(path).display());
    }
}

/// The stub defines and needs nothing, so any loader accepts it. Its `DT_AUXILIARY` names the
/// library beside it, which glibc loads in the stub's place in the search order, and musl ignores.
fn build_stub(out: &Path) {
    // The hash only keeps versions apart.
    let mut hash = DefaultHasher::new();
    hash.write(&fs::read(out.join(LIBRARY)).expect("cannot read the preload library"));
    let file = format!("libfutexkit_preload-{:016x}.so", hash.finish());
    let status = (cc::Build::new().debug(false).get_compiler().to_command())
        // Without its own note, a library makes every stack executable.
        .args(["-shared", "-nostdlib", "-s", "-Wl,-z,noexecstack"])
        .arg(format!("-Wl,--auxiliary,$ORIGIN/{file}"))
        .args(["-xc", "/dev/null", "-o"])
        .arg(out.join(STUB))
        .status()
        .expect("cannot start the C compiler");
    assert!(
        status.success(),
        "cannot build {STUB}: the compiler's messages are above"
    );
    println!("cargo::rustc-env=PRELOAD_FILE={file}");
}

/// Reads the Makefile rule that cargo writes beside `artifact`.
fn sources(artifact: &Path) -> Vec<PathBuf> {
    let rule =
        fs::read_to_string(artifact.with_extension("d")).expect("cannot read the dep-info file");
    let words = rule.trim_end().replace("\\ ", "\0");
    words
        .split(' ')
        .skip(1)
        .map(|word| word.replace('\0', " ").into())
        .collect()
}
