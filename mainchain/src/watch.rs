//! Finding the outputs to a script, and their spends, in blocks alone.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bitcoin::{Amount, Block, OutPoint, ScriptBuf, Transaction};
use serde::{Deserialize, Serialize};

use crate::{BlockRef, Client, Error};

/// After a deeper reorg than this, the watch starts over.
const REMEMBERED_BLOCKS: usize = 12;

/// These bound the time that one call takes, however old the first height.
const BLOCKS_PER_CALL: u32 = 400;
const BYTES_PER_CALL: usize = 20_000_000;

/// The outputs to one script on the best chain, and their spends. It can be saved, so that no block
/// is read twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScriptWatch {
    script: ScriptBuf,
    first_height: u32,
    recent: Vec<BlockRef>,
    outputs: Vec<WatchedOutput>,
    skips_missing_blocks: bool,
    /// The heights from the first block that was skipped to the last.
    gap: Option<Range<u32>>,
}

/// A confirmed output to a watched script.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WatchedOutput {
    /// Where it is.
    pub outpoint: OutPoint,
    /// What it holds.
    pub value: Amount,
    /// The height of its block.
    pub height: u32,
    /// The confirmed transaction that spends it, with the height of that block.
    pub spend: Option<(Arc<Transaction>, u32)>,
}

impl ScriptWatch {
    /// Watches `script` in the blocks from `first_height` on.
    pub fn new(script: ScriptBuf, first_height: u32) -> Self {
        let (recent, outputs) = Default::default();
        Self { script, first_height, recent, outputs, skips_missing_blocks: false, gap: None }
    }

    /// Makes the watch skip the blocks that Core lacks, where [`Self::sync`] would otherwise fail.
    pub fn skipping_missing_blocks(self) -> Self {
        Self { skips_missing_blocks: true, ..self }
    }

    /// For a script that no block up to `tip` can have paid, so that none of them is read. If a reorg
    /// replaces `tip`, the watch starts again at its first height.
    pub fn starting_after(self, tip: BlockRef) -> Self {
        Self { recent: vec![tip], ..self }
    }

    /// The script that is watched.
    pub fn script(&self) -> &ScriptBuf {
        &self.script
    }

    /// The range of heights in which blocks were skipped. An output or a spend there may be
    /// missing.
    pub fn gap(&self) -> Option<Range<u32>> {
        self.gap.clone()
    }

    /// Adds an output from the gap that the caller knows of by other means. The blocks after the
    /// gap are then read again, for its spend. Tells whether the output was new.
    pub fn add_from_gap(&mut self, outpoint: OutPoint, value: Amount) -> bool {
        let is_new = self.outputs.iter().all(|output| output.outpoint != outpoint);
        let Some(gap) = self.gap().filter(|_| is_new) else { return false };
        self.restart_at(gap.end);
        self.outputs.push(WatchedOutput { outpoint, value, height: gap.start, spend: None });
        true
    }

    /// Goes back to the start of the gap, in case Core has fetched those blocks since.
    pub fn retry_gap(&mut self) {
        if let Some(gap) = self.gap.take() {
            self.restart_at(gap.start);
        }
    }

    /// The outputs found, in the chain's order.
    pub fn outputs(&self) -> &[WatchedOutput] {
        &self.outputs
    }

    /// The last block read. Count confirmations from this one, not from a tip asked for separately.
    pub fn tip(&self) -> Option<BlockRef> {
        self.recent.last().copied()
    }

    /// Undoes any reorg, reads a bounded number of blocks, and returns whether it has reached
    /// Core's tip. After an error, the blocks that were read are kept.
    pub fn sync(&mut self, core: &Client) -> Result<bool, Error> {
        Self::sync_all(&mut [self], core)
    }

    /// Like [`Self::sync`] for several watches, fetching each block once.
    pub fn sync_all(watches: &mut [&mut Self], core: &Client) -> Result<bool, Error> {
        for watch in watches.iter_mut() {
            let fork = core.fork_point(watch.recent.iter().rev().copied())?;
            watch.forget_from(fork.map_or(watch.first_height, |fork| fork.height + 1));
        }
        let mut bytes = 0;
        for _ in 0..BLOCKS_PER_CALL {
            let Some(height) = watches.iter().map(|watch| watch.next_height()).min() else {
                return Ok(true);
            };
            let due = watches.iter_mut().filter(|watch| watch.next_height() == height);
            let mut due = Vec::from_iter(due);
            let block = match core.block_at(height) {
                Err(error) if error.lacks_block() && due.iter().all(|w| w.skips_missing_blocks) => {
                    due.iter_mut().for_each(|watch| watch.skip(height));
                    continue;
                }
                answer => answer?,
            };
            let Some(block) = block else { return Ok(true) };
            for watch in due {
                if watch.tip().is_some_and(|tip| tip.hash != block.header.prev_blockhash) {
                    return Ok(false);
                }
                watch.read(&block, height);
            }
            bytes += block.total_size();
            if bytes > BYTES_PER_CALL {
                break;
            }
        }
        Ok(false)
    }

    fn next_height(&self) -> u32 {
        self.tip().map_or(self.first_height, |tip| tip.height + 1)
    }

    fn skip(&mut self, height: u32) {
        let start = self.gap.as_ref().map_or(height, |gap| gap.start);
        self.gap = Some(start..height + 1);
        self.restart_at(height + 1);
    }

    fn restart_at(&mut self, height: u32) {
        self.forget_from(height);
        self.recent.clear();
        self.first_height = height;
    }

    fn forget_from(&mut self, height: u32) {
        self.recent.retain(|block| block.height < height);
        self.outputs.retain(|output| output.height < height);
        for output in &mut self.outputs {
            output.spend.take_if(|(_, spent_at)| *spent_at >= height);
        }
    }

    fn read(&mut self, block: &Block, height: u32) {
        // Anyone can pay the script thousands of times, so an index keeps the work linear.
        let mut indexes: HashMap<_, _> = self.outputs.iter().map(|o| o.outpoint).zip(0..).collect();
        for transaction in &block.txdata {
            let (mut shared, mut txid) = (None, None);
            for input in &transaction.input {
                let index: Option<&usize> = indexes.get(&input.previous_output);
                if let Some(output) = index.and_then(|&index| self.outputs.get_mut(index)) {
                    let spend = shared.get_or_insert_with(|| Arc::new(transaction.clone()));
                    output.spend = Some((spend.clone(), height));
                }
            }
            for (vout, output) in (0..).zip(&transaction.output) {
                if output.script_pubkey == self.script {
                    let txid = *txid.get_or_insert_with(|| transaction.compute_txid());
                    let outpoint = OutPoint { txid, vout };
                    indexes.insert(outpoint, self.outputs.len());
                    let value = output.value;
                    self.outputs.push(WatchedOutput { outpoint, value, height, spend: None });
                }
            }
        }
        if self.recent.len() >= REMEMBERED_BLOCKS {
            self.recent.remove(0);
        }
        self.recent.push(BlockRef { height, hash: block.block_hash() });
    }
}
