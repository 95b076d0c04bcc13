//! Builds the preload library, in release whatever the profile, for `futexkit run` to embed,
//! and the stub that loads it.
//!
//! Stable cargo cannot depend on another package's cdylib, so a nested cargo builds it. It is given the
//! crates that this build has, so it works alike in a checkout and from a registry.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

const LIBRARY: &str = "libfutexkit_preload.so";
const STUB: &str = "stub.so";

/// Where the preload knows the layout of glibc's mutex.
const ARCHITECTURES: [&str; 2] = ["x86_64", "aarch64"];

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
    let manifest = write_workspace(&out.join("preload")).expect("cannot write to OUT_DIR");
    // OUT_DIR is PROFILE/build/PACKAGE/out. The outer cargo holds PROFILE's lock, so go beside it.
    let target_dir = out
        .ancestors()
        .nth(4)
        .unwrap_or(&out)
        .join("embedded-preload")
        // To cargo, the workspaces that two copies of this package write are one.
        .join(hash(variable("CARGO_MANIFEST_DIR")));

    let cargo = |words: &[&str]| {
        let status = Command::new(variable("CARGO"))
            .args(words)
            .args([Path::new("--manifest-path"), &manifest])
            .args([Path::new("--target"), &target])
            .env("CARGO_TARGET_DIR", &target_dir)
            .env("CARGO_BUILD_BUILD_DIR", &target_dir)
            // Empty outranks every other source of flags, which are not meant for the library.
            .env("CARGO_ENCODED_RUSTFLAGS", "")
            .env("CARGO_INCREMENTAL", "0")
            .env_remove("RUSTC_WORKSPACE_WRAPPER")
            .status();
        status.expect("cannot start cargo").success()
    };
    // The outer cargo does not say whether it is offline, or whether it kept to the lock file.
    let has_crates = cargo(&["fetch", "--offline"]) || {
        _ = fs::remove_file(manifest.with_extension("lock"));
        cargo(&["fetch", "--offline"]) || cargo(&["fetch"])
    };
    assert!(
        has_crates && cargo(&["build", "--release", "--offline"]),
        "cannot build {LIBRARY}: cargo's messages are above"
    );

    let built = target_dir.join(target).join("release").join(LIBRARY);
    fs::copy(&built, out.join(LIBRARY)).expect("cannot copy the preload library");
    build_stub(&out);
    for path in sources(&built) {
        println!("cargo::rerun-if-changed={}", path.display());
    }
}

/// Makes a workspace for the preload in `folder`, and returns its manifest.
fn write_workspace(folder: &Path) -> io::Result<PathBuf> {
    let package = variable("CARGO_MANIFEST_DIR");
    _ = fs::remove_dir_all(folder);
    fs::create_dir(folder)?;
    for name in ["src", "build.rs"] {
        symlink(package.join("preload").join(name), folder.join(name))?;
    }
    // A package has its own lock file, and a checkout has the workspace's.
    let mut locks = package.ancestors().take(2).map(|it| it.join("Cargo.lock"));
    if let Some(lock) = locks.find(|it| it.exists()) {
        fs::write(folder.join("Cargo.lock"), fs::read(&lock)?)?;
        println!("cargo::rerun-if-changed={}", lock.display());
    }
    let mut text = include_str!("preload/manifest.toml").to_owned();
    let marks = ["@futexkit@", "@futexkit-sys@", "@futexkit-wire@"];
    for (mark, path) in marks.into_iter().zip(crates(&package)) {
        let path = path.to_str().expect("a crate's path is not UTF-8");
        text = text.replace(mark, &path.replace('\\', r"\\").replace('"', "\\\""));
    }
    let manifest = folder.join("Cargo.toml");
    fs::write(&manifest, text)?;
    Ok(manifest)
}

/// Where futexkit, futexkit-sys and futexkit-wire are.
fn crates(package: &Path) -> [PathBuf; 3] {
    let checkout = ["..", "../sys", "../preload/wire"].map(|place| package.join(place));
    // A checkout is not asked, as cargo would keep its answer after it has been moved.
    #[cfg(target_os = "linux")]
    if !checkout[2].join("Cargo.toml").exists() {
        return [
            futexkit::SOURCE,
            futexkit_sys::SOURCE,
            futexkit_wire::SOURCE,
        ]
        .map(PathBuf::from);
    }
    checkout
}

/// It only keeps versions apart.
fn hash(value: impl Hash) -> String {
    let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(value);
    format!("{hash:016x}")
}

/// The stub defines and needs nothing, so any loader accepts it. Its `DT_AUXILIARY` names the
/// library beside it, which glibc loads in the stub's place in the search order, and musl ignores.
fn build_stub(out: &Path) {
    let library = fs::read(out.join(LIBRARY)).expect("cannot read the preload library");
    let file = format!("libfutexkit_preload-{}.so", hash(library));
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
