//! One timed run of a server under a load.

use std::env;
use std::ffi::OsStr;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use indicatif::ProgressBar;
use nix::unistd::getpid;

use super::family::{Family, Job, POLL, Process};
use super::listening;
use super::timing::{Sample, show_tail};

/// How long a server may take to get ready. Trades slow starters against the wait for an error.
const STARTING: Duration = Duration::from_secs(60);
/// How long it may take to stop. Trades a clean shutdown against the length of each run.
const GRACE: Duration = Duration::from_secs(10);
/// How long after its clients a dying server may be seen to end.
const LAG: Duration = Duration::from_millis(200);

/// The shell commands that go with a server.
pub struct Load<'a> {
    pub command: &'a OsStr,
    pub ready: Option<&'a OsStr>,
    /// `plain` or `preloaded`.
    pub kind: &'a str,
}

struct Run<'a> {
    load: &'a Load<'a>,
    progress: &'a ProgressBar,
    family: &'a Family,
    server: Job,
    /// The load, or the last try of the `--ready` command.
    client: Option<Job>,
}

/// Fails unless the load succeeds and the server outlives it. Dies of a signal that asked for a
/// stop meanwhile, once the server has stopped.
pub fn time(server: Command, load: &Load<'_>, progress: &ProgressBar) -> Result<Sample> {
    let family = Family::new()?;
    let mut run = Run {
        load,
        progress,
        family: &family,
        server: family.start(server)?.0,
        client: None,
    };
    let sample = run.await_readiness().and_then(|()| run.measure());
    run.discard_client();
    let stopped = family.stop(&run.server, limit(GRACE));
    drop(run);
    progress.suspend(|| drop(family));
    sample.and_then(|sample| stopped.map(|()| sample))
}

/// Tests cannot wait as long as users do.
fn limit(usual: Duration) -> Duration {
    let millis = env::var("FUTEXKIT_INTERNAL_LIMIT_MS").ok();
    (millis.and_then(|millis| millis.parse().ok())).map_or(usual, Duration::from_millis)
}

impl Run<'_> {
    fn await_readiness(&mut self) -> Result<()> {
        const WHEN: &str = "before it was ready";
        let (started, patience) = (Instant::now(), limit(STARTING));
        let inherited = listening::sockets(getpid());
        loop {
            self.check_server(WHEN)?;
            let is_ready = match self.load.ready {
                Some(ready) => {
                    let (status, _) = self.run_client(ready, Some(started + patience), WHEN)?;
                    status.is_some_and(|status| status.success())
                }
                None => (self.processes().iter()).any(|it| listening::listens(it.id, &inherited)),
            };
            if is_ready {
                self.discard_client();
                return Ok(());
            }
            self.family.pause(POLL)?;
            if started.elapsed() > patience {
                self.show_client_errors();
                self.show_server_errors();
                let cause = match self.load.ready {
                    Some(_) => "the --ready command did not succeed",
                    None => "it was not seen to listen on a TCP or Unix socket; try --ready",
                };
                bail!("the server was not ready after {patience:?}: {cause}");
            }
        }
    }

    fn measure(&mut self) -> Result<Sample> {
        const WHEN: &str = "during the load";
        let before = self.cpu();
        let (status, wall) = self.run_client(self.load.command, None, WHEN)?;
        let cpu = (self.cpu() - before).max(0.0);
        if let Some(status) = status.filter(|status| !status.success()) {
            let failed = Instant::now();
            while failed.elapsed() < LAG {
                self.family.pause(POLL)?;
                self.check_server(WHEN)?;
            }
            self.show_client_errors();
            bail!("the load ended with {status}");
        }
        self.check_server(WHEN)?;
        let wall = wall.as_secs_f64();
        Ok(Sample { wall, cpu })
    }

    /// Returns the status, unless the deadline came first, and the time taken.
    fn run_client(
        &mut self,
        script: &OsStr,
        deadline: Option<Instant>,
        when: &str,
    ) -> Result<(Option<ExitStatus>, Duration)> {
        self.discard_client();
        let mut shell = Command::new("/bin/sh");
        (shell.arg("-c").arg(script)).env("FUTEXKIT_COMPARE", self.load.kind);
        let (client, started) = self.family.start(shell)?;
        self.client = Some(client);
        loop {
            let status = self.client.as_mut().map_or(Ok(None), Job::status)?;
            if status.is_some() || deadline.is_some_and(|deadline| Instant::now() > deadline) {
                return Ok((status, started.elapsed()));
            }
            self.check_server(when)?;
            self.family.pause(deadline.map_or(STARTING, |_| POLL))?;
        }
    }

    fn discard_client(&mut self) {
        if let Some(client) = self.client.take() {
            self.family.discard(client);
        }
    }

    fn processes(&self) -> Vec<Process> {
        self.family.of(&self.server, self.client.as_ref())
    }

    fn cpu(&self) -> f64 {
        self.processes().iter().map(Process::cpu).sum()
    }

    /// Fails if the server has ended.
    fn check_server(&mut self, when: &str) -> Result<()> {
        let Some(status) = self.server.status()? else {
            return Ok(());
        };
        self.show_server_errors();
        let lives_on = status.success() && self.processes().iter().any(|it| !it.has_exited);
        Err(match lives_on {
            true => anyhow!("the server went into the background; make it stay in the foreground"),
            false => anyhow!("the server ended {when}, with {status}"),
        })
    }

    // The failure matters more than any trouble in showing its message.
    fn show_server_errors(&self) {
        _ = self.progress.suspend(|| show_tail(&self.server.errors));
    }

    fn show_client_errors(&self) {
        if let Some(client) = &self.client {
            _ = self.progress.suspend(|| show_tail(&client.errors));
        }
    }
}
