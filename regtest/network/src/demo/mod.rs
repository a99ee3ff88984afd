//! Demos that run on a real network. Each line is checked against the chains before it is printed.

mod join;
mod long_range;
mod refund;
mod runner;
mod swap;
mod tour;

use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use self::runner::Setup;
use crate::backend::Backend;
use crate::host::Host;

/// A demo of the first release. [`Story`] names them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scenario {
    /// Blocks, a payment, a checkpoint, a Bitcoin reorg and a swap each way.
    Tour,
    /// Old keys forge a denser history, without and with checkpoints on Bitcoin.
    LongRange,
    /// A maker vanishes in mid-swap, and both sides get their money back.
    Refund,
}

impl FromStr for Scenario {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "tour" => Ok(Self::Tour),
            "long-range" => Ok(Self::LongRange),
            "refund" => Ok(Self::Refund),
            _ => Err("expected `tour`, `long-range` or `refund`"),
        }
    }
}

/// Which demo to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Story {
    /// One of the first three.
    Scenario(Scenario),
    /// A newcomer joins an old network from a snapshot, beside a pruned Bitcoin.
    Join,
}

impl FromStr for Story {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        if name == "join" {
            return Ok(Self::Join);
        }
        name.parse()
            .map(Self::Scenario)
            .or(Err("expected `tour`, `long-range`, `refund` or `join`"))
    }
}

/// Like [`tell`], for a [`Scenario`].
pub fn run(
    host: Host,
    scenario: Scenario,
    dir: Option<&Path>,
    backend: Option<Backend>,
    print: &dyn Fn(&str),
) -> Result<Backend> {
    tell(host, Story::Scenario(scenario), dir, backend, print)
}

/// Runs a demo in `dir` or else in a temporary directory, passing each line to `print`.
/// However it ends, it leaves no process behind. Returns the Bitcoin backend that it used.
pub fn tell(
    host: Host,
    story: Story,
    dir: Option<&Path>,
    backend: Option<Backend>,
    print: &dyn Fn(&str),
) -> Result<Backend> {
    let setup = Setup { backend: Backend::choose(backend, &host)?, host, print };
    let temporary = tempfile::TempDir::with_prefix("pulsar-demo-")?;
    let place = dir.unwrap_or(temporary.path());
    let result = match story {
        Story::Scenario(Scenario::Tour) => tour::run(&setup, place),
        Story::Scenario(Scenario::LongRange) => long_range::run(&setup, place),
        Story::Scenario(Scenario::Refund) => refund::run(&setup, place),
        Story::Join => join::run(&setup, place),
    };
    ensure!(!setup.host.interrupt.is_cancelled(), "interrupted; everything is stopped");
    match dir {
        Some(_) => result,
        None => result.context("the demo failed (with --dir it keeps its logs)"),
    }
    .map(|()| setup.backend)
}
