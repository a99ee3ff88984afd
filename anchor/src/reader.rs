//! Reading blocks from Bitcoin Core, as many at a time as suit one message to the node.

use std::time::{Duration, Instant};

use pulsar_consensus::BlockId;
use pulsar_mainchain::{BlockRef, Client, Error};

use crate::summary::Summary;

/// A batch ends with the block that passes one of these bounds. A block holds at most 10,000
/// checkpoints, whose proofs take 6 MB, so a batch stays far below the size of a message.
const BATCH_PROOF_BYTES: usize = 4_000_000;
const BATCH_CHECKPOINTS: usize = 10_000;
const BATCH_TIME: Duration = Duration::from_secs(1);
pub const BATCH_BLOCKS: u32 = 1_000;

/// Blocks for one message.
pub struct Batch {
    pub blocks: Vec<Summary>,
    checkpoints: usize,
    proof_bytes: usize,
    started: Instant,
}

impl Batch {
    fn new() -> Self {
        Self { blocks: Vec::new(), checkpoints: 0, proof_bytes: 0, started: Instant::now() }
    }

    fn push(&mut self, block: Summary) {
        for found in block.checkpoints() {
            self.checkpoints += 1;
            self.proof_bytes += found.proof.transaction.len() + size_of_val(&*found.proof.path);
        }
        self.blocks.push(block);
    }

    fn is_full(&self) -> bool {
        self.blocks.len() >= BATCH_BLOCKS as usize
            || self.checkpoints >= BATCH_CHECKPOINTS
            || self.proof_bytes >= BATCH_PROOF_BYTES
            || (self.started.elapsed() >= BATCH_TIME && !self.blocks.is_empty())
    }
}

#[derive(Clone)]
pub struct Reader {
    pub core: Client,
    pub genesis: BlockId,
}

impl Reader {
    /// Reads the best chain's blocks after `base`, and tells whether they reach its tip. A reorg,
    /// or a failure after the first block, only ends the batch early.
    ///
    /// A block below `prune_height` is left unread if Core says that it has pruned that very block.
    /// Every other failure is an error, since the checkpoints would otherwise rest on peers for
    /// want of a second try.
    pub fn read_after(&self, base: BlockRef, prune_height: u32) -> Result<(Batch, bool), Error> {
        let (mut batch, mut last) = (Batch::new(), base);
        let unread_below = prune_height.min(base.height.saturating_add(1 + BATCH_BLOCKS));
        loop {
            let height = last.height.saturating_add(1);
            let next = match self.core.block_hash(height) {
                Ok(None) => return Ok((batch, true)),
                Ok(Some(_)) if batch.is_full() => return Ok((batch, false)),
                Ok(Some(hash)) => self.read_from(BlockRef { height, hash }, unread_below),
                Err(error) => Err(error),
            };
            let blocks = match next {
                Ok(blocks) => blocks,
                Err(error) if batch.blocks.is_empty() => return Err(error),
                Err(_) => return Ok((batch, false)),
            };
            for block in blocks {
                if block.header.prev_blockhash != last.hash {
                    return Ok((batch, false));
                }
                last = BlockRef { height: block.height, hash: block.header.block_hash() };
                batch.push(block);
            }
        }
    }

    /// The block, or else the run of pruned blocks that it starts.
    fn read_from(&self, first: BlockRef, unread_below: u32) -> Result<Vec<Summary>, Error> {
        match self.core.block(first.hash) {
            Ok(block) => Ok(vec![Summary::read(first.height, &block, self.genesis)]),
            Err(error @ Error::Pruned(_)) => {
                let run = self.core.pruned_blocks(first.height..unread_below)?;
                if run.is_empty() {
                    return Err(error);
                }
                Ok(run.into_iter().map(Summary::unread).collect())
            }
            Err(error) => Err(error),
        }
    }

    /// Reads those of `wanted` that Core has, from the first until the batch is full. It also
    /// returns how many of them it has been through.
    pub fn read_available(&self, wanted: &[BlockRef]) -> Result<(Batch, usize), Error> {
        let hashes = Vec::from_iter(wanted.iter().map(|block| block.hash));
        let (mut batch, mut tried) = (Batch::new(), 0);
        while let Some(next) = wanted.get(tried).filter(|_| !batch.is_full()) {
            match self.core.block(next.hash) {
                Ok(block) => batch.push(Summary::read(next.height, &block, self.genesis)),
                Err(Error::Pruned(_)) => tried += self.core.count_pruned(&hashes[tried + 1..])?,
                Err(error) if error.lacks_block() => {}
                Err(error) if tried == 0 => return Err(error),
                Err(_) => break,
            }
            tried += 1;
        }
        Ok((batch, tried))
    }
}
