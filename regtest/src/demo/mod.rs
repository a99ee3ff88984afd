//! Stories played on a real network. Every line is checked against the chains before it is told.

mod long_range;
mod refund;
mod stage;
mod swap;
mod tour;

use std::path::Path;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use self::stage::Stage;
use crate::{Backend, Host};

/// Which story to tell.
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

/// What a story needs to set up a network.
struct Setting<'a> {
    host: Host,
    backend: Backend,
    tell: &'a dyn Fn(&str),
}

/// Plays a scenario in `dir` or else in a temporary directory, passing each line to `tell`.
/// However it ends, it leaves no process behind. Returns what played Bitcoin.
pub fn run(
    host: Host,
    scenario: Scenario,
    dir: Option<&Path>,
    backend: Option<Backend>,
    tell: &dyn Fn(&str),
) -> Result<Backend> {
    let setting = Setting { host, backend: Backend::choose(backend)?, tell };
    let temporary = tempfile::TempDir::with_prefix("pulsar-demo-")?;
    let place = dir.unwrap_or(temporary.path());
    let result = match scenario {
        Scenario::Tour => tour::play(&setting, place),
        Scenario::LongRange => long_range::play(&setting, place),
        Scenario::Refund => refund::play(&setting, place),
    };
    ensure!(!setting.host.interrupt.is_cancelled(), "interrupted; everything is stopped");
    match dir {
        Some(_) => result,
        None => result.context("the demo failed (with --dir it keeps its logs)"),
    }
    .map(|()| setting.backend)
}
