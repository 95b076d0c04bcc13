//! A description of the machine and the build, to keep with the figures.

use serde::Serialize;

use futexkit_cli_util::proc;
use futexkit_cli_util::units::count;

#[derive(Debug, Serialize)]
pub struct Machine {
    pub cpu_model: Option<String>,
    /// How many CPUs the process may run on.
    pub cpus: usize,
    pub architecture: &'static str,
    pub kernel: Option<String>,
    pub libc: Option<String>,
    /// Over the minute before the run.
    pub load_average: Option<f64>,
    pub debug_build: bool,
}

impl Machine {
    pub fn describe() -> anyhow::Result<Self> {
        Ok(Self {
            cpu_model: proc::cpu_model(),
            cpus: futexkit_workloads::allowed_cpus()?.len(),
            architecture: std::env::consts::ARCH,
            kernel: proc::kernel_release(),
            libc: libc_version(),
            load_average: proc::load_average(),
            debug_build: cfg!(debug_assertions),
        })
    }

    pub fn one_line(&self) -> String {
        let parts = [
            Some(
                self.cpu_model
                    .as_deref()
                    .unwrap_or(self.architecture)
                    .to_owned(),
            ),
            Some(count(self.cpus, "CPU")),
            self.kernel
                .as_ref()
                .map(|release| format!("Linux {release}")),
            self.libc.clone(),
            self.debug_build
                .then(|| "DEBUG BUILD (use --release)".to_owned()),
        ];
        parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }
}

#[cfg(target_env = "gnu")]
fn libc_version() -> Option<String> {
    // SAFETY: glibc returns a pointer to a static, NUL-terminated string.
    let version = unsafe { std::ffi::CStr::from_ptr(nix::libc::gnu_get_libc_version()) };
    Some(format!("glibc {}", version.to_string_lossy()))
}

#[cfg(not(target_env = "gnu"))]
fn libc_version() -> Option<String> {
    None
}
