//! Snapshot joins, and the commitments that they rest on. Every node is a process of its own.

mod commitments;
mod full_blocks;
mod mainchain;
mod newcomer;
mod process;
mod short_epochs;
mod year;

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

use self::short_epochs::ShortEpochs;
use crate::context::{Bench, Sizes};
use crate::figure::Figure;

/// A part of the `join` benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
#[non_exhaustive]
pub enum JoinPart {
    /// A snapshot join beside a full sync, on full blocks with short epochs
    Full,
    /// A snapshot join of empty blocks with checkpoints, beside the check of their headers
    Empty,
    /// An import in edition 2 beside one in edition 1, and an epoch's first block as the state grows
    Commitments,
}

/// What [`run_join`] measures.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct JoinOptions {
    /// A part of `join` to run; repeat it for more [default: all]
    #[arg(long = "part", value_name = "PART")]
    pub parts: Vec<JoinPart>,
    /// How often `join` imports the blocks in each edition
    #[arg(long, default_value_t = Self::default().rounds, value_parser = clap::value_parser!(u32).range(1..))]
    pub rounds: u32,
}

impl Default for JoinOptions {
    fn default() -> Self {
        Self { parts: Vec::new(), rounds: 3 }
    }
}

/// Runs the `join` benchmark in a temporary directory, with `pulsar` as the nodes' binary. A chain
/// too short to have a pinned state gets shorter epochs, and at least the blocks that those need.
pub fn run_join(pulsar: &Path, sizes: Sizes, options: &JoinOptions) -> Result<Vec<Figure>> {
    let scratch = tempfile::tempdir()?;
    let bench = Bench { pulsar, scratch: scratch.path(), sizes, full_chain: None };
    let wants = |part| options.parts.is_empty() || options.parts.contains(&part);
    let mut figures = Vec::new();
    if wants(JoinPart::Full) || wants(JoinPart::Commitments) {
        let chain = ShortEpochs::make(bench.scratch, sizes.blocks, wants(JoinPart::Commitments))?;
        if wants(JoinPart::Full) {
            figures.extend(bench.join_full_blocks(&chain.file)?);
        }
        if let Some(comparison) = &chain.comparison {
            figures.extend(bench.commitments(&chain.file, comparison, options.rounds)?);
        }
    }
    if wants(JoinPart::Empty) {
        figures.extend(bench.join_empty_blocks()?);
    }
    Ok(figures)
}
