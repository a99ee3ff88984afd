//! How long a node takes to reach a new tip, from the blocks' arrival until they are on disk.

use anyhow::{Result, ensure};
use pulsar_consensus::{Block, Network, SealedBlock};
use pulsar_node::OfflineNode;

use crate::chains::{GENESIS_COINS, Payer, every_slot_forge};
use crate::context::{Bench, now};
use crate::figure::{Figure, median, timed};

const ROUNDS: usize = 5;

/// Blocks that arrive together.
const BATCH: usize = 128;

impl Bench<'_> {
    pub(crate) fn rival(&self) -> Result<Vec<Figure>> {
        let mut rival = every_slot_forge()?;
        let mut first = rival.clone();
        let depth = rival.network.parameters().max_reorg;
        // One longer gap makes the first chain lose, but only to the rival's last block. Its slots
        // come after the rival's, so that no slot is signed twice.
        first.earliest_slot = first.tip.slot + depth + 10;
        let (first_blocks, rival_blocks) = (first.extend_by(depth)?, rival.extend_by(depth)?);

        let (mut plain, mut switch) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let mut node = self.new_node(&rival.network)?;
            plain.push(time_arrival(&mut node, &first_blocks)?);
            switch.push(time_arrival(&mut node, &rival_blocks)?);
        }
        let figure =
            Figure::new(format!("a rival branch of {depth} empty blocks"), median(switch), "s");
        Ok(vec![figure.against("as many on the tip", median(plain))])
    }

    pub(crate) fn warm_block(&self) -> Result<Vec<Figure>> {
        let mut payer = Payer::new(GENESIS_COINS)?;
        let [cold_node, warm_node] =
            &mut [self.new_node(&payer.forge.network)?, self.new_node(&payer.forge.network)?];
        let (mut cold, mut warm) = (Vec::new(), Vec::new());
        for _ in 0..ROUNDS {
            let payments = payer.full_block()?;
            warm_node.submit(payments.clone())?;
            let block = [payer.forge.extend(payments)?.block];
            cold.push(time_arrival(cold_node, &block)?);
            warm.push(time_arrival(warm_node, &block)?);
        }
        let figure = Figure::new("a full block that is in the mempool", median(warm) * 1e3, "ms");
        Ok(vec![figure.against("the same block cold", median(cold) * 1e3)])
    }

    pub(crate) fn new_node(&self, network: &Network) -> Result<OfflineNode> {
        Ok(OfflineNode::open(&self.new_dir()?, network, now())?)
    }
}

/// The seconds until the last of the blocks is the tip. They arrive with nothing checked.
pub(crate) fn time_arrival(node: &mut OfflineNode, blocks: &[SealedBlock]) -> Result<f64> {
    let batches: Vec<Vec<Block>> = blocks
        .chunks(BATCH)
        .map(|batch| batch.iter().map(|block| Block::clone(block)).collect())
        .collect();
    let seconds =
        timed(|| batches.into_iter().try_for_each(|batch| Ok(node.add_blocks(batch, now())?)))?;
    ensure!(blocks.last().map(SealedBlock::id) == Some(node.tip().id), "the node took another tip");
    Ok(seconds)
}
