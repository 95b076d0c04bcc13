//! `futexkit bench`.

/// The flags of `futexkit bench`.
#[derive(Debug, clap::Parser)]
pub struct Args {}

pub fn run(_: &Args) -> anyhow::Result<()> {
    anyhow::bail!("the benchmark is not built yet")
}
