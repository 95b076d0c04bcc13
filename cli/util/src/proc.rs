//! The text files of /proc, and what they say about the machine. `None` is what the system hides.

use std::fs;
use std::path::{Path, PathBuf};

/// The unit of /proc/stat, in seconds.
pub const TICK: f64 = 0.01;

/// Names in /proc need not be UTF-8.
pub fn text(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned())
}

/// The value on the first line that reads `key: value`.
pub fn field<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    Some(pairs.find(|(name, _)| name.trim_end() == key)?.1.trim())
}

pub fn numbers(text: &str, key: &str) -> impl Iterator<Item = u64> {
    let words = field(text, key).unwrap_or_default().split_whitespace();
    words.filter_map(|word| word.parse().ok())
}

pub fn cpu_model() -> Option<String> {
    field(&text("/proc/cpuinfo")?, "model name").map(String::from)
}

pub fn kernel_release() -> Option<String> {
    Some(text("/proc/sys/kernel/osrelease")?.trim().into())
}

/// Over the last minute.
pub fn load_average() -> Option<f64> {
    text("/proc/loadavg")?.split(' ').next()?.parse().ok()
}

/// Seconds that `cpus` have been idle, and that the host has taken from them.
pub fn idle_and_stolen(cpus: &[usize]) -> Option<(f64, f64)> {
    idle_and_stolen_in(&text("/proc/stat")?, cpus)
}

/// The `cpu.stat` of the process's control groups and of all above them.
pub struct Cgroups(Vec<PathBuf>);

impl Cgroups {
    pub fn own() -> Self {
        let read = |path| text(path).unwrap_or_default();
        Self(cgroup_stats(
            &read("/proc/self/cgroup"),
            &read("/proc/self/mountinfo"),
        ))
    }

    /// Seconds that their quotas have withheld.
    pub fn throttled(&self) -> Option<f64> {
        let groups = self.0.iter().filter_map(|path| throttled(&text(path)?));
        groups.reduce(|a, b| a + b)
    }
}

/// Idle time is measured, where busy time is only sampled at the timer's ticks.
fn idle_and_stolen_in(stat: &str, cpus: &[usize]) -> Option<(f64, f64)> {
    let (mut idle, mut stolen) = (0.0, 0.0);
    for cpu in cpus {
        let label = format!("cpu{cpu} ");
        let line = stat.lines().find_map(|line| line.strip_prefix(&label))?;
        let field = |n| line.split_whitespace().nth(n)?.parse::<f64>().ok();
        idle += field(3)? + field(4)?;
        stolen += field(7)?;
    }
    // Some sandboxes show nothing but zeros.
    (idle > 0.0).then_some((idle * TICK, stolen * TICK))
}

fn throttled(stat: &str) -> Option<f64> {
    stat.lines().find_map(|line| match line.split_once(' ')? {
        ("throttled_time", nanos) => Some(nanos.parse::<f64>().ok()? / 1e9),
        ("throttled_usec", micros) => Some(micros.parse::<f64>().ok()? / 1e6),
        _ => None,
    })
}

fn cgroup_stats(cgroups: &str, mounts: &str) -> Vec<PathBuf> {
    let has_cpu = |list: &str| list.split(',').any(|name| name == "cpu");
    let of_mount = |line: &str| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let (root, point) = (mount.split(' ').nth(3)?, mount.split(' ').nth(4)?);
        let version_2 = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => true,
            ["cgroup", _, options] if has_cpu(options) => false,
            _ => return None,
        };
        let group = cgroups.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            let wanted = if version_2 {
                controllers.is_empty()
            } else {
                has_cpu(controllers)
            };
            wanted.then_some(path)
        })?;
        let levels = Path::new(group).strip_prefix(root).ok()?.ancestors();
        Some(
            levels
                .map(|level| Path::new(point).join(level).join("cpu.stat"))
                .collect::<Vec<_>>(),
        )
    };
    mounts.lines().filter_map(of_mount).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_allowed_cpus_count() {
        let stat = "cpu  9 9 9 9 9 9 9 9\ncpu10 9 9 9 9 9 9 9 9\ncpu1 1 2 3 150 50 6 7 100 0 0\n";
        assert_eq!(idle_and_stolen_in(stat, &[1]), Some((2.0, 1.0)));
        assert_eq!(idle_and_stolen_in(stat, &[1, 2]), None);
    }

    #[test]
    fn throttling_is_found_in_both_versions_and_in_the_groups_above() {
        assert_eq!(
            throttled("nr_throttled 7\nthrottled_time 2000000000\n"),
            Some(2.0)
        );
        assert_eq!(
            throttled("usage_usec 7\nthrottled_usec 2000000\n"),
            Some(2.0)
        );
        let mounts = "1 0 0:1 /box /v1 rw - cgroup cgroup rw,cpu,cpuacct\n\
                      2 0 0:2 / /set rw - cgroup cgroup rw,cpuset\n\
                      3 0 0:3 / /v2 rw shared:4 - cgroup2 cgroup2 rw\n";
        assert_eq!(
            cgroup_stats("3:cpuset:/x\n2:cpu,cpuacct:/box\n0::/a/b\n", mounts),
            [
                "/v1/cpu.stat",
                "/v2/a/b/cpu.stat",
                "/v2/a/cpu.stat",
                "/v2/cpu.stat"
            ]
            .map(PathBuf::from)
        );
    }
}
