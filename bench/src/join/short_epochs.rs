//! A chain of full blocks in edition 2, with epochs short enough that it holds many.

use std::path::Path;

use anyhow::Result;
use pulsar_consensus::synthetic::{Forge, with_edition_2};
use pulsar_consensus::{Parameters, SealedBlock};
use pulsar_node::ExportWriter;

use crate::chains::{ChainFile, GENESIS_COINS, Payer, payers_network, write_chain};

const MAX_REORG: u64 = 10;
/// This many epochs start among the empty blocks of a [`Comparison`].
const TIMED_EPOCHS: u64 = 5;
/// The small state is that after this many full blocks, which leave hardly a bucket empty. The
/// genesis outputs would not do, since they share a txid and so a bucket.
const FIRST_BLOCKS: u64 = 2;

pub(super) struct ShortEpochs {
    pub file: ChainFile,
    pub comparison: Option<Comparison>,
}

/// What the cost of commitments is measured with.
pub(super) struct Comparison {
    /// The same payments, block for block, in edition 1.
    pub edition_1: ChainFile,
    /// The first few full blocks.
    pub first_blocks: Vec<SealedBlock>,
    /// Empty blocks that follow those.
    pub on_small_state: EmptyBlocks,
    /// Empty blocks that follow the last full block.
    pub on_large_state: EmptyBlocks,
}

pub(super) struct EmptyBlocks {
    /// The size of the state before them.
    pub records: usize,
    pub blocks: Vec<SealedBlock>,
}

impl ShortEpochs {
    pub(super) fn make(dir: &Path, blocks: u64, with_comparison: bool) -> Result<Self> {
        let longest =
            Parameters { max_reorg: MAX_REORG, epoch: 3 * MAX_REORG, ..Parameters::default() };
        let (parameters, blocks) = fitted(longest, blocks);
        tracing::info!(blocks, parameters.epoch, "making full blocks");
        let file = payers_network(parameters, GENESIS_COINS)?;
        let mut payer = Payer::of(with_edition_2(file.clone(), 1))?;
        let path = dir.join("edition-2.chain");
        if !with_comparison {
            return Ok(Self { file: payer.write_full_blocks(&path, blocks)?, comparison: None });
        }

        // The genesis id does not cover upgrades, so each payment is valid in both editions.
        let (mut old, old_path) = (Forge::new(file)?, dir.join("edition-1.chain"));
        let mut old_writer = ExportWriter::create(&old_path, &old.network)?;
        let (mut first_blocks, mut early) = (Vec::new(), payer.forge.clone());
        let file = write_chain(&path, payer.forge.network.clone(), blocks, || {
            let payments = payer.full_block()?;
            old_writer.add(&old.extend(payments.clone())?.block)?;
            let block = payer.forge.extend(payments)?.block;
            if block.header.height <= FIRST_BLOCKS {
                first_blocks.push(block.clone());
                early = payer.forge.clone();
            }
            Ok(block)
        })?;
        old_writer.finish()?;
        let edition_1 = ChainFile { path: old_path, network: old.network, ..file.clone() };
        let (on_small_state, on_large_state) =
            (EmptyBlocks::after(early)?, EmptyBlocks::after(payer.forge)?);
        let comparison = Comparison { edition_1, first_blocks, on_small_state, on_large_state };
        Ok(Self { file, comparison: Some(comparison) })
    }
}

impl EmptyBlocks {
    fn after(mut forge: Forge) -> Result<Self> {
        let (records, epoch) = (forge.state.0.len(), forge.network.parameters().epoch);
        Ok(Self { records, blocks: forge.extend_by(TIMED_EPOCHS * epoch)? })
    }
}

/// Parameters and a height at which the state after the first epoch, or a later one, is pinned.
/// They are those given, if they will do.
pub(super) fn fitted(parameters: Parameters, blocks: u64) -> (Parameters, u64) {
    if blocks > parameters.epoch + parameters.max_reorg {
        return (parameters, blocks);
    }
    let max_reorg = (blocks.saturating_sub(1) / 4).max(1);
    (Parameters { max_reorg, epoch: 3 * max_reorg, ..parameters }, blocks.max(4 * max_reorg + 1))
}
