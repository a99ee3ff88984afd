//! Reading from Bitcoin Core what the node's view lacks.

use std::time::{Duration, Instant};

use bitcoin::Block;
use pulsar_consensus::{BlockId, Checkpoint};
use pulsar_mainchain::{BlockRef, Client, Error};
use pulsar_proto::v1::{FedBlock, FedCheckpoint};

use crate::encoding::checkpoint_in;

/// A batch ends with the block that passes one of these bounds. No block holds over 10,000 checkpoints.
const BATCH_CHECKPOINTS: usize = 10_000;
const BATCH_TIME: Duration = Duration::from_secs(1);
const BATCH_BLOCKS: usize = 1_000;

/// Blocks that follow one another on Bitcoin's best chain.
#[derive(Default)]
pub struct Batch {
    pub blocks: Vec<FedBlock>,
    pub reaches_tip: bool,
}

/// Reads the blocks after `base`. A reorg, or a failure after the first block, only ends the batch
/// early.
pub fn read_after(core: &Client, base: BlockRef, genesis: BlockId) -> Result<Batch, Error> {
    let started = Instant::now();
    let (mut batch, mut last, mut checkpoints) = (Batch::default(), base, 0);
    loop {
        let height = last.height.saturating_add(1);
        let full = batch.blocks.len() >= BATCH_BLOCKS
            || checkpoints >= BATCH_CHECKPOINTS
            || (started.elapsed() >= BATCH_TIME && !batch.blocks.is_empty());
        let next = match core.block_hash(height) {
            Ok(None) => return Ok(Batch { reaches_tip: true, ..batch }),
            Ok(Some(_)) if full => return Ok(batch),
            Ok(Some(hash)) => core.block(hash),
            Err(error) => Err(error),
        };
        match next {
            Ok(block) if block.header.prev_blockhash == last.hash => {
                let fed = summarise(&block, genesis);
                checkpoints += fed.checkpoints.len();
                batch.blocks.push(fed);
                last = BlockRef { height, hash: block.block_hash() };
            }
            Err(error) if batch.blocks.is_empty() => return Err(error),
            Ok(_) | Err(_) => return Ok(batch),
        }
    }
}

fn summarise(block: &Block, genesis: BlockId) -> FedBlock {
    let checkpoints = block.txdata.iter().filter_map(|transaction| {
        let Checkpoint { height, block } = checkpoint_in(transaction, genesis)?;
        let txid = transaction.compute_txid().to_string();
        Some(FedCheckpoint { txid, height, block: block.to_string() })
    });
    FedBlock {
        hash: block.block_hash().to_string(),
        time: block.header.time.into(),
        checkpoints: checkpoints.collect(),
    }
}
