//! Builds and starts programs with the feature `observe`, which this package must not turn on.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;

pub const SERVICE: &str = "examples/service.rs";
pub const SCENES: &str = "cli/tests/observed/scenes.c";
pub const PLUGIN: &str = "cli/tests/observed/plugin.rs";

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

static BUILT: LazyLock<PathBuf> = LazyLock::new(|| {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("observed");
    let built = target.join("debug");
    let run = |command: &mut Command| {
        let output = command.current_dir(root()).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{command:?}: {errors}");
    };
    run(Command::new(env!("CARGO"))
        .args("build --locked -p futexkit -p futexkit-capi --features observe".split(' '))
        .env_remove("CARGO_BUILD_TARGET")
        .env("CARGO_TARGET_DIR", &target)
        .env("CARGO_BUILD_BUILD_DIR", &target)
        .env("CARGO_ENCODED_RUSTFLAGS", ""));
    for (source, flags) in [
        (SERVICE, &[][..]),
        ("cli/tests/observed/paused.rs", &[]),
        (PLUGIN, &["--crate-type=cdylib", "-O", "-g"]),
    ] {
        run(Command::new("rustc")
            .args(["--edition=2024", source])
            .args(flags)
            .arg(format!(
                "--extern=futexkit={}/libfutexkit.rlib",
                built.display()
            ))
            .args([Path::new("-L"), &built.join("deps")])
            .args([Path::new("--out-dir"), &built]));
    }
    for (name, flag) in [("scenes", "-g"), ("bare", "-Wl,--strip-debug")] {
        run(Command::new("cc")
            .args([
                flag,
                "-pthread",
                "-Icapi/include",
                "-Wl,--gc-sections",
                SCENES,
            ])
            .args([
                "capi/src/once.c".as_ref(),
                &*built.join("libfutexkit_capi.a"),
            ])
            .args(["-ldl", "-lm", "-o"])
            .arg(built.join(name)));
    }
    built
});

/// It is killed when this is dropped.
pub struct Program(pub Child);

impl Program {
    /// Returns once it has printed a line.
    pub fn start(name: &str, arguments: &[&str]) -> Self {
        let mut command = Command::new(BUILT.join(name));
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut program = Self(command.args(arguments).spawn().unwrap());
        let mut output = BufReader::new(program.0.stdout.as_mut().unwrap());
        assert_ne!(output.read_line(&mut String::new()).unwrap(), 0);
        program
    }

    pub fn scene(name: &str, scene: &str) -> Self {
        let plugin = BUILT.join("libplugin.so");
        Self::start(name, &[scene, plugin.to_str().unwrap()])
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
