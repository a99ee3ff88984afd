//! What commitments add to an import, and what an epoch's first block costs as the state grows.

use std::path::Path;
use std::slice;

use anyhow::Result;
use pulsar_consensus::Network;
use pulsar_node::OfflineNode;

use super::short_epochs::{Comparison, EmptyBlocks};
use crate::chains::ChainFile;
use crate::context::{Bench, now};
use crate::figure::{Figure, median};
use crate::latency::time_arrival;

impl Bench<'_> {
    pub(super) fn commitments(
        &self,
        chain: &ChainFile,
        Comparison { edition_1, first_blocks, on_small_state, on_large_state }: &Comparison,
        rounds: u32,
    ) -> Result<Vec<Figure>> {
        let new_dir = || tempfile::tempdir_in(self.scratch);
        let (mut old, mut new, mut imported) = (Vec::new(), Vec::new(), new_dir()?);
        // The editions take turns, so that a change in the machine's load falls on both.
        for round in 1..=rounds {
            imported = new_dir()?;
            let without = self.import_into(new_dir()?.path(), edition_1)?.seconds;
            let with = self.import_into(imported.path(), chain)?.seconds;
            tracing::info!(round, edition_1 = without, edition_2 = with, "imported, in seconds");
            old.push(without);
            new.push(with);
        }
        let (old, new) = (median(old), median(new));
        let young = new_dir()?;
        time_arrival(&mut open(young.path(), &chain.network)?, first_blocks)?;
        let small = first_block_millis(young.path(), &chain.network, on_small_state)?;
        let large = first_block_millis(imported.path(), &chain.network, on_large_state)?;

        let import = format!("import of {} full blocks", chain.height);
        let first_block = |state: &EmptyBlocks, millis| {
            Figure::new(format!("an epoch's first block, {} records", state.records), millis, "ms")
        };
        Ok(vec![
            Figure::new(format!("{import}, edition 1"), old, "s"),
            Figure::new(format!("{import}, edition 2"), new, "s").against("edition 1", old),
            Figure::new(format!("commitments' cost, {import}"), (new / old - 1.0) * 100.0, "%"),
            first_block(on_small_state, small),
            first_block(on_large_state, large).against("the same on the small state", small),
        ])
    }
}

/// Gives a participant's node the blocks one by one. Returns the median time of those that commit.
fn first_block_millis(dir: &Path, network: &Network, empty: &EmptyBlocks) -> Result<f64> {
    let (mut node, mut times) = (open(dir, network)?, Vec::new());
    for block in &empty.blocks {
        let seconds = time_arrival(&mut node, slice::from_ref(block))?;
        times.extend(network.commits_at(block.header.height).then_some(seconds * 1e3));
    }
    Ok(median(times))
}

fn open(participant: &Path, network: &Network) -> Result<OfflineNode> {
    Ok(OfflineNode::open(&participant.join("node"), network, now())?)
}
