//! CPU time that the benchmark did not get: stolen by the host, withheld by a quota, or used by
//! other processes.
//!
//! | Loss | Source | As a share of |
//! |---|---|---|
//! | Stolen by the host | `/proc/stat` | The time that the CPUs were wanted |
//! | Throttled | `cpu.stat` of the process's cgroup, v1 or v2, and of those above it | That and the benchmark's own time |
//! | Other processes | What is neither idle, stolen nor the benchmark's | All the CPUs' time |
//!
//! The kernel counts in hundredths of a second, so a loss of under 25 ms in a round (more with many
//! CPUs) spoils nothing.

use std::time::Instant;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde::Serialize;

use futexkit_cli_util::proc::{self, Cgroups, TICK};

/// The share of any one kind that spoils a round. Trades false alarms against missed ones.
const LIMIT: f64 = 0.1;

/// Seconds of CPU time, on the CPUs that the process may use. `None` is what the system hides.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    capacity: f64,
    own: f64,
    idle: Option<f64>,
    stolen: Option<f64>,
    throttled: Option<f64>,
}

impl Times {
    fn combine(self, other: Self, by: fn(f64, f64) -> f64) -> Self {
        let both = |a: Option<f64>, b: Option<f64>| Some(by(a?, b?));
        Self {
            capacity: by(self.capacity, other.capacity),
            own: by(self.own, other.own),
            idle: both(self.idle, other.idle),
            stolen: both(self.stolen, other.stolen),
            throttled: both(self.throttled, other.throttled),
        }
    }

    /// Each kind of loss, with the time of which it is a share.
    fn losses(&self) -> [Option<(f64, f64)>; 3] {
        let busy = self.idle.map(|idle| self.capacity - idle);
        let others = (busy.zip(self.stolen)).map(|(busy, stolen)| busy - stolen - self.own);
        [
            // An idle CPU has nothing to steal, so many of them must not water this down.
            (self.stolen.zip(others))
                .map(|(lost, others)| (lost, lost + self.own + others.max(0.0))),
            self.throttled.map(|lost| (lost, lost + self.own)),
            others.map(|lost| (lost, self.capacity)),
        ]
    }
}

/// The losses over some rounds, as fractions.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Noise {
    stolen: Option<f64>,
    throttled: Option<f64>,
    other_load: Option<f64>,
    pub rounds: usize,
    /// Spoilt rounds that are in the figures.
    pub spoilt_rounds: usize,
    /// Spoilt rounds that were thrown away and run again.
    pub repeated_rounds: usize,
}

/// What the machine did during one round.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    times: Times,
    pub spoilt: bool,
    /// Whether it was thrown away.
    pub repeated: bool,
}

impl Round {
    fn of(times: Times, cpus: usize) -> Self {
        // Each CPU's counters are rounded, and a loss within that error shows nothing.
        let error = TICK * (1.0 + (cpus as f64).sqrt());
        let spoils = |(lost, of): (f64, f64)| lost > error && lost > LIMIT * of;
        let spoilt = times.losses().into_iter().flatten().any(spoils);
        Self {
            times,
            spoilt,
            repeated: false,
        }
    }
}

impl Noise {
    pub fn over(rounds: &[Round]) -> Self {
        let kept = || rounds.iter().filter(|round| !round.repeated);
        let total = kept()
            .map(|round| round.times)
            .reduce(|a, b| a.combine(b, |a, b| a + b));
        let share = |(lost, of): (f64, f64)| if lost > 0.0 { lost / of } else { 0.0 };
        let [stolen, throttled, other_load] = total
            .unwrap_or_default()
            .losses()
            .map(|loss| loss.map(share));
        Self {
            stolen,
            throttled,
            other_load,
            rounds: kept().count(),
            spoilt_rounds: kept().filter(|round| round.spoilt).count(),
            repeated_rounds: rounds.len() - kept().count(),
        }
    }

    pub fn shares(&self) -> String {
        let [stolen, throttled, others] = [self.stolen, self.throttled, self.other_load]
            .map(|share| share.map_or("unknown".to_owned(), |s| format!("{:.0}%", s * 100.0)));
        format!("stolen by the host {stolen}, throttled {throttled}, other processes {others}")
    }
}

pub struct Meter {
    cpus: Vec<usize>,
    cgroups: Cgroups,
    started: Instant,
}

impl Meter {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            cpus: futexkit_workloads::allowed_cpus()?,
            cgroups: Cgroups::own(),
            started: Instant::now(),
        })
    }

    pub fn during<R>(&self, round: impl FnOnce() -> R) -> (R, Round) {
        let before = self.read();
        let result = round();
        let times = self.read().combine(before, |a, b| a - b);
        (result, Round::of(times, self.cpus.len()))
    }

    fn read(&self) -> Times {
        let used = |who| {
            let usage = getrusage(who).expect("Linux has getrusage");
            (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6
        };
        let (idle, stolen) = proc::idle_and_stolen(&self.cpus).unzip();
        Times {
            capacity: self.started.elapsed().as_secs_f64() * self.cpus.len() as f64,
            own: used(UsageWho::RUSAGE_SELF) + used(UsageWho::RUSAGE_CHILDREN),
            idle,
            stolen,
            throttled: self.cgroups.throttled(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second on `cpus` CPUs.
    fn round(cpus: usize, own: f64, idle: f64, stolen: f64, throttled: f64) -> Round {
        let [idle, stolen, throttled] = [idle, stolen, throttled].map(Some);
        Round::of(
            Times {
                capacity: cpus as f64,
                own,
                idle,
                stolen,
                throttled,
            },
            cpus,
        )
    }

    #[test]
    fn each_kind_of_loss_spoils_a_round() {
        for (round, shares) in [
            (
                round(64, 1.5, 62.0, 0.5, 0.0),
                "25%, throttled 0%, other processes 0%",
            ),
            (
                round(2, 1.0, 1.0, 0.0, 1.0),
                "0%, throttled 50%, other processes 0%",
            ),
            (
                round(2, 1.0, 0.5, 0.0, 0.0),
                "0%, throttled 0%, other processes 25%",
            ),
        ] {
            let noise = Noise::over(&[round]);
            assert_eq!(noise.shares(), format!("stolen by the host {shares}"));
            assert_eq!(noise.spoilt_rounds, 1);
        }
        assert!(!round(2, 1.9, 0.0, 0.05, 0.0).spoilt);
        assert!(!round(2, 0.01, 1.98, 0.01, 0.0).spoilt);
    }

    #[test]
    fn a_repeated_round_is_counted_but_is_in_no_share() {
        let bad = Round {
            repeated: true,
            ..round(2, 1.0, 0.0, 1.0, 0.0)
        };
        let noise = Noise::over(&[bad, round(2, 2.0, 0.0, 0.0, 0.0)]);
        assert_eq!(
            (noise.rounds, noise.spoilt_rounds, noise.repeated_rounds),
            (1, 0, 1)
        );
        assert_eq!(noise.stolen, Some(0.0));
    }
}
